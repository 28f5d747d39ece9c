//! Serving under an `sss://` name, which may still belong to a server that has died.

use std::sync::Arc;
use std::time::Duration;

use sss_net::Retry;
use sss_wire::Holding;
use sss_wire::advertise::{Advertised, Advertiser, LocalService};
use sss_wire::wire::MUNGE;
use sss_wire::{Client, Lease, Location, LocationField, RefusalKind};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::accept_tcp::accept_on;
use crate::core::{Core, Listener};
use crate::protocol::Handshake;
use crate::shared::Settings;
use crate::transport::connection::{Connection, Target, wire_for};
use crate::url::{Scheme, Url, component};
use crate::{Correctness, Error, Properties, Result, Session, Topology};

/// The protocol with which an endpoint is registered in the directory.
pub(super) const PROTOCOL: &str = "saga";
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How long the holder of a name has to show that it is alive.
const LIVENESS_TIMEOUT: Duration = Duration::from_secs(1);
/// How long after the end of a lease the directory may take to remove its location.
const MAX_EXPIRY_DELAY: Duration = Duration::from_secs(2);

/// How to deal with a name that another server holds.
pub(super) struct NameConflict {
    /// Whether to wait for the lease of a holder that does not answer to run out.
    pub(super) may_wait: bool,
    /// The latest refusal, which a caller whose time runs out can report.
    pub(super) refusal: Option<Error>,
}

/// Listens on a free port, and registers that under `name`.
pub(super) async fn register(
    core: &Arc<Core>,
    properties: Properties,
    name: &str,
    id: u64,
    conflict: &mut NameConflict,
) -> Result<(Listener, Lease)> {
    let session = &core.shared.settings.session;
    let mut refused_at = None;
    loop {
        let refusal = match register_once(core, properties, name, id).await? {
            Err(refusal) if conflict.may_wait => refusal,
            outcome => return outcome,
        };
        conflict.refusal = Some(refusal.clone());
        let waited = refused_at.get_or_insert_with(Instant::now).elapsed();
        // A holder that is marked down is not found. Assume that its lease is as long as ours.
        let holder = session.client()?.find(&component(name)).await?.pop();
        let ttl = holder
            .as_ref()
            .map_or(Some(core.shared.settings.link_timeout), Location::ttl);
        // A location that outlasts its lease is being renewed.
        if ttl.is_none_or(|ttl| waited > ttl + MAX_EXPIRY_DELAY) {
            return Err(refusal);
        }
        if let Some(holder) = holder
            && is_alive(&Target::at(&holder), session).await
        {
            return Err(refusal);
        }
        sleep(RETRY_INTERVAL).await;
    }
}

/// Whether an endpoint answers at `target`. It is asked to resume a link that does not exist, which
/// has no effect on it.
async fn is_alive(target: &Target, session: &Session) -> bool {
    let exchange = async {
        let socket = target.dial(session).await?;
        let mut connection = Connection::connect(socket, target, Correctness::Any, session).await?;
        connection
            .send(&Handshake::Resume {
                link: rand::random(),
                received: 0,
            })
            .await?;
        connection.receive().await
    };
    matches!(timeout(LIVENESS_TIMEOUT, exchange).await, Ok(Ok(_)))
}

/// Makes one attempt to register. The inner error means that the name is taken.
async fn register_once(
    core: &Arc<Core>,
    properties: Properties,
    name: &str,
    id: u64,
) -> Result<Result<(Listener, Lease), Error>> {
    let Settings {
        session,
        link_timeout,
        ..
    } = &core.shared.settings;
    let ttl = *link_timeout;
    let client = session.client()?.with_patience(ttl);
    let wire = wire_for(Scheme::Sss, properties.correctness, session)?;
    // The registration may travel on another wire, where the directory would record no user.
    let user = match wire.as_deref() {
        Some(MUNGE) => Some(own_uid(&client, ttl).await?.to_string()),
        _ => None,
    };
    // With `Any`, the first peer may still ask for TLS, which checks a name.
    let may_use_tls = properties.correctness == Correctness::Any && session.credentials().is_ok();
    let wire = if may_use_tls {
        "ssl"
    } else {
        wire.as_deref().unwrap_or_default()
    };
    let advertiser = Advertiser::new(client.wires(), wire);

    let is_shared = properties.topology == Topology::PeerToPeer;
    let url = Url::Named {
        name: name.into(),
        id: is_shared.then(|| format!("{id:016x}")),
    };
    let component = component(name);
    let meta = url.to_string();
    let (current_socket, sockets) = watch::channel(None);
    // This runs again whenever the machine's address changes, and then replaces the socket.
    let describe = move |choice: &Advertised| {
        let failed =
            |error| sss_wire::Error::Local(format!("cannot serve on {}: {error}", choice.listen));
        let socket = sss_net::listen((choice.listen, 0).into()).map_err(failed)?;
        let port = socket.local_addr().map_err(failed)?.port();
        drop(current_socket.send(Some(Arc::new(socket))));
        let mut location = Location::new(&component, &choice.host, port, PROTOCOL)?;
        if let Some(uid) = &user {
            location = location.with(LocationField::User, uid)?;
        }
        Ok(location.with(LocationField::Meta, &meta)?.with_ttl(ttl)?)
    };
    let lease = client
        .hold_local(
            LocalService::new(advertiser, describe),
            Holding::of(!is_shared),
        )
        .await;
    match lease {
        Ok(lease) => Ok(Ok((accept_on(sockets, core, properties, url), lease))),
        Err(error) if error.refusal_kind() == Some(&RefusalKind::Conflict) => Ok(Err(
            Error::incorrect_state(format!("sss://{name} has its one server: {error}")),
        )),
        Err(error) => Err(error.into()),
    }
}

async fn own_uid(client: &Client, timeout: Duration) -> Result<u32> {
    let munge = client.wires().munge()?;
    let mut retry = Retry::within(timeout);
    loop {
        match munge.own_uid().await {
            Err(error) if error.is_transient() => retry.pause_or(error).await?,
            outcome => return Ok(outcome?),
        }
    }
}
