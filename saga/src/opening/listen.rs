//! Opening an endpoint for peers, on its URL.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use sss_net::machine::{all_interfaces, has_address, is_loopback_host};
use sss_wire::advertise::public_name;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::accept_tcp::accept_on;
use super::accept_udp;
use super::name::{self, NameConflict};
use crate::bus::Bus;
use crate::core::{Core, Listener};
use crate::node::{Node, Role};
use crate::shared::{Shared, closed};
use crate::timeout::GRACE_PERIOD;
use crate::transport::udp_socket;
use crate::url::{Scheme, Url};
use crate::{Error, ErrorKind, Properties, Result, Timeout};

const RESOLVE_RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// Opens the endpoint for peers, unless it listens already. `prepare` runs before any peer is
/// admitted.
pub(crate) async fn listen<T>(
    core: &Arc<Core>,
    timeout: Timeout,
    prepare: impl FnOnce(&mut Node) -> T,
) -> Result<T> {
    let shared = &core.shared;
    let waits = timeout != Timeout::Now;
    let mut conflict = NameConflict {
        may_wait: waits,
        refusal: None,
    };
    let mut was_client = false;
    let open = async {
        let _lifecycle = core.lifecycle.lock().await;
        if !shared.node().is_listening {
            was_client = shared.node().role.is_some();
            start(core, &mut conflict).await?;
        }
        shared.update(|node| {
            node.check_open()?;
            node.is_listening = true;
            Result::<T>::Ok(prepare(node))
        })
    };
    // With no time to wait for peers, each step of opening has the link timeout.
    let limit = if waits {
        timeout.at_least(GRACE_PERIOD)
    } else {
        Timeout::Forever
    };
    let opened = tokio::select! {
        biased;
        () = core.closing.notified() => return Err(closed()),
        opened = limit.limit(open) => opened,
    };
    let late = || {
        let url = &shared.settings.url;
        let text =
            format!("cannot serve {url} in time: a daemon or the name server does not answer");
        Error::new(ErrorKind::Timeout, text)
    };
    let prepared = opened.ok_or_else(|| conflict.refusal.unwrap_or_else(late))??;
    if was_client {
        // Once the probe is back, the peers have learnt the new URL.
        Timeout::After(GRACE_PERIOD).limit(shared.probe()).await;
    }
    Ok(prepared)
}

async fn start(core: &Arc<Core>, conflict: &mut NameConflict) -> Result<()> {
    let shared = &core.shared;
    core.wait_for_cleanup().await;
    let (properties, id) = check_role(&shared.node())?;
    let scheme = shared.settings.url.scheme();
    properties.check(scheme)?;
    core.check_back_end(scheme)?;
    let (listener, lease) = match &shared.settings.url {
        Url::Socket { host, port, .. } => {
            let address = address_to_bind(core, host, *port).await?;
            (bind(core, properties, address, host).await?, None)
        }
        Url::Named { name, .. } => {
            let (listener, lease) = name::register(core, properties, name, id, conflict).await?;
            (listener, Some(lease))
        }
    };
    conflict.refusal = None;
    let url = listener.url.clone();
    shared.update(|node| {
        node.open(Role::Server, Some(&url.to_string()));
        core.attach(scheme);
        let resources = &mut *core.resources.lock();
        resources.listener = Some(Arc::new(listener));
        resources.lease = lease;
    });
    let mut guard = CloseOnDrop(Some(shared));
    Bus::start_for_server(&core.bus(), shared, properties, &url).await?;
    guard.0 = None;
    Ok(())
}

/// Closes the node when dropped, unless it is set to `None` first. A server must not stay open
/// without its bus, even if the call is cancelled.
struct CloseOnDrop<'a>(Option<&'a Shared>);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(shared) = self.0 {
            shared.update(Node::close);
        }
    }
}

/// Checks that the node may serve, and returns its properties and its id.
fn check_role(node: &Node) -> Result<(Properties, u64)> {
    match node.role {
        Some(Role::Client) if node.properties.has_one_server() => {
            Err(Error::incorrect_state(format!(
                "{} has one server, and this endpoint is its client",
                node.properties.topology
            )))
        }
        Some(Role::Server) => Err(Error::incorrect_state(
            "an endpoint from serve_once has one peer; serve on its parent",
        )),
        _ => Ok((node.properties, node.id)),
    }
}

async fn address_to_bind(core: &Core, host: &str, port: u16) -> Result<SocketAddr> {
    let deadline = Instant::now() + core.shared.settings.link_timeout;
    let addresses = loop {
        match core.shared.settings.session.resolve(host, port).await {
            Err(error) if Instant::now() < deadline => {
                sss_net::warn_throttled!("cannot serve yet: {}", error.message());
            }
            resolved => break resolved?,
        }
        sleep(RESOLVE_RETRY_INTERVAL).await;
    };
    let is_loopback = |address: &SocketAddr| address.ip().is_loopback();
    // Debian maps a machine's own name to loopback, which is not what it means to the peers.
    if !is_loopback_host(host) && addresses.iter().any(is_loopback) {
        return Ok((all_interfaces(), port).into());
    }
    let own = addresses.iter().find(|address| has_address(address.ip()));
    Ok(*own.unwrap_or(&addresses[0]))
}

async fn bind(
    core: &Arc<Core>,
    properties: Properties,
    address: SocketAddr,
    host: &str,
) -> Result<Listener> {
    let scheme = core.shared.settings.url.scheme();
    // A wildcard address is of no use to peers, so the URL gets the public name of this machine.
    let host = match host.parse::<IpAddr>() {
        Ok(given) if given.is_unspecified() => public_name()?,
        _ => host.into(),
    };
    let failed = |error: io::Error| {
        let kind = match error.kind() {
            io::ErrorKind::AddrInUse if properties.has_one_server() => ErrorKind::IncorrectState,
            io::ErrorKind::PermissionDenied => ErrorKind::PermissionDenied,
            _ => ErrorKind::NoSuccess,
        };
        Error::new(kind, format!("cannot serve on {address}: {error}"))
    };
    if scheme == Scheme::Udp {
        let socket = udp_socket::bind(address).map_err(failed)?;
        let url = Url::Socket {
            scheme,
            host,
            port: socket.local_addr().map_err(failed)?.port(),
        };
        let task = tokio::spawn(accept_udp::serve(socket, Arc::downgrade(core), url.clone()));
        return Ok(Listener {
            url,
            task: AbortOnDropHandle::new(task),
        });
    }
    let socket = sss_net::listen(address).map_err(failed)?;
    let port = socket.local_addr().map_err(failed)?.port();
    let (_, sockets) = watch::channel(Some(Arc::new(socket)));
    Ok(accept_on(
        sockets,
        core,
        properties,
        Url::Socket { scheme, host, port },
    ))
}
