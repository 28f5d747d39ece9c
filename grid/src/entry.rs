//! Getting through the door with the communicator's key.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_wire::Client;
use sss_wire::internal::{Backoff, MUNGE};

use crate::door::{Door, LONGEST_WAIT};
use crate::handover::{Key, fetch_key};
use crate::packet::Keys;
use crate::station::Group;
use crate::{Error, Result, Station};

const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A newcomer who holds the door's lock, and has the key.
pub(crate) struct Entry {
    pub(crate) door: Door,
    pub(crate) group: Arc<Group>,
    /// On `munge`, the user whom the communicator belongs to.
    pub(crate) user: Option<u32>,
}

/// Why a newcomer has no key.
enum Setback {
    /// The participants may have crashed. Once their leases have run out, it starts anew.
    NoAnswer(Error),
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Setback {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl Entry {
    pub(crate) async fn gain(client: &Client, component: &str, station: &Station) -> Result<Self> {
        let (started, mut backoff) = (Instant::now(), Backoff::up_to(LONGEST_PAUSE));
        loop {
            let door = Door::open(client, component).await?;
            let setback = match group_behind(&door, client, station).await {
                Ok((group, user)) => return Ok(Self { door, group, user }),
                Err(setback) => setback,
            };
            door.close().await;
            match setback {
                Setback::Failed(error) => return Err(error),
                Setback::NoAnswer(error) if started.elapsed() > LONGEST_WAIT => {
                    return Err(Error::Setup(format!(
                        "cannot get the key from the other participants: {error}"
                    )));
                }
                Setback::NoAnswer(_) => tokio::time::sleep(backoff.pause()).await,
            }
        }
    }
}

/// The first participant decides where the key comes from, and the others follow.
async fn group_behind(
    door: &Door,
    client: &Client,
    station: &Station,
) -> Result<(Arc<Group>, Option<u32>), Setback> {
    let (id, groups) = (door.group, &station.0.groups);
    let is_on_munge = match door.others.is_empty() {
        true => client
            .wires()
            .default_wire()
            .is_ok_and(|wire| wire == MUNGE),
        false => !door.key_servers.is_empty(),
    };
    if !is_on_munge {
        let config = client.wires().config();
        let from_secret = || Ok(Group::new(id, Keys::load(&config, id)?, None));
        return Ok((groups.share(id, from_secret)?, None));
    }
    let uid = client.wires().munge()?.own_uid().await?;
    let own = door
        .key_servers
        .iter()
        .filter(|(_, user)| *user == Some(uid));
    let servers: Vec<_> = own.map(|(server, _)| *server).collect();
    let key: Key = if door.others.is_empty() {
        rand::random()
    } else if servers.is_empty() {
        let problem = "this communicator belongs to another user; choose another name";
        return Err(Error::Setup(problem.into()).into());
    } else if let Some(key) = groups.get(&id).and_then(|group| group.own_key) {
        key
    } else {
        let fetched = fetch_key(client, &servers, id, uid).await;
        fetched.map_err(Setback::NoAnswer)?
    };
    let from_key = || Ok(Group::new(id, Keys::new([&key[..]], id), Some(key)));
    Ok((groups.share(id, from_key)?, Some(uid)))
}
