//! Connecting to an endpoint, and for `sss://` finding it first.

use std::sync::Arc;
use std::time::Duration;

use sss_net::Backoff;
use tokio::time::{sleep, timeout};

use super::name::PROTOCOL;
use crate::bus::Bus;
use crate::core::Core;
use crate::node::Role;
use crate::protocol::{Control, Extension, Handshake, Hello, LinkId, Welcome, check_url};
use crate::shared::Shared;
use crate::timeout::GRACE_PERIOD;
use crate::transport::connection::{Connection, HANDSHAKE_TIMEOUT, Target, protocol_violation};
use crate::transport::tcp::{self, Resumption};
use crate::transport::udp;
use crate::url::{Scheme, Url, component};
use crate::{Error, ErrorKind, Result, Timeout};

const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// A connection that the server has welcomed.
enum Transport {
    Tcp(Box<Connection>, Target),
    Udp(tokio::net::UdpSocket),
}

/// Why an attempt gave no link.
enum AttemptError {
    /// A later attempt may succeed.
    NotYet(String),
    /// Nothing listens at the address. A later attempt may succeed, and if none does, this error is
    /// reported instead of a timeout.
    Refused(Error),
    /// Trying again would not help.
    Failed(Error),
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl AttemptError {
    fn into_error(self, url: &Url) -> Error {
        match self {
            Self::NotYet(why) => Error::new(
                ErrorKind::Timeout,
                format!("cannot connect to {url} in time: {why}"),
            ),
            Self::Refused(error) | Self::Failed(error) => Error::new(
                error.kind(),
                format!("cannot connect to {url}: {}", error.message()),
            ),
        }
    }
}

/// Makes a link to the endpoint that serves `url`, and keeps trying until `time` has run out.
pub(crate) async fn connect(core: &Arc<Core>, url: &Url, time: Timeout) -> Result<()> {
    check_state(core, url)?;
    // With no time to wait there is still one attempt.
    let limit = if time == Timeout::Now {
        HANDSHAKE_TIMEOUT.into()
    } else {
        time
    };
    let deadline = limit.deadline();
    let mut failure = AttemptError::NotYet("it did not answer".into());
    let attempts = async {
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        loop {
            let hello = hello(&core.shared);
            match attempt(core, url, &hello).await {
                Ok((transport, welcome)) => return Some((hello, transport, welcome)),
                Err(latest) => failure = latest,
            }
            if time == Timeout::Now || matches!(failure, AttemptError::Failed(_)) {
                return None;
            }
            sleep(backoff.pause()).await;
        }
    };
    let welcomed = limit.limit(attempts).await.flatten();
    let (hello, transport, welcome) = welcomed.ok_or_else(|| failure.into_error(url))?;
    let time_left = Timeout::until(deadline).at_least(GRACE_PERIOD);
    let established = time_left
        .limit(establish_link(core, url, &hello, transport, welcome))
        .await;
    let late = || AttemptError::NotYet("the event manager does not answer".into()).into_error(url);
    established.ok_or_else(late)?
}

fn hello(shared: &Shared) -> Hello {
    let node = shared.node();
    Hello {
        link: rand::random(),
        url: node.url_for_peers(),
        properties: node.properties,
        extension: Extension::current(&shared.settings.label),
    }
}

fn check_state(core: &Core, url: &Url) -> Result<()> {
    let node = core.shared.node();
    node.properties.check(url.scheme())?;
    let problem = match node.role {
        _ if node.is_full() => "a PointToPoint endpoint has one peer at a time",
        Some(Role::Server) if node.properties.has_one_server() => {
            "this endpoint is the one server of its topology"
        }
        Some(Role::Client) if node.properties.has_one_server() => {
            "this endpoint has its one server already"
        }
        _ if matches!(url, Url::Socket { port: 0, .. }) => {
            return Err(Error::new(
                ErrorKind::IncorrectUrl,
                format!("{url} has no port to connect to"),
            ));
        }
        _ => return core.check_back_end(url.scheme()),
    };
    Err(Error::incorrect_state(problem))
}

async fn attempt(
    core: &Core,
    url: &Url,
    hello: &Hello,
) -> Result<(Transport, Welcome), AttemptError> {
    let (name, id) = match url {
        Url::Socket { scheme, host, port } => {
            let target = Target {
                scheme: *scheme,
                host: host.clone(),
                port: *port,
                user: None,
            };
            return say_hello(core, target, hello).await;
        }
        Url::Named { name, id } => (name, id),
    };
    let client = core.shared.settings.session.client()?;
    let locations = match client.find(&component(name)).await {
        Ok(locations) => locations,
        Err(error) if error.is_transient() => return Err(AttemptError::NotYet(error.to_string())),
        Err(error) => return Err(AttemptError::Failed(error.into())),
    };
    let wanted = url.to_string();
    let listener = core.resources.lock().listener.clone();
    let own_url = listener.map(|listener| listener.url.to_string());
    let is_wanted = |url: &str| match id {
        Some(_) => url == wanted,
        None => own_url.as_deref() != Some(url) && core.shared.node().link_to(url).is_none(),
    };
    let mut failure = AttemptError::NotYet("nobody else serves that name".into());
    for location in &locations {
        let is_candidate =
            || location.protocol() == PROTOCOL && location.meta().is_some_and(is_wanted);
        if !is_candidate() {
            continue;
        }
        match say_hello(core, Target::at(location), hello).await {
            Ok(welcomed) => return Ok(welcomed),
            // That peer has connected to this one meanwhile.
            Err(_) if !is_candidate() => {}
            Err(other) => failure = other,
        }
    }
    Err(failure)
}

async fn say_hello(
    core: &Core,
    target: Target,
    hello: &Hello,
) -> Result<(Transport, Welcome), AttemptError> {
    let settings = &core.shared.settings;
    let session = &settings.session;
    let scheme = target.scheme;
    // A name that does not resolve is a transient fault, which is common at boot.
    if let Err(error) = session.resolve(&target.host, target.port).await {
        sss_net::warn_throttled!("cannot connect yet: {}", error.message());
        return Err(AttemptError::NotYet(error.message().into()));
    }
    let exchange = async {
        if scheme == Scheme::Udp {
            let answered = udp::say_hello(&target, hello, session).await;
            let (socket, answer) = answered.map_err(AttemptError::Refused)?;
            return Ok((Transport::Udp(socket), answer));
        }
        let socket = target.dial(session).await.map_err(AttemptError::Refused)?;
        let mut connection =
            Connection::connect(socket, &target, hello.properties.correctness, session).await?;
        connection.send(&Handshake::Hello(hello.clone())).await?;
        let answer = connection.receive().await?;
        Ok((Transport::Tcp(connection.into(), target), answer))
    };
    // The server's answer may depend on its callbacks and on the daemons, so it gets more time than
    // a handshake alone.
    match timeout(HANDSHAKE_TIMEOUT + settings.link_timeout, exchange).await {
        Ok(Ok((transport, Handshake::Welcome(welcome)))) => Ok((transport, welcome)),
        Ok(Ok((_, Handshake::Later))) => {
            Err(AttemptError::NotYet("it is not accepting just now".into()))
        }
        Ok(Ok((_, Handshake::Declined(error)))) => Err(error.declined_by("it").into()),
        Ok(Ok(_)) => Err(protocol_violation().into()),
        // The location of a server that died stays until its lease runs out, and its successor may
        // be coming.
        Ok(Err(AttemptError::Refused(error) | AttemptError::Failed(error)))
            if scheme == Scheme::Sss
                && error.kind() == ErrorKind::NoSuccess
                && !error.is_from_peer() =>
        {
            Err(AttemptError::NotYet(error.message().into()))
        }
        Ok(Err(failure)) => Err(failure),
        Err(_) => Err(AttemptError::NotYet("it did not answer".into())),
    }
}

/// Turns a welcomed connection into a link, and joins the bus if the group has one.
async fn establish_link(
    core: &Arc<Core>,
    url: &Url,
    hello: &Hello,
    transport: Transport,
    welcome: Welcome,
) -> Result<()> {
    let id = hello.link;
    let properties = welcome.properties;
    let is_secured = match &transport {
        Transport::Tcp(connection, _) => connection.correctness == properties.correctness,
        Transport::Udp(_) => true,
    };
    if !is_secured || properties.negotiate(hello.properties, url.scheme()) != Ok(properties) {
        return Err(protocol_violation());
    }
    check_url(&welcome.url)?;
    let is_on_munge = matches!(&transport, Transport::Tcp(connection, _) if connection.is_on_munge);
    core.shared.update(|node| {
        if node.is_full() || !node.is_own_url(&hello.url) {
            return Err(Error::incorrect_state(
                "the endpoint got another peer, or closed, while it was connecting",
            ));
        }
        node.properties = node.properties.negotiate(properties, url.scheme())?;
        node.open(Role::Client, None);
        core.attach(url.scheme());
        node.add_link(id, welcome.url, welcome.extension, Role::Client);
        // This endpoint may have begun to serve since it said hello.
        if node.url != hello.url
            && let Some(link) = node.links.get_mut(&id).filter(|link| !link.is_legacy())
        {
            link.send_control(&Control::Renamed(node.url.clone()));
        }
        Ok(())
    })?;
    let shared = core.shared.clone();
    match transport {
        Transport::Tcp(connection, target) => {
            core.spawn_link(tcp::run(shared, id, *connection, Resumption::Dial(target)))
        }
        Transport::Udp(socket) => core.spawn_link(udp::run_client(shared, id, socket)),
    }
    let Some(ticket) = welcome.ticket else {
        return Ok(());
    };

    let mut guard = EndLinkOnDrop(Some((&core.shared, id)));
    Bus::start_for_member(
        &core.bus(),
        &core.shared,
        properties,
        url,
        &ticket,
        is_on_munge,
    )
    .await?;
    guard.0 = None;
    Ok(())
}

/// Ends a link when dropped, unless it is set to `None` first. A member without its bus would block
/// the whole group, so the link must go even if the call is cancelled.
struct EndLinkOnDrop<'a>(Option<(&'a Shared, LinkId)>);

impl Drop for EndLinkOnDrop<'_> {
    fn drop(&mut self) {
        if let Some((shared, id)) = self.0 {
            shared.end_link(id, "it could not join through the event manager");
        }
    }
}
