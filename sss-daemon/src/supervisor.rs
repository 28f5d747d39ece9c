//! What a daemon and its supervisor tell each other: readiness, and the outcome of a reload.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

const RELOADED: &str = "reloaded";
const RELOAD_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: u64 = 64 << 10;

/// Sends `state` as sd_notify(3) does. It does nothing unless a supervisor asked for that.
pub(crate) fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let send = || {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(abstract_name) => SocketAddr::from_abstract_name(abstract_name),
            None => SocketAddr::from_pathname(&name),
        }?;
        let socket = UnixDatagram::unbound()?;
        // At boot, systemd's queue may be full for a moment.
        socket.set_write_timeout(Some(Duration::from_secs(5)))?;
        socket.send_to_addr(format!("{state}\n").as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Takes the requests of `--reload`. Unlike SIGHUP, they get an answer.
pub(crate) struct ReloadRequests(Option<UnixListener>);

/// One `--reload` that waits for its answer.
pub(crate) struct ReloadRequest(UnixStream);

impl ReloadRequests {
    /// A daemon that cannot listen still serves, and still takes SIGHUP.
    pub(crate) fn listen(program: &str) -> Self {
        match UnixListener::bind(socket_name(program, std::process::id())) {
            Ok(listener) => Self(Some(listener)),
            Err(error) => {
                tracing::warn!("--reload will not work: {error}");
                Self(None)
            }
        }
    }

    /// Waits for a request from a user who could also send the daemon a signal. It is safe to
    /// cancel.
    pub(crate) async fn next(&self) -> ReloadRequest {
        let Some(listener) = &self.0 else {
            return std::future::pending().await;
        };
        let allowed = [0, rustix::process::geteuid().as_raw()];
        loop {
            match listener.accept().await {
                Ok((stream, _))
                    if stream
                        .peer_cred()
                        .is_ok_and(|peer| allowed.contains(&peer.uid())) =>
                {
                    return ReloadRequest(stream);
                }
                Ok(_) => {}
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl ReloadRequest {
    pub(crate) async fn answer(mut self, outcome: Result<(), String>) {
        let answer = outcome.err().unwrap_or(RELOADED.into());
        drop(timeout(Duration::from_secs(1), self.0.write_all(answer.as_bytes())).await);
    }
}

/// Has the running `program` with this process id reload, and fails if it keeps its old
/// configuration.
pub async fn ask_to_reload(program: &str, process: u32) -> Result<()> {
    let ask = async {
        let stream = UnixStream::connect(socket_name(program, process)).await?;
        // Anyone can take a name among the abstract sockets.
        if stream.peer_cred()?.pid() != i32::try_from(process).ok() {
            return Err(io::Error::other("another process answers for it"));
        }
        let mut answer = String::new();
        stream
            .take(MAX_ANSWER_BYTES)
            .read_to_string(&mut answer)
            .await?;
        Ok(answer)
    };
    let answer = timeout(RELOAD_TIMEOUT, ask)
        .await
        .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
        .with_context(|| {
            format!("cannot ask process {process}; check that it is a running {program}")
        })?;
    ensure!(
        !answer.is_empty(),
        "process {process} gave no answer; run this as its user or as root"
    );
    ensure!(answer == RELOADED, answer);
    Ok(())
}

/// The leading NUL makes it an abstract socket, which needs no folder and goes with its process.
fn socket_name(program: &str, process: u32) -> String {
    format!("\0{program}/{process}/reload")
}
