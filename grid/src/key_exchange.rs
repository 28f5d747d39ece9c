//! The key of a communicator on `munge`, where users have no secret to derive a key from.
//!
//! The first participant draws a random key. Each participant then listens on `munge`, and hands
//! the key to newcomers that run as the same user. The key is never in the directory, which
//! everyone may read.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::future::select_ok;
use rand::seq::IndexedRandom;
use sss_wire::server::{Listener, Server};
use sss_wire::wire::{Connection, MUNGE};
use sss_wire::{Client, Location, LocationField, Refusal, RefusalKind, Reply, Request};
use tokio::time::timeout;

use crate::background;
use crate::error::{Error, Result};

/// Some of the listed participants may have crashed, so a newcomer asks several at once.
const MAX_SERVERS_ASKED: usize = 3;
/// This is short because the newcomer holds the join lock while it waits.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const COMPONENT: &str = "grid";

pub(crate) type Key = [u8; 32];

/// Hands out one communicator's key until it is dropped.
pub(crate) struct KeyServer {
    pub(crate) port: u16,
    _server: Server,
}

impl KeyServer {
    pub(crate) fn start(client: &Client, address: IpAddr, group: u64, key: Key) -> Result<Self> {
        // A newcomer needs its answer even while this participant computes.
        let _context = background::runtime()?.enter();
        let listener = Listener::bind(client.wires(), MUNGE, (address, 0).into(), &[COMPONENT])?;
        let port = listener.address().port();
        let answer = move |request: Request| async move {
            let is_own_user = request
                .identity()
                .is_some_and(|caller| !caller.is_other_user());
            if is_own_user && request.body() == request_for(group).as_bytes() {
                return Reply::from(key.to_vec());
            }
            let problem = "this is another user's communicator, or another of this name";
            Refusal::new(RefusalKind::Forbidden, problem).into()
        };
        Ok(Self {
            port,
            _server: Server::start([listener], answer),
        })
    }
}

/// Gets the key of `group` from any of `servers` that runs as `uid`. `servers` must not be empty.
pub(crate) async fn fetch_key(
    client: &Client,
    servers: &[SocketAddr],
    group: u64,
    uid: u32,
) -> Result<Key> {
    let chosen: Vec<_> = servers
        .sample(&mut rand::rng(), MAX_SERVERS_ASKED)
        .collect();
    let asking = chosen
        .into_iter()
        .map(|server| Box::pin(ask(client, *server, group, uid)));
    match timeout(ANSWER_TIMEOUT, select_ok(asking)).await {
        Ok(answered) => answered.map(|(key, _)| key),
        Err(_) => Err(Error::Setup("none of them answers".into())),
    }
}

async fn ask(client: &Client, server: SocketAddr, group: u64, uid: u32) -> Result<Key> {
    let location = Location::new(COMPONENT, &server.ip().to_string(), server.port(), MUNGE)?
        .with(LocationField::User, &uid.to_string())?;
    let mut connection = Connection::open(client.wires(), &location, ANSWER_TIMEOUT).await?;
    let reply = connection.call(request_for(group).as_bytes()).await;
    let reply = reply.map_err(|error| Error::Setup(format!("{location} failed: {error}")))?;
    Key::try_from(&reply[..]).map_err(|_| Error::Setup(format!("{location} does not have it")))
}

fn request_for(group: u64) -> String {
    format!("<get-key group=\"{group:016x}\"/>")
}
