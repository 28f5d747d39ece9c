//! Connecting to an endpoint, and for `sss://` finding it first.

use std::sync::Arc;
use std::time::Duration;

use sss_wire::internal::Backoff;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::listener::PROTOCOL;
use super::pipe::{Pipe, Target, out_of_turn};
use super::stream::{self, Mending};
use super::{HANDSHAKE_TIME, resolve, udp};
use crate::bus::Bus;
use crate::core::Core;
use crate::node::Role;
use crate::protocol::{Greeting, Hello, LinkId, Welcome, check_url};
use crate::url::{Scheme, Url, component};
use crate::{Error, ErrorKind, Result, Timeout};

const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A connection that the server has welcomed.
enum Carrier {
    Tcp(Box<Pipe>, Target),
    Udp(tokio::net::UdpSocket),
}

/// Why an attempt gave no link.
enum Miss {
    /// Another attempt may.
    NotYet(String),
    Failed(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(crate) async fn connect(core: &Arc<Core>, url: &Url, time: Timeout) -> Result<()> {
    let deadline = time.deadline();
    check_state(core, url)?;
    let (mut backoff, mut reason) = (
        Backoff::up_to(LONGEST_PAUSE),
        "it did not answer".to_owned(),
    );
    let attempts = async {
        loop {
            let hello = {
                let node = core.node();
                Hello {
                    link: rand::random(),
                    url: node.future_identity(),
                    properties: node.properties,
                }
            };
            match attempt(core, url, &hello).await {
                Ok((carrier, welcome)) => return Some(Ok((hello, carrier, welcome))),
                Err(Miss::Failed(error)) => {
                    return Some(Err(Error::new(
                        error.kind(),
                        format!("cannot connect to {url}: {}", error.message()),
                    )));
                }
                Err(Miss::NotYet(why)) => reason = why,
            }
            if time == Timeout::Now {
                return None;
            }
            sleep(backoff.pause()).await;
        }
    };
    // With no time to wait there is still one attempt.
    let connected = match deadline.map(|deadline| {
        if time == Timeout::Now {
            Instant::now() + HANDSHAKE_TIME
        } else {
            deadline
        }
    }) {
        Some(deadline) => timeout_at(deadline, attempts).await.ok().flatten(),
        None => attempts.await,
    };
    let late = || {
        Err(Error::new(
            ErrorKind::Timeout,
            format!("cannot connect to {url} in time: {reason}"),
        ))
    };
    let (hello, carrier, welcome) = connected.unwrap_or_else(late)?;
    adopt(core, url, &hello, carrier, welcome).await
}

fn check_state(core: &Core, url: &Url) -> Result<()> {
    let node = core.node();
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
        _ if core.attachments.lock().url.as_ref().is_some_and(|other| {
            (other.scheme() == Scheme::Udp) != (url.scheme() == Scheme::Udp)
        }) =>
        {
            return Err(Error::new(
                ErrorKind::IncorrectUrl,
                "one endpoint cannot mix udp:// with other back ends",
            ));
        }
        _ => return Ok(()),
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
        .settings
        .session
        .client()?
        .find(&component(name))
        .await
        .map_err(|error| match error.is_transient() {
            true => Miss::NotYet(error.to_string()),
            false => Miss::Failed(error.into()),
        })?;
    let (known, wanted) = (core.node().receivers(), url.to_string());
    let is_wanted = |own: &str| {
        if id.is_some() {
            own == wanted
        } else {
            *own != *hello.url && !known.iter().any(|peer| peer == own)
        }
    };
    let mut miss = Miss::NotYet("nobody else serves that name".into());
    for location in locations.iter().filter(|location| {
        location.protocol() == PROTOCOL && location.meta().is_some_and(is_wanted)
    }) {
        match greet(
            core,
            Target {
                scheme: Scheme::Sss,
                host: location.host().into(),
                port: location.port(),
                user: location.user(),
            },
            hello,
        )
        .await
        {
            Ok(welcomed) => return Ok(welcomed),
            Err(other) => miss = other,
        }
    }
    Err(miss)
}

async fn greet(core: &Core, target: Target, hello: &Hello) -> Result<(Carrier, Welcome), Miss> {
    let scheme = target.scheme;
    // A name that does not resolve yet is a passing fault, as it is at boot.
    if let Err(error) = resolve(&core.settings.session, &target.host, target.port).await {
        sss_wire::warn_throttled!("cannot connect yet: {}", error.message());
        return Err(Miss::NotYet(error.message().into()));
    }
    let exchange = async {
        if scheme == Scheme::Udp {
            return udp::greet(&target, hello, &core.settings.session)
                .await
                .map(|(socket, answer)| (Carrier::Udp(socket), answer));
        }
        let mut pipe = Pipe::connect(
            &target,
            hello.properties.correctness,
            &core.settings.session,
        )
        .await?;
        pipe.say(&Greeting::Hello(hello.clone())).await?;
        pipe.hear()
            .await
            .map(|answer| (Carrier::Tcp(pipe.into(), target), answer))
    };
    // The server's callbacks and daemons take part in its answer, so it gets longer than a handshake alone.
    match timeout(HANDSHAKE_TIME + core.settings.link_timeout, exchange).await {
        Ok(Ok((carrier, Greeting::Welcome(welcome)))) => Ok((carrier, welcome)),
        Ok(Ok((_, Greeting::Later))) => Err(Miss::NotYet("it is not accepting just now".into())),
        Ok(Ok((_, Greeting::Declined(error)))) => Err(error.told_by("it").into()),
        Ok(Ok(_)) => Err(out_of_turn().into()),
        // The location of a server that died stays until its lease runs out, and its successor may be coming.
        Ok(Err(error))
            if scheme == Scheme::Sss
                && error.kind() == ErrorKind::NoSuccess
                && !error.is_from_peer() =>
        {
            Err(Miss::NotYet(error.message().into()))
        }
        Ok(Err(error)) => Err(error.into()),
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
    let (id, properties): (LinkId, _) = (hello.link, welcome.properties);
    let is_secured =
        !matches!(&carrier, Carrier::Tcp(pipe, _) if pipe.correctness != properties.correctness);
    if !is_secured || properties.negotiate(hello.properties, url.scheme()) != Ok(properties) {
        return Err(out_of_turn());
    }
    check_url(&welcome.url)?;
    let is_on_munge = matches!(&carrier, Carrier::Tcp(pipe, _) if pipe.is_on_munge);
    {
        let attachments = &mut *core.attachments.lock();
        attachments.url.get_or_insert_with(|| url.clone());
        attachments.runtime = Some(tokio::runtime::Handle::current());
    }
    core.update(|node| {
        if node.is_full() || node.future_identity() != hello.url {
            return Err(Error::incorrect_state(
                "the endpoint got another peer, or closed, while it was connecting",
            ));
        }
        node.properties = node.properties.negotiate(properties, url.scheme())?;
        node.open(Role::Client, None);
        node.add_link(id, welcome.url, false);
        Ok(())
    })?;
    match carrier {
        Carrier::Tcp(pipe, target) => {
            core.link_tasks
                .spawn(stream::run(core.clone(), id, *pipe, Mending::Dial(target)))
        }
        Carrier::Udp(socket) => core
            .link_tasks
            .spawn(udp::run_client(core.clone(), id, socket)),
    };
    let Some(ticket) = welcome.ticket else {
        return Ok(());
    };

    // A link with no way to the event manager would hold up the whole group, also if this call is cancelled.
    let mut unfinished = Unfinished(Some((core, id)));
    Bus::join(core, properties, url, &ticket, is_on_munge).await?;
    unfinished.0 = None;
    Ok(())
}

struct Unfinished<'a>(Option<(&'a Core, LinkId)>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.0.inspect(|(core, id)| {
            core.end_link(*id, "it could not join through the event manager")
        });
    }
}
