//! Connecting to an endpoint, and for `sss://` finding it first.

use std::sync::Arc;
use std::time::Duration;

use sss_net::Backoff;
use tokio::time::{sleep, timeout};

use super::name::PROTOCOL;
use crate::bus::Bus;
use crate::core::Core;
use crate::node::Role;
use crate::protocol::{Control, Extension, Greeting, Hello, LinkId, Welcome, check_url};
use crate::shared::Shared;
use crate::timeout::GRACE_TIME;
use crate::transport::pipe::{HANDSHAKE_TIME, Pipe, Target, out_of_turn};
use crate::transport::stream::{self, Resumption};
use crate::transport::udp;
use crate::url::{Scheme, Url, component};
use crate::{Error, ErrorKind, Result, Timeout};

const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// A connection that the server has welcomed.
enum Carrier {
    Tcp(Box<Pipe>, Target),
    Udp(tokio::net::UdpSocket),
}

/// Why an attempt gave no link.
enum Miss {
    /// Another attempt may.
    NotYet(String),
    /// The same, where nothing listens at the address. If that lasts, it is no mere timeout.
    Refused(Error),
    Failed(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Miss {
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

pub(crate) async fn connect(core: &Arc<Core>, url: &Url, time: Timeout) -> Result<()> {
    check_state(core, url)?;
    // With no time to wait there is still one attempt.
    let limit = if time == Timeout::Now {
        HANDSHAKE_TIME.into()
    } else {
        time
    };
    let deadline = limit.deadline();
    let mut miss = Miss::NotYet("it did not answer".into());
    let attempts = async {
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        loop {
            let hello = hello(&core.shared);
            match attempt(core, url, &hello).await {
                Ok((carrier, welcome)) => return Some((hello, carrier, welcome)),
                Err(latest) => miss = latest,
            }
            if time == Timeout::Now || matches!(miss, Miss::Failed(_)) {
                return None;
            }
            sleep(backoff.pause()).await;
        }
    };
    let welcomed = limit.limit(attempts).await.flatten();
    let (hello, carrier, welcome) = welcomed.ok_or_else(|| miss.into_error(url))?;
    let time_left = Timeout::until(deadline).at_least(GRACE_TIME);
    let adopted = time_left
        .limit(adopt(core, url, &hello, carrier, welcome))
        .await;
    let late = || Miss::NotYet("the event manager does not answer".into()).into_error(url);
    adopted.ok_or_else(late)?
}

fn hello(shared: &Shared) -> Hello {
    let node = shared.node();
    Hello {
        link: rand::random(),
        url: node.future_identity(),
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

async fn attempt(core: &Core, url: &Url, hello: &Hello) -> Result<(Carrier, Welcome), Miss> {
    let (name, id) = match url {
        Url::Socket { scheme, host, port } => {
            return greet(
                core,
                Target {
                    scheme: *scheme,
                    host: host.clone(),
                    port: *port,
                    user: None,
                },
                hello,
            )
            .await;
        }
        Url::Named { name, id } => (name, id),
    };
    let locations = core
        .shared
        .settings
        .session
        .client()?
        .find(&component(name))
        .await
        .map_err(|error| match error.is_transient() {
            true => Miss::NotYet(error.to_string()),
            false => Miss::Failed(error.into()),
        })?;
    let wanted = url.to_string();
    let listener = core.attachments.lock().listener.clone();
    let own_url = listener.map(|listener| listener.url.to_string());
    let is_wanted = |url: &str| match id {
        Some(_) => url == wanted,
        None => own_url.as_deref() != Some(url) && core.shared.node().link_to(url).is_none(),
    };
    let mut miss = Miss::NotYet("nobody else serves that name".into());
    for location in &locations {
        let is_candidate =
            || location.protocol() == PROTOCOL && location.meta().is_some_and(is_wanted);
        if !is_candidate() {
            continue;
        }
        match greet(core, Target::at(location), hello).await {
            Ok(welcomed) => return Ok(welcomed),
            // That peer has connected to this one meanwhile.
            Err(_) if !is_candidate() => {}
            Err(other) => miss = other,
        }
    }
    Err(miss)
}

async fn greet(core: &Core, target: Target, hello: &Hello) -> Result<(Carrier, Welcome), Miss> {
    let settings = &core.shared.settings;
    let session = &settings.session;
    let scheme = target.scheme;
    // A name that does not resolve yet is a passing fault, as it is at boot.
    if let Err(error) = session.resolve(&target.host, target.port).await {
        sss_net::warn_throttled!("cannot connect yet: {}", error.message());
        return Err(Miss::NotYet(error.message().into()));
    }
    let exchange = async {
        if scheme == Scheme::Udp {
            let greeted = udp::greet(&target, hello, session).await;
            let (socket, answer) = greeted.map_err(Miss::Refused)?;
            return Ok((Carrier::Udp(socket), answer));
        }
        let socket = target.dial(session).await.map_err(Miss::Refused)?;
        let mut pipe =
            Pipe::connect(socket, &target, hello.properties.correctness, session).await?;
        pipe.say(&Greeting::Hello(hello.clone())).await?;
        let answer = pipe.hear().await?;
        Ok((Carrier::Tcp(pipe.into(), target), answer))
    };
    // The server's callbacks and daemons take part in its answer, so it gets longer than a handshake alone.
    match timeout(HANDSHAKE_TIME + settings.link_timeout, exchange).await {
        Ok(Ok((carrier, Greeting::Welcome(welcome)))) => Ok((carrier, welcome)),
        Ok(Ok((_, Greeting::Later))) => Err(Miss::NotYet("it is not accepting just now".into())),
        Ok(Ok((_, Greeting::Declined(error)))) => Err(error.told_by("it").into()),
        Ok(Ok(_)) => Err(out_of_turn().into()),
        // The location of a server that died stays until its lease runs out, and its successor may be coming.
        Ok(Err(Miss::Refused(error) | Miss::Failed(error)))
            if scheme == Scheme::Sss
                && error.kind() == ErrorKind::NoSuccess
                && !error.is_from_peer() =>
        {
            Err(Miss::NotYet(error.message().into()))
        }
        Ok(Err(miss)) => Err(miss),
        Err(_) => Err(Miss::NotYet("it did not answer".into())),
    }
}

/// Makes a welcomed connection a link.
async fn adopt(
    core: &Arc<Core>,
    url: &Url,
    hello: &Hello,
    carrier: Carrier,
    welcome: Welcome,
) -> Result<()> {
    let id = hello.link;
    let properties = welcome.properties;
    let is_secured =
        !matches!(&carrier, Carrier::Tcp(pipe, _) if pipe.correctness != properties.correctness);
    if !is_secured || properties.negotiate(hello.properties, url.scheme()) != Ok(properties) {
        return Err(out_of_turn());
    }
    check_url(&welcome.url)?;
    let is_on_munge = matches!(&carrier, Carrier::Tcp(pipe, _) if pipe.is_on_munge);
    core.shared.update(|node| {
        if node.is_full() || !node.is_called(&hello.url) {
            return Err(Error::incorrect_state(
                "the endpoint got another peer, or closed, while it was connecting",
            ));
        }
        node.properties = node.properties.negotiate(properties, url.scheme())?;
        node.open(Role::Client, None);
        core.attach(url.scheme());
        node.add_link(id, welcome.url, welcome.extension, false);
        // It has begun to serve since it said hello.
        if node.identity != hello.url
            && let Some(link) = node.links.get_mut(&id).filter(|link| !link.is_legacy())
        {
            link.tell(&Control::Renamed(node.identity.clone()));
        }
        Ok(())
    })?;
    let shared = core.shared.clone();
    match carrier {
        Carrier::Tcp(pipe, target) => {
            core.spawn_link(stream::run(shared, id, *pipe, Resumption::Dial(target)))
        }
        Carrier::Udp(socket) => core.spawn_link(udp::run_client(shared, id, socket)),
    }
    let Some(ticket) = welcome.ticket else {
        return Ok(());
    };

    // A link with no way to the event manager would hold up the whole group, also if this call is cancelled.
    let mut unfinished = Unfinished(Some((&core.shared, id)));
    Bus::join(
        &core.bus(),
        &core.shared,
        properties,
        url,
        &ticket,
        is_on_munge,
    )
    .await?;
    unfinished.0 = None;
    Ok(())
}

struct Unfinished<'a>(Option<(&'a Shared, LinkId)>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        if let Some((shared, id)) = self.0 {
            shared.end_link(id, "it could not join through the event manager");
        }
    }
}
