//! One try of a check. A failure's text comes from outside, so it is cut short and escaped.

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

use crate::output::printable;
use crate::process::Supervisor;

const MAX_OUTPUT_BYTES: usize = 200;

pub(super) enum Probe {
    /// A connection to the registered host, at this port.
    Tcp(u16),
    Http(Uri, Option<TlsConnector>),
    Command(String, u16),
}

impl Probe {
    /// `target` is `tcp` or a URL.
    pub(super) fn parse(target: &str, port: u16) -> Result<Self> {
        if target == "tcp" {
            return Ok(Self::Tcp(port));
        }
        let url = super::with_port(target, port).parse::<Uri>().ok();
        let has_port = |url: &Uri| {
            url.authority()
                .is_some_and(|all| all.as_str() == all.host() || all.port().is_some())
        };
        let url =
            url.filter(|url| matches!(url.scheme_str(), Some("http" | "https")) && has_port(url));
        let url = url.with_context(|| {
            format!("--check takes tcp or a URL such as http://localhost:{{port}}/health, not {target:?}")
        })?;
        ensure!(
            url.authority()
                .is_some_and(|all| !all.as_str().contains('@')),
            "the URL of --check cannot hold a login; use --check-command with curl"
        );
        let tls = (url.scheme_str() == Some("https"))
            .then(system_tls)
            .transpose()?;
        Ok(Self::Http(url, tls))
    }

    /// `host` is the one that is registered.
    pub(super) async fn run(
        &self,
        host: &str,
        time: Duration,
        resolver: &Resolver,
        supervisor: &Supervisor,
    ) -> Result<(), String> {
        let outcome = match self {
            Self::Tcp(port) => timeout(time, dial(resolver, host, *port))
                .await
                .ok()
                .map(|dialled| dialled.map(drop)),
            Self::Http(url, tls) => timeout(time, get(resolver, url, tls.as_ref())).await.ok(),
            Self::Command(script, port) => run_script(script, *port, time, supervisor)
                .await
                .transpose()
                .map(|ran| ran.map(drop)),
        };
        let outcome = outcome.unwrap_or_else(|| Err(anyhow!("it took more than {time:?}")));
        outcome.map_err(|error| printable(&format!("the check failed: {error:#}")).into())
    }
}

async fn dial(resolver: &Resolver, host: &str, port: u16) -> Result<TcpStream> {
    let addresses = resolver.resolve(host, port).await?;
    connect(&addresses)
        .await
        .with_context(|| format!("cannot connect to port {port} of {host}"))
}

async fn get(resolver: &Resolver, url: &Uri, tls: Option<&TlsConnector>) -> Result<()> {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let usual_port = if tls.is_some() { 443 } else { 80 };
    let socket = dial(resolver, host, url.port_u16().unwrap_or(usual_port)).await?;
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(tls.connect(host.to_owned().try_into()?, socket).await?),
        None => Box::new(socket),
    };
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let request = Request::get(url.path_and_query().map_or("/", |path| path.as_str()))
        .header(
            header::HOST,
            url.authority().map_or(host, |all| all.as_str()),
        )
        .header(header::CONNECTION, "close")
        .body(Empty::<Bytes>::new())?;
    let drive = async {
        drop(connection.await);
        std::future::pending().await
    };
    let status = tokio::select! {
        response = sender.send_request(request) => response?.status(),
        never = drive => never,
    };
    ensure!(status.is_success(), "the answer has status {status}");
    Ok(())
}

fn system_tls() -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let config = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into())
}

/// Gives `None` if the time is up.
async fn run_script(
    script: &str,
    port: u16,
    time: Duration,
    supervisor: &Supervisor,
) -> Result<Option<()>> {
    let (reader, writer) = std::io::pipe()?;
    let group = supervisor.spawn(
        Command::new("sh")
            .args(["-c", &super::with_port(script, port)])
            .env("SSS_PORT", port.to_string())
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer),
    );
    let group = group.context("cannot run sh")?;
    let mut reader = pipe::Receiver::from_owned_fd(reader.into())?;
    let mut output = Vec::new();
    let read = async {
        (&mut reader)
            .take(MAX_OUTPUT_BYTES as u64)
            .read_to_end(&mut output)
            .await?;
        tokio::io::copy(&mut reader, &mut tokio::io::sink()).await
    };
    // What it leaves behind would keep the pipe open, and pile up with each try.
    let finish = async {
        let status = group.status().await;
        group.kill().await;
        status
    };
    drop(timeout(time, async { tokio::join!(read, finish) }).await);
    let status = timeout(Duration::ZERO, group.status()).await;
    group.kill().await;
    let Ok(status) = status else { return Ok(None) };
    match legible(output.trim_ascii()).into_owned() {
        _ if status.success() => Ok(Some(())),
        output if output.is_empty() => bail!("{status}"),
        output => bail!("{output} ({status})"),
    }
}
