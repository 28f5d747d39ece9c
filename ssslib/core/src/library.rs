//! The object behind `SSS` and `comm_lib`.

use std::collections::HashMap;
use std::io;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::{FromRawFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use sss_net::machine::is_own_name;
use sss_schemas::{Quoted, limits};
use sss_wire::advertise::Advertiser;
use sss_wire::wire::Connection;
use sss_wire::wire::Identity;
use sss_wire::{Client, Config, Location, LocationFilter};
use tokio_util::sync::CancellationToken;

use crate::background::Background;
use crate::channel::{Caller, Channel};
use crate::{Cause, Failure, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// Lets the client's own deadline come first, since its error says more.
const GRACE: Duration = Duration::from_millis(250);

/// No handle is given out twice in a process, so a stale one can never mean another connection.
static HANDLES: AtomicU64 = AtomicU64::new(1);

/// A configuration, and any number of connections. Its async calls run inside [`Library::block_on`].
pub struct Library {
    state: Arc<State>,
    process: u32,
}

struct State {
    client: Mutex<(Client, Duration)>,
    channels: Mutex<HashMap<String, Arc<Channel>>>,
    /// The wire and the components that were last registered on each port.
    ports: Mutex<HashMap<u16, (String, Vec<String>)>>,
    freed: CancellationToken,
    /// It comes last, so that it is dropped after every socket.
    background: Background,
}

impl Library {
    /// With no path, the configuration is looked for in the usual places.
    pub fn new(config: Option<&Path>) -> Result<Self> {
        let client = Mutex::new((
            Client::new(Config::find(config)?).with_timeout(DEFAULT_TIMEOUT),
            DEFAULT_TIMEOUT,
        ));
        let state = State {
            client,
            channels: Mutex::default(),
            ports: Mutex::default(),
            freed: CancellationToken::new(),
            background: Background::start()?,
        };
        Ok(Self {
            state: Arc::new(state),
            process: std::process::id(),
        })
    }

    /// Runs `work` on this thread.
    pub fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        if self.is_inherited() {
            return Err(Failure::argument(
                "this object was made before a fork; make a new one in the child",
            ));
        }
        let freed = || {
            Err(Failure::new(
                Cause::Closed,
                "another thread freed the object",
            ))
        };
        self.state
            .background
            .block_on(self.state.freed.run_until_cancelled(work))
            .unwrap_or_else(freed)
    }

    /// Ends every call that is under way, and fails all later ones.
    pub fn abandon(&self) {
        if !self.is_inherited() {
            self.state.freed.cancel();
        }
    }

    /// Sets how long each call may take. 0 is no limit.
    pub fn set_timeout(&self, seconds: f64) -> Result<()> {
        let timeout = if seconds == 0.0 || seconds > 1e9 {
            Ok(Duration::from_secs(1_000_000_000))
        } else {
            Duration::try_from_secs_f64(seconds)
        };
        let timeout = timeout.map_err(|_| {
            Failure::argument(format_args!(
                "the timeout must be 0 or more seconds, not {seconds}"
            ))
        })?;
        let current = &mut *self.state.client.lock();
        *current = (current.0.with_timeout(timeout), timeout);
        Ok(())
    }

    /// The client under it, with its timeout.
    pub fn client(&self) -> Client {
        self.state.client.lock().0.clone()
    }

    /// Gives `work` the timeout.
    pub async fn limit<T, E: Into<Failure>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        self.within(GRACE, work).await
    }

    /// Adds a location that stays until it is removed. An empty `host` means this machine.
    pub async fn register(&self, component: &str, host: &str, port: i64, wire: &str) -> Result<()> {
        let host = self.host_or_own(host, wire).await?;
        let location = location(component, &host, port, wire)?;
        // A client may connect before the directory's reply is here.
        self.note_port(&location);
        self.limit(self.client().add_locations(&[location])).await
    }

    /// Removes a location. It is no error if there is none.
    pub async fn remove(&self, component: &str, host: &str, port: i64, wire: &str) -> Result<()> {
        let host = self.host_or_own(host, wire).await?;
        location(component, &host, port, wire)?;
        let filter = LocationFilter::all()
            .exact()
            .component(component)
            .host(host)
            .port(port)
            .protocol(wire);
        self.limit(self.client().delete_locations(&[filter]))
            .await
            .map(drop)
    }

    /// Has sockets that are accepted on the location's port served on its wire.
    pub fn note_port(&self, location: &Location) {
        let mut ports = self.state.ports.lock();
        let (wire, components) = ports.entry(location.port()).or_default();
        *wire = location.protocol().into();
        components.retain(|known| known != location.component());
        components.push(location.component().into());
    }

    /// Connects to a component, and returns the handle.
    pub async fn client_init(&self, component: &str) -> Result<String> {
        let connection = self.limit(self.client().connect(component)).await?;
        Ok(self.open(None, connection))
    }

    /// Takes a copy of an accepted socket through the server's side of its wire, and returns the handle.
    pub async fn server_init(&self, socket: RawFd) -> Result<String> {
        let unfit = |error| {
            Failure::argument(format_args!(
                "{socket} is not an accepted TCP socket: {error}"
            ))
        };
        let own = duplicate(socket).map_err(unfit)?;
        let address = own.local_addr().map_err(unfit)?;
        // A connection that was reset has no peer any more, which is not the caller's mistake.
        own.take_error().map_err(unfit)?.map_or(Ok(()), Err)?;
        let peer = own.peer_addr().map_err(unfit)?;

        let (client, registered) = (
            self.client(),
            self.state.ports.lock().get(&address.port()).cloned(),
        );
        let registered = registered.or_else(|| static_service(&client.wires().config(), address));
        let (wire, components) = registered.map_or_else(
            || client.wires().default_wire().map(|wire| (wire, Vec::new())),
            Ok,
        )?;
        let wire = client.wires().get(&wire)?;
        own.set_nonblocking(true)?;
        let accepting = Connection::accept(
            &*wire,
            tokio::net::TcpStream::from_std(own.try_clone()?)?,
            &components,
        );
        // The caller's own descriptor would keep a refused peer waiting.
        let mut connection = self
            .within(Duration::ZERO, accepting)
            .await
            .inspect_err(|_| drop(own.shutdown(Shutdown::Both)))?;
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
        if channel.caller.is_none() && message.len() > limits::MESSAGE_BYTES {
            return Err(Failure::argument(format_args!(
                "the request has {} bytes, and the limit is 16 MiB",
                message.len()
            )));
        }
        self.within(Duration::ZERO, channel.send(message)).await
    }

    /// The next message, which has no NUL. A timeout or a cancellation loses nothing.
    pub async fn receive(&self, handle: &str) -> Result<Vec<u8>> {
        self.within(Duration::ZERO, self.channel(handle)?.receive())
            .await
    }

    /// Closes a handle of either side.
    pub async fn close(&self, handle: &str) -> Result<()> {
        let channel = self
            .state
            .channels
            .lock()
            .remove(handle)
            .ok_or_else(|| stale(handle))?;
        channel.close();
        Ok(())
    }

    async fn host_or_own(&self, host: &str, wire: &str) -> Result<String> {
        if !host.is_empty() {
            return Ok(host.into());
        }
        let client = self.client();
        let advertiser = Advertiser::new(client.wires(), wire);
        Ok(self.limit(advertiser.choose(client.timeout())).await?.host)
    }

    async fn within<T, E: Into<Failure>>(
        &self,
        grace: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        let timeout = self.state.client.lock().1;
        let outcome = tokio::time::timeout(timeout + grace, work).await;
        outcome
            .map_err(|_| {
                Failure::new(
                    Cause::Timeout,
                    format_args!("gave up after the timeout of {timeout:?}"),
                )
            })?
            .map_err(Into::into)
    }

    fn open(&self, caller: Option<Caller>, connection: Connection) -> String {
        let handle = format!("sss-{}", HANDLES.fetch_add(1, Relaxed));
        self.state.channels.lock().insert(
            handle.clone(),
            Arc::new(Channel::new(
                caller,
                connection,
                self.state.background.closings.clone(),
            )),
        );
        handle
    }

    fn describe_caller(&self, handle: &str, describe: fn(&Caller) -> String) -> Result<String> {
        let caller = self.channel(handle)?.caller.as_ref().map(describe);
        caller.ok_or_else(|| Failure::argument("only a handle from ServerInit knows its peer"))
    }

    fn channel(&self, handle: &str) -> Result<Arc<Channel>> {
        self.state
            .channels
            .lock()
            .get(handle)
            .cloned()
            .ok_or_else(|| stale(handle))
    }

    fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }
}

impl Drop for Library {
    /// A forked child has no thread to stop, and closing its sockets would take them out of the parent's epoll too.
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(self.state.clone());
        }
    }
}

impl std::fmt::Debug for Library {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Library")
            .field("process", &self.process)
            .finish_non_exhaustive()
    }
}

fn location(component: &str, host: &str, port: i64, wire: &str) -> Result<Location> {
    let port = port.try_into().map_err(|_| {
        Failure::argument(format_args!("the port must be from 1 to 65535, not {port}"))
    })?;
    Ok(Location::new(component, host, port, wire)?)
}

/// The wire and the components that the configuration puts at this address of this machine.
fn static_service(config: &Config, address: SocketAddr) -> Option<(String, Vec<String>)> {
    let ip = address.ip().to_canonical();
    let is_here = |host: &str| {
        host == ip.to_string() || host == "localhost" && ip.is_loopback() || is_own_name(host)
    };
    let here: Vec<&Location> = config
        .locations()
        .iter()
        .filter(|one| one.port() == address.port() && is_here(&one.host()))
        .collect();
    Some((
        here.first()?.protocol().into(),
        here.iter().map(|one| one.component().into()).collect(),
    ))
}

fn stale(handle: &str) -> Failure {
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
