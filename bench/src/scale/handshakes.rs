//! Ten thousand TLS handshakes in the same instant, and what that does to a connection that is
//! open.

use std::cell::Cell;
use std::io;
use std::path::Path;
use std::process::Stdio;
use std::task::Poll;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use futures_util::future::{poll_fn, try_join_all};
use rustix::process::Signal;
use sss_wire::wire::{Connection, Handshake, Stream, Wires};
use sss_wire::{Config, Location};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::process::{Child, Command};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use super::Figures;
use crate::deployment::{Deployment, Role};
use crate::{Settings, measure, medians};

const NODES: usize = 10_000;
const MUNGED: &str = "/usr/sbin/munged";
const PROBE_INTERVAL: Duration = Duration::from_millis(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let mut figures = Figures::new();
    for wire in ["ssl", "munge"] {
        if wire == "munge" && !Path::new(MUNGED).exists() {
            eprintln!("skipping munge, since {MUNGED} is missing");
            continue;
        }
        let mut worst: f64 = 0.0;
        let [seconds, retries, wait] = medians(settings, || {
            let [seconds, retries, wait] = measure(storm(wire))?;
            worst = worst.max(wait);
            Ok([seconds, retries, wait])
        })?;
        figures.push((
            format!(
                "10,000 nodes at once shake hands on `{wire}` and register: the time, and the handshakes that were repeated; the longest wait of a look-up on an open connection, and that in the worst round"
            ),
            format!("{seconds:.1} s, {retries:.0}; {wait:.0} ms, {worst:.0} ms"),
        ));
    }
    Ok(figures)
}

/// The seconds that it takes, how many handshakes were repeated, and the longest wait in
/// milliseconds.
async fn storm(wire: &str) -> Result<[f64; 3]> {
    let folder = tempfile::tempdir()?;
    let socket = folder.path().join("socket");
    let _munged = match wire {
        "munge" => Some(start_munged(folder.path(), &socket).await?),
        _ => None,
    };
    let deployment = Deployment::secured_directory(wire, &socket)?;
    let config = deployment.config()?;
    let location = config.locations()[0].clone();
    let wire = Wires::new(config.clone()).get(wire)?;
    let (is_measuring, probe) = start_probe(config, location.clone()).await?;

    let mut sockets = Vec::new();
    for _ in 0..NODES {
        let socket = TcpStream::connect(("127.0.0.1", location.port())).await?;
        socket.set_nodelay(true)?;
        sockets.push(socket);
    }
    // One process cannot greet as fast as 10,000 machines. So the daemon is frozen until every
    // greeting is in its sockets.
    deployment.signal(Role::Directory, Signal::STOP)?;
    let mut handshakes = Vec::new();
    for socket in sockets {
        let mut handshake = wire.connect(socket, &location);
        let step = poll_fn(|context| Poll::Ready(handshake.as_mut().poll(context)));
        ensure!(tokio::task::unconstrained(step).await.is_pending());
        handshakes.push(handshake);
    }
    deployment.signal(Role::Directory, Signal::CONT)?;
    let started = Instant::now();
    is_measuring.send(true)?;

    let retries = Cell::new(0.0);
    let boot = async |(node, first)| {
        let mut outcome = register(node, first).await;
        // The daemon gives a handshake 10 s, and a node whose time ran out tries again.
        while outcome.as_ref().is_err_and(anyhow::Error::is::<io::Error>) {
            retries.set(retries.get() + 1.0);
            let socket = TcpStream::connect(("127.0.0.1", location.port())).await?;
            socket.set_nodelay(true)?;
            outcome = register(node, wire.connect(socket, &location)).await;
        }
        outcome
    };
    let boot = handshakes.into_iter().enumerate().map(boot);
    let _open = try_join_all(boot).await?;
    let seconds = started.elapsed().as_secs_f64();
    is_measuring.send(false)?;
    let wait = probe
        .join()
        .map_err(|_| anyhow!("the probe has panicked"))??;
    Ok([seconds, retries.get(), wait.as_secs_f64() * 1000.0])
}

async fn register(node: usize, handshake: Handshake<'_>) -> Result<Box<dyn Stream>> {
    let mut stream = handshake.await?.into_stream();
    let request = format!(
        r#"<add-location><location component="agent" host="node{node}" port="1" ttl="60"/></add-location>"#
    );
    stream
        .write_all(format!("{} {request}", request.len()).as_bytes())
        .await?;
    stream.flush().await?;
    let mut start = [0; 32];
    stream.read_exact(&mut start).await?;
    let start = String::from_utf8_lossy(&start);
    ensure!(start.contains("<locations>"), "the directory said {start}");
    Ok(stream)
}

/// Starts a client that times look-ups while the returned flag is set. It has a thread of its own,
/// so that making the load does not delay it.
async fn start_probe(
    config: Config,
    location: Location,
) -> Result<(watch::Sender<bool>, thread::JoinHandle<Result<Duration>>)> {
    let (flag, mut is_measuring) = watch::channel(false);
    let (connected, is_connected) = oneshot::channel();
    let probe = async move {
        let mut connection =
            Connection::open(&Wires::new(config), &location, CONNECT_TIMEOUT).await?;
        let _ = connected.send(());
        is_measuring.changed().await?;
        let mut longest = Duration::ZERO;
        while *is_measuring.borrow() && is_measuring.has_changed().is_ok() {
            let sent = Instant::now();
            let request = br#"<get-location><location component="probe"/></get-location>"#;
            ensure!(connection.call(request).await?.starts_with(b"<locations"));
            longest = longest.max(sent.elapsed());
            sleep(PROBE_INTERVAL).await;
        }
        Ok(longest)
    };
    let thread = thread::spawn(|| sss_daemon::run(probe)?);
    is_connected.await?;
    Ok((flag, thread))
}

async fn start_munged(folder: &Path, socket: &Path) -> Result<Child> {
    std::fs::write(folder.join("key"), [7; 64])?;
    let mut command = Command::new(MUNGED);
    command
        .args(["--foreground", "--force", "--socket"])
        .arg(socket);
    for file in ["key", "pid", "seed"] {
        command.arg(format!("--{file}-file")).arg(folder.join(file));
    }
    let munged = command.stderr(Stdio::null()).kill_on_drop(true).spawn()?;
    let listening = async {
        while UnixStream::connect(socket).await.is_err() {
            sleep(PROBE_INTERVAL).await;
        }
    };
    timeout(CONNECT_TIMEOUT, listening).await?;
    Ok(munged)
}
