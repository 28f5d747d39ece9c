//! The object behind C's `SSS` and Python's `comm_lib`.
//!
//! A [`Library`] owns a client, a runtime, and the connections, which the program knows only by
//! string handles. The bindings call it from any thread, and these stay true:
//!
//! - No handle is given out twice in a process, so a stale one never means another connection.
//! - Every call that waits ends at the timeout, or when another thread frees the library.
//! - A library that was inherited through a fork makes no calls, and frees nothing.

use std::collections::HashMap;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::{FromRawFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use sss_schemas::{Quoted, limits};
use sss_wire::advertise::Advertiser;
use sss_wire::wire::{Connection, Identity};
use sss_wire::{Client, Config, Location, LocationFilter};
use tokio_util::sync::CancellationToken;

use crate::background::Background;
use crate::channel::{Caller, Channel};
use crate::failure::{Cause, Failure, Result};
use crate::ports::Ports;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// About 31 years. It stands for no limit, and can still be added to an `Instant`.
const MAX_TIMEOUT: Duration = Duration::from_secs(1_000_000_000);
/// Added to the timeout of a call through the [`Client`], so that the client's own deadline passes
/// first. Its error says more.
const CLIENT_GRACE: Duration = Duration::from_millis(250);

/// Shared by all the libraries of a process.
static NEXT_HANDLE: AtomicU64 = AtomicU64::new(1);

/// A configuration, and any number of connections.
///
/// Its async methods must run inside [`Library::block_on`].
pub struct Library {
    /// This is an `Arc` only so that `drop` can leak it after a fork.
    state: Arc<State>,
    /// The process that created the library.
    process_id: u32,
}

struct State {
    settings: Mutex<Settings>,
    /// The key is the handle.
    channels: Mutex<HashMap<String, Arc<Channel>>>,
    ports: Ports,
    freed: CancellationToken,
    /// This field comes last, so that the runtime is dropped after every socket.
    background: Background,
}

/// What [`Library::set_timeout`] changes.
struct Settings {
    client: Client,
    timeout: Duration,
}

impl Library {
    /// Reads the configuration at `config`, or with no path looks for it in the usual places.
    pub fn new(config: Option<&Path>) -> Result<Self> {
        let settings = Settings {
            client: Client::new(Config::find(config)?).with_timeout(DEFAULT_TIMEOUT),
            timeout: DEFAULT_TIMEOUT,
        };
        let state = State {
            settings: Mutex::new(settings),
            channels: Mutex::default(),
            ports: Ports::default(),
            freed: CancellationToken::new(),
            background: Background::start()?,
        };
        Ok(Self {
            state: Arc::new(state),
            process_id: std::process::id(),
        })
    }

    /// Runs `work` to its end on the calling thread.
    pub fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        if self.is_inherited() {
            return Err(Failure::argument(
                "this object was made before a fork; make a new one in the child",
            ));
        }
        let work = self.state.freed.run_until_cancelled(work);
        match self.state.background.block_on(work) {
            Some(outcome) => outcome,
            None => Err(Failure::new(
                Cause::Closed,
                "another thread freed the object",
            )),
        }
    }

    /// Ends every call that is under way, and fails all later ones.
    pub fn abandon(&self) {
        if !self.is_inherited() {
            self.state.freed.cancel();
        }
    }

    /// Sets how long each call may take. 0 is no limit.
    pub fn set_timeout(&self, seconds: f64) -> Result<()> {
        let timeout = if seconds == 0.0 || seconds > MAX_TIMEOUT.as_secs_f64() {
            MAX_TIMEOUT
        } else {
            Duration::try_from_secs_f64(seconds).map_err(|_| {
                Failure::argument(format_args!(
                    "the timeout must be 0 or more seconds, not {seconds}"
                ))
            })?
        };
        let mut settings = self.state.settings.lock();
        settings.client = settings.client.with_timeout(timeout);
        settings.timeout = timeout;
        Ok(())
    }

    /// The library's client, with the current timeout.
    pub fn client(&self) -> Client {
        self.state.settings.lock().client.clone()
    }

    /// Runs a call of the [client](Library::client) under the library's timeout.
    pub async fn limit<T, E: Into<Failure>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        self.with_timeout_plus(CLIENT_GRACE, work).await
    }

    /// Adds a location that stays until it is removed. An empty `host` means this machine.
    pub async fn register(&self, component: &str, host: &str, port: i64, wire: &str) -> Result<()> {
        let host = self.host_or_own(host, wire).await?;
        let location = checked_location(component, &host, port, wire)?;
        // A client may connect before the directory's reply is here.
        self.note_port(&location);
        self.limit(self.client().add_locations(&[location])).await
    }

    /// Removes a location. It is no error if there is none.
    pub async fn remove(&self, component: &str, host: &str, port: i64, wire: &str) -> Result<()> {
        let host = self.host_or_own(host, wire).await?;
        // What could never be registered is an error, and not just a filter that matches nothing.
        checked_location(component, &host, port, wire)?;
        let filter = LocationFilter::all()
            .exact()
            .component(component)
            .host(host)
            .port(port)
            .protocol(wire);
        self.limit(self.client().delete_locations(&[filter]))
            .await?;
        Ok(())
    }

    /// Has [`Library::server_init`] speak the location's wire on sockets that are accepted on its
    /// port.
    pub fn note_port(&self, location: &Location) {
        self.state.ports.insert(location);
    }

    /// Connects to a component, and returns the handle.
    pub async fn client_init(&self, component: &str) -> Result<String> {
        let connection = self.limit(self.client().connect(component)).await?;
        Ok(self.open(None, connection))
    }

    /// Does the server's handshake on a copy of an accepted socket, and returns the handle.
    pub async fn server_init(&self, socket: RawFd) -> Result<String> {
        let not_accepted = |error| {
            Failure::argument(format_args!(
                "{socket} is not an accepted TCP socket: {error}"
            ))
        };
        let copy = duplicate(socket).map_err(not_accepted)?;
        let address = copy.local_addr().map_err(not_accepted)?;
        // A connection that was reset has no peer any more, which is not the caller's mistake.
        if let Some(error) = copy.take_error().map_err(not_accepted)? {
            return Err(error.into());
        }
        let peer = copy.peer_addr().map_err(not_accepted)?;

        let client = self.client();
        let service = self.state.ports.service_at(address, client.wires())?;
        let wire = client.wires().get(&service.wire)?;
        copy.set_nonblocking(true)?;
        let stream = tokio::net::TcpStream::from_std(copy.try_clone()?)?;
        let handshake = Connection::accept(&*wire, stream, &service.components);
        let mut connection = match self.with_timeout_plus(Duration::ZERO, handshake).await {
            Ok(connection) => connection,
            Err(failure) => {
                // The program's own descriptor would otherwise keep the refused peer waiting.
                _ = copy.shutdown(Shutdown::Both);
                return Err(failure);
            }
        };
        let caller = Caller {
            address: (peer.ip().to_canonical(), peer.port()).into(),
            identity: connection.take_identity(),
            wires: client.wires().clone(),
        };
        Ok(self.open(Some(caller), connection))
    }

    /// The user or the certificate name of a server's client. It is empty on a wire without names.
    pub async fn peer_name(&self, handle: &str) -> Result<String> {
        self.describe_caller(handle, |caller| {
            let identity = caller.identity.as_ref();
            identity.map_or("", Identity::name).into()
        })
    }

    /// The address and the port of a server's client.
    pub async fn peer_address(&self, handle: &str) -> Result<String> {
        self.describe_caller(handle, |caller| caller.address.to_string())
    }

    /// Sends one message. After a failure the connection is of no more use.
    pub async fn send(&self, handle: &str, message: &[u8]) -> Result<()> {
        let channel = self.channel(handle)?;
        if !channel.is_server() && message.len() > limits::MESSAGE_BYTES {
            return Err(Failure::argument(format_args!(
                "the request has {} bytes, and the limit is 16 MiB",
                message.len()
            )));
        }
        self.with_timeout_plus(Duration::ZERO, channel.send(message))
            .await
    }

    /// Waits for the next message, which has no NUL. A timeout or a cancellation loses nothing.
    pub async fn receive(&self, handle: &str) -> Result<Vec<u8>> {
        let channel = self.channel(handle)?;
        self.with_timeout_plus(Duration::ZERO, channel.receive())
            .await
    }

    /// Closes a handle of either side.
    pub async fn close(&self, handle: &str) -> Result<()> {
        let removed = self.state.channels.lock().remove(handle);
        let channel = removed.ok_or_else(|| stale_handle_error(handle))?;
        channel.close();
        Ok(())
    }

    async fn host_or_own(&self, host: &str, wire: &str) -> Result<String> {
        if !host.is_empty() {
            return Ok(host.into());
        }
        let client = self.client();
        let advertiser = Advertiser::new(client.wires(), wire);
        let choice = self.limit(advertiser.choose(client.timeout())).await?;
        Ok(choice.host)
    }

    async fn with_timeout_plus<T, E: Into<Failure>>(
        &self,
        grace: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        let timeout = self.state.settings.lock().timeout;
        match tokio::time::timeout(timeout + grace, work).await {
            Ok(outcome) => outcome.map_err(Into::into),
            Err(_) => Err(Failure::new(
                Cause::Timeout,
                format_args!("gave up after the timeout of {timeout:?}"),
            )),
        }
    }

    /// Stores a connection under a new handle.
    fn open(&self, caller: Option<Caller>, connection: Connection) -> String {
        let number = NEXT_HANDLE.fetch_add(1, Relaxed);
        let handle = format!("sss-{number}");
        let closing_connections = self.state.background.closing_connections.clone();
        let channel = Arc::new(Channel::new(caller, connection, closing_connections));
        self.state.channels.lock().insert(handle.clone(), channel);
        handle
    }

    fn describe_caller(&self, handle: &str, describe: fn(&Caller) -> String) -> Result<String> {
        let caller = self.channel(handle)?.caller.as_ref().map(describe);
        caller.ok_or_else(|| Failure::argument("only a handle from ServerInit knows its peer"))
    }

    fn channel(&self, handle: &str) -> Result<Arc<Channel>> {
        let channel = self.state.channels.lock().get(handle).cloned();
        channel.ok_or_else(|| stale_handle_error(handle))
    }

    /// Whether this process is a forked child of the one that created the library.
    fn is_inherited(&self) -> bool {
        self.process_id != std::process::id()
    }
}

impl Drop for Library {
    /// A forked child leaks the state. It has no thread to stop, and dropping its sockets would
    /// take them out of the parent's epoll too.
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(self.state.clone());
        }
    }
}

impl std::fmt::Debug for Library {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Library")
            .field("process", &self.process_id)
            .finish_non_exhaustive()
    }
}

fn checked_location(component: &str, host: &str, port: i64, wire: &str) -> Result<Location> {
    let port = port.try_into().map_err(|_| {
        Failure::argument(format_args!("the port must be from 1 to 65535, not {port}"))
    })?;
    Ok(Location::new(component, host, port, wire)?)
}

fn stale_handle_error(handle: &str) -> Failure {
    Failure::argument(format_args!(
        "the handle {} is closed, or is not one of this object's",
        Quoted(handle)
    ))
}

fn duplicate(descriptor: RawFd) -> io::Result<TcpStream> {
    // SAFETY: `fcntl` takes any number, and fails if that is no open descriptor.
    match unsafe { libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 3) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the copy is open, and nothing else owns it.
        copy => Ok(unsafe { TcpStream::from_raw_fd(copy) }),
    }
}
