//! One attempt of a health check: a TCP connection, an HTTP request or a shell command.
//!
//! The text of a failure comes from another program, so it is cut short and escaped.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use http_body_util::Empty;
use hyper::body::Bytes;
use hyper::{Request, Uri, header};
use hyper_util::rt::TokioIo;
use sss_net::tls::crypto_provider;
use sss_net::{Resolver, connect};
use sss_wire::legible;
use sss_wire::wire::Stream;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::net::unix::pipe;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::port::substitute_port;
use crate::output::printable;
use crate::process::Supervisor;

const MAX_OUTPUT_BYTES: usize = 200;

pub(super) enum Probe {
    /// A connection to the registered host, at this port.
    Tcp(u16),
    Http {
        url: Uri,
        tls: Option<TlsConnector>,
    },
    Command {
        script: String,
        port: u16,
    },
}

impl Probe {
    /// Parses the value of `--check`, which is `tcp` or a URL.
    pub(super) fn parse(target: &str, port: u16) -> Result<Self> {
        if target == "tcp" {
            return Ok(Self::Tcp(port));
        }
        let url = substitute_port(target, port).parse::<Uri>().ok();
        let url = url.filter(|url| {
            matches!(url.scheme_str(), Some("http" | "https")) && has_valid_port(url)
        });
        let url = url.with_context(|| {
            format!("--check takes tcp or a URL such as http://localhost:{{port}}/health, not {target:?}")
        })?;
        ensure!(
            url.authority()
                .is_some_and(|authority| !authority.as_str().contains('@')),
            "the URL of --check cannot hold a login; use --check-command with curl"
        );
        let tls = match url.scheme_str() {
            Some("https") => Some(tls_with_system_roots()?),
            _ => None,
        };
        Ok(Self::Http { url, tls })
    }

    /// Makes one attempt on the registered `host`. The error is the reason to list it as down.
    pub(super) async fn run(
        &self,
        host: &str,
        time_limit: Duration,
        resolver: &Resolver,
        supervisor: &Supervisor,
    ) -> Result<(), String> {
        let outcome = match self {
            Self::Tcp(port) => within(time_limit, dial(resolver, host, *port))
                .await
                .map(drop),
            Self::Http { url, tls } => within(time_limit, get(resolver, url, tls.as_ref())).await,
            Self::Command { script, port } => {
                run_script(script, *port, time_limit, supervisor).await
            }
        };
        outcome.map_err(|error| printable(&format!("the check failed: {error:#}")).into())
    }
}

/// Whether `url` has a valid port or none. `Uri` also accepts text that is no port.
fn has_valid_port(url: &Uri) -> bool {
    url.authority().is_some_and(|authority| {
        authority.as_str() == authority.host() || authority.port().is_some()
    })
}

async fn within<T>(time_limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(time_limit, work)
        .await
        .map_err(|_| timed_out(time_limit))?
}

fn timed_out(time_limit: Duration) -> anyhow::Error {
    anyhow!("it took more than {time_limit:?}")
}

async fn dial(resolver: &Resolver, host: &str, port: u16) -> Result<TcpStream> {
    let addresses = resolver.resolve(host, port).await?;
    connect(&addresses)
        .await
        .with_context(|| format!("cannot connect to port {port} of {host}"))
}

async fn get(resolver: &Resolver, url: &Uri, tls: Option<&TlsConnector>) -> Result<()> {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let default_port = if tls.is_some() { 443 } else { 80 };
    let socket = dial(resolver, host, url.port_u16().unwrap_or(default_port)).await?;
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(tls.connect(host.to_owned().try_into()?, socket).await?),
        None => Box::new(socket),
    };
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let request = Request::get(url.path_and_query().map_or("/", |path| path.as_str()))
        .header(
            header::HOST,
            url.authority().map_or(host, |authority| authority.as_str()),
        )
        .header(header::CONNECTION, "close")
        .body(Empty::<Bytes>::new())?;
    let drive_connection = async {
        drop(connection.await);
        std::future::pending().await
    };
    let status = tokio::select! {
        response = sender.send_request(request) => response?.status(),
        never = drive_connection => never,
    };
    ensure!(status.is_success(), "the answer has status {status}");
    Ok(())
}

fn tls_with_system_roots() -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let config = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into())
}

async fn run_script(
    script: &str,
    port: u16,
    time_limit: Duration,
    supervisor: &Supervisor,
) -> Result<()> {
    let (reader, writer) = std::io::pipe()?;
    let group = supervisor.spawn(
        Command::new("sh")
            .args(["-c", &substitute_port(script, port)])
            .env("SSS_PORT", port.to_string())
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer),
    );
    let group = group.context("cannot run sh")?;
    let mut reader = pipe::Receiver::from_owned_fd(reader.into())?;
    let mut output = Vec::new();
    // Output past the limit is read and discarded, so that the script never blocks on the pipe.
    let read = async {
        (&mut reader)
            .take(MAX_OUTPUT_BYTES as u64)
            .read_to_end(&mut output)
            .await?;
        tokio::io::copy(&mut reader, &mut tokio::io::sink()).await
    };
    // Processes that the script leaves behind would keep the pipe open, and pile up with each
    // attempt.
    let finish = async {
        let status = group.status().await;
        group.kill().await;
        status
    };
    drop(timeout(time_limit, async { tokio::join!(read, finish) }).await);
    let status = timeout(Duration::ZERO, group.status()).await;
    group.kill().await;
    let status = status.map_err(|_| timed_out(time_limit))?;
    if status.success() {
        return Ok(());
    }
    let output = legible(output.trim_ascii());
    if output.is_empty() {
        bail!("{status}");
    }
    bail!("{output} ({status})")
}
