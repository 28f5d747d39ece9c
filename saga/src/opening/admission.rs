//! Deciding whether a peer may connect, and which endpoint gets its link.

use std::sync::Arc;
use std::time::Duration;

use crate::bus::Bus;
use crate::core::{Core, Owner};
use crate::metrics::ConnectingPeer;
use crate::node::{Node, Role};
use crate::protocol::{Extension, Handshake, Hello, Welcome, check_url};
use crate::url::Url;
use crate::{Error, Properties, Result};

/// The limit on handshakes in progress. Further TCP connections wait in the kernel's backlog.
pub(super) const MAX_HANDSHAKES: usize = 1024;
/// How long a peer waits for a server that is opening, or between two calls to `serve_once`,
/// before it is told to try again.
const ADMISSION_TIMEOUT: Duration = Duration::from_secs(2);

/// The endpoint that gets a new link.
enum Destination {
    /// The endpoint that listens.
    Owner,
    /// A new endpoint, for a waiting call to `serve_once`.
    Child,
}

/// Decides on a peer's hello. Returns the endpoint that now has the link, with the welcome to send,
/// or else the refusal to send.
pub(super) async fn admit(
    owner: &Arc<Core>,
    hello: Hello,
    connecting_peer: ConnectingPeer,
    url: &Url,
) -> Result<(Arc<Core>, Welcome), Handshake> {
    check_url(&hello.url).map_err(Handshake::Declined)?;
    let offered = owner.shared.node().properties;
    let properties = offered
        .negotiate(hello.properties, url.scheme())
        .map_err(Handshake::Declined)?;
    let destination = choose_destination(owner, &hello).await?;
    let authorized = owner
        .shared
        .metrics
        .authorize(&hello.url, connecting_peer)
        .await;
    authorized.map_err(Handshake::Declined)?;
    match destination {
        Destination::Owner => link_to_owner(owner, hello, properties, url).await,
        Destination::Child => link_to_child(owner, hello, properties, url).await,
    }
}

async fn choose_destination(owner: &Core, hello: &Hello) -> Result<Destination, Handshake> {
    let choose = |node: &mut Node| {
        let resources = &mut *owner.resources.lock();
        resources.child_waiters.retain(|waiter| !waiter.is_closed());
        if !resources.child_waiters.is_empty() {
            return Some(Ok(Destination::Child));
        }
        match check_room(node, hello) {
            Ok(()) => Some(Ok(Destination::Owner)),
            // The next call to `serve_once` may be about to come, or the endpoint is still opening.
            Err(_) if resources.has_used_serve_once || !node.is_listening => None,
            Err(error) => Some(Err(error)),
        }
    };
    match tokio::time::timeout(ADMISSION_TIMEOUT, owner.shared.wait(choose)).await {
        Ok(chosen) => chosen.map_err(Handshake::Declined),
        Err(_) => Err(Handshake::Later),
    }
}

async fn link_to_owner(
    owner: &Arc<Core>,
    hello: Hello,
    properties: Properties,
    url: &Url,
) -> Result<(Arc<Core>, Welcome), Handshake> {
    let welcome = welcome(owner, properties, url).await?;
    let admitted = owner.shared.update(|node| {
        // Another peer may have come first, and fixed the properties.
        check_room(node, &hello)?;
        node.properties = node.properties.negotiate(properties, url.scheme())?;
        if node.quota != usize::MAX {
            node.quota -= 1;
        }
        node.add_link(hello.link, hello.url, hello.extension, Role::Server);
        Ok(())
    });
    admitted.map_err(Handshake::Declined)?;
    Ok((owner.clone(), welcome))
}

async fn link_to_child(
    owner: &Core,
    hello: Hello,
    properties: Properties,
    url: &Url,
) -> Result<(Arc<Core>, Welcome), Handshake> {
    let core = Core::new(owner.shared.settings.clone(), properties);
    // On an early return, dropping this closes the child again.
    let child = Owner(core.clone());
    let served_url = owner.shared.node().url.clone();
    let listener = owner.resources.lock().listener.clone();
    core.shared.update(|node| {
        node.open(Role::Server, Some(&served_url));
        core.attach(url.scheme());
        core.resources.lock().listener = listener;
    });
    let welcome = welcome(&core, properties, url).await?;
    let waiter = std::iter::from_fn(|| owner.resources.lock().child_waiters.pop())
        .find(|waiter| !waiter.is_closed())
        .ok_or(Handshake::Later)?;
    core.shared
        .update(|node| node.add_link(hello.link, hello.url.clone(), hello.extension, Role::Server));
    owner
        .shared
        .update(|node| node.note_child_connected(&hello.url));
    waiter.send(child).map_err(|_| Handshake::Later)?;
    Ok((core, welcome))
}

fn check_room(node: &Node, hello: &Hello) -> Result<()> {
    if node.is_full() {
        return Err(Error::no_success("it is PointToPoint, and has its peer"));
    }
    if node.quota == 0 || !node.is_listening {
        return Err(Error::no_success("it accepts no more peers"));
    }
    if node.is_own_url(&hello.url)
        || node
            .links
            .iter()
            .any(|(id, link)| *id == hello.link || link.leads_to(&hello.url))
    {
        return Err(Error::no_success(
            "it is that endpoint itself, or is connected to it already",
        ));
    }
    Ok(())
}

async fn welcome(
    core: &Arc<Core>,
    properties: Properties,
    url: &Url,
) -> Result<Welcome, Handshake> {
    let mut ticket = None;
    let bus = core.bus();
    let started = Bus::start_for_server(&bus, &core.shared, properties, url).await;
    started.map_err(Handshake::Declined)?;
    if let Some(bus) = bus.get() {
        // While the event manager is down, the peer's own timeout decides.
        ticket = Some(bus.ticket().await.map_err(|_| Handshake::Later)?);
    }
    Ok(Welcome {
        url: core.shared.node().url.clone(),
        properties,
        ticket,
        extension: Extension::current(&core.shared.settings.label),
    })
}
