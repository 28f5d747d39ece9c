//! What the participants of one process share: sockets, mailboxes and key servers.
//!
//! Each resource is created on the background thread for the first participant that needs it, and
//! is closed when the last one drops it.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use sss_wire::Client;

use crate::background;
use crate::error::{Error, Result};
use crate::group::Group;
use crate::key_exchange::KeyServer;
use crate::mail::{Mail, Mailbox, MailboxReader};
use crate::message::Transport;
use crate::registry::Registry;
use crate::router::{Dropped, Router};
use crate::udp::{Binding, Listener};

const MAX_BIND_RETRIES: usize = 20;
const BIND_RETRY_INTERVAL: Duration = Duration::from_millis(10);

static PROCESS_WIDE: LazyLock<Station> = LazyLock::new(Station::separate);

/// The listeners and the memory that a set of participants share.
///
/// The default is one station for the whole process. Participants of the same station reach each
/// other through memory.
#[derive(Clone)]
pub struct Station(pub(crate) Arc<SharedResources>);

impl Station {
    /// Creates a station that shares nothing with the rest of the process, as if it were another
    /// process.
    pub fn separate() -> Self {
        Self(Arc::default())
    }

    /// Counts the datagrams and mails that this station has dropped.
    pub fn dropped(&self) -> Dropped {
        *self.0.router.dropped.lock()
    }
}

impl Default for Station {
    fn default() -> Self {
        PROCESS_WIDE.clone()
    }
}

impl std::fmt::Debug for Station {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Station")
            .field("dropped", &self.dropped())
            .finish_non_exhaustive()
    }
}

#[derive(Default)]
pub(crate) struct SharedResources {
    pub(crate) router: Arc<Router>,
    listeners: Registry<Binding, Listener>,
    /// The key is [`Mail::account`].
    mailboxes: Registry<String, Mailbox>,
    /// The key is the group's id and the interface.
    key_servers: Registry<(u64, IpAddr), KeyServer>,
}

impl SharedResources {
    pub(crate) async fn listener(self: &Arc<Self>, binding: Binding) -> Result<Arc<Listener>> {
        let shared = self.clone();
        background::run(async move {
            // A listener that was just dropped keeps its port until this thread has ended its task.
            for _ in 0..MAX_BIND_RETRIES {
                if let Ok(listener) = shared.try_listener(binding) {
                    return Ok(listener);
                }
                tokio::time::sleep(BIND_RETRY_INTERVAL).await;
            }
            shared.try_listener(binding)
        })
        .await
    }

    fn try_listener(&self, binding: Binding) -> Result<Arc<Listener>> {
        let transport = match binding {
            Binding::Unicast { .. } => Transport::Udp,
            Binding::Multicast { .. } => Transport::Multicast,
        };
        let router = self.router.clone();
        let receive = move |datagram: &[u8]| router.route_datagram(datagram, transport);
        self.listeners.get_or_create(binding, || {
            Listener::start(binding, receive).map_err(|error| {
                let address = binding.address();
                Error::Setup(format!("cannot listen for UDP on {address}: {error}"))
            })
        })
    }

    /// Returns the account's mailbox. Opening one logs in once, so that a wrong setting shows at
    /// once.
    pub(crate) async fn mailbox(&self, mail: &Mail) -> Result<Arc<Mailbox>> {
        let account = mail.account();
        match self.mailboxes.get(&account) {
            Some(mailbox) if mailbox.is_refused() => self.mailboxes.remove(&account),
            Some(mailbox) => return Ok(mailbox),
            None => {}
        }
        let reader = MailboxReader::new(mail, self.router.clone())?;
        reader.check_login().await?;
        self.mailboxes
            .get_or_create(account, || Mailbox::start(reader))
    }

    /// Returns the group's key server, or `None` if its keys are derived from the cluster's secret.
    pub(crate) fn key_server(
        &self,
        client: &Client,
        group: &Group,
        interface: IpAddr,
    ) -> Result<Option<Arc<KeyServer>>> {
        let Some(key) = group.exchanged_key else {
            return Ok(None);
        };
        let start = || KeyServer::start(client, interface, group.id, key);
        self.key_servers
            .get_or_create((group.id, interface), start)
            .map(Some)
    }
}
