//! The first step of joining: getting the join lock and the communicator's key together.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_net::Backoff;
use sss_wire::Client;
use sss_wire::wire::MUNGE;

use crate::directory::join_lock::{JOIN_TIMEOUT, JoinLock};
use crate::directory::registration::Registration;
use crate::error::{Error, Result};
use crate::group::Group;
use crate::key_exchange::{Key, fetch_key};
use crate::registry::Registry;

const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// What a newcomer needs before it can register: the join lock, and the group with its key.
pub(crate) struct Admission {
    pub(crate) lock: JoinLock,
    pub(crate) group: Arc<Group>,
    /// On `munge`, the user whom the communicator belongs to.
    pub(crate) user: Option<u32>,
}

/// Why a newcomer could not get the key.
enum KeyError {
    /// No participant handed it out. They may all have crashed, so the newcomer tries again: once
    /// their leases have run out, it starts a new group.
    NoAnswer(Error),
    Fatal(Error),
}

impl<E: Into<Error>> From<E> for KeyError {
    fn from(error: E) -> Self {
        Self::Fatal(error.into())
    }
}

impl Admission {
    /// Takes the lock and gets the key. The lock is released between attempts.
    pub(crate) async fn acquire(
        client: &Client,
        component: &str,
        groups: &Registry<u64, Group>,
    ) -> Result<Self> {
        let started = Instant::now();
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        loop {
            let lock = JoinLock::acquire(client, component).await?;
            let error = match find_group(&lock, client, groups).await {
                Ok((group, user)) => return Ok(Self { lock, group, user }),
                Err(error) => error,
            };
            lock.release().await;
            match error {
                KeyError::Fatal(error) => return Err(error),
                KeyError::NoAnswer(error) if started.elapsed() > JOIN_TIMEOUT => {
                    return Err(Error::Setup(format!(
                        "cannot get the key from the other participants: {error}"
                    )));
                }
                KeyError::NoAnswer(_) => tokio::time::sleep(backoff.pause()).await,
            }
        }
    }
}

/// Returns the group to join and, on `munge`, the user whom it belongs to.
///
/// The first participant's wire decides where the key comes from, and the others follow.
async fn find_group(
    lock: &JoinLock,
    client: &Client,
    groups: &Registry<u64, Group>,
) -> Result<(Arc<Group>, Option<u32>), KeyError> {
    let id = lock.group;
    let is_first = lock.others.is_empty();
    let is_on_munge = if is_first {
        client
            .wires()
            .default_wire()
            .is_ok_and(|wire| wire == MUNGE)
    } else {
        lock.others.iter().any(|other| other.key_port.is_some())
    };
    if !is_on_munge {
        let from_secret = || Group::from_secret(id, &client.wires().config());
        return Ok((groups.get_or_create(id, from_secret)?, None));
    }

    let uid = client.wires().munge()?.own_uid().await?;
    let servers: Vec<_> = lock
        .others
        .iter()
        .filter(|other| other.user == Some(uid))
        .filter_map(Registration::key_server)
        .collect();
    let key: Key = if is_first {
        rand::random()
    } else if servers.is_empty() {
        let problem = "this communicator belongs to another user; choose another name";
        return Err(Error::Setup(problem.into()).into());
    } else if let Some(key) = groups.get(&id).and_then(|group| group.exchanged_key) {
        // Another member in this process has the key already.
        key
    } else {
        fetch_key(client, &servers, id, uid)
            .await
            .map_err(KeyError::NoAnswer)?
    };
    let group = groups.get_or_create(id, || Ok(Group::from_key(id, key)))?;
    Ok((group, Some(uid)))
}
