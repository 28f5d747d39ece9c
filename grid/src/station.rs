//! What the participants of one process share: sockets, mailboxes and key servers.
//!
//! Each is made on the background thread for the first who needs it, and ends with the last.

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
const BIND_BACKOFF: Duration = Duration::from_millis(10);

static PROCESS_WIDE: LazyLock<Station> = LazyLock::new(Station::separate);

/// Listeners, and the memory through which participants reach each other. The default is the process's own.
#[derive(Clone)]
pub struct Station(pub(crate) Arc<SharedResources>);

impl Station {
    /// One that shares nothing with the rest of the process, as if it were another.
    pub fn separate() -> Self {
        Self(Arc::default())
    }

    /// What its listeners have dropped.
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
    /// By account.
    mailboxes: Registry<String, Mailbox>,
    /// By group and interface.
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
                tokio::time::sleep(BIND_BACKOFF).await;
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
        self.listeners.get_or_make(binding, || {
            Listener::start(binding, receive).map_err(|error| {
                let address = binding.address();
                Error::Setup(format!("cannot listen for UDP on {address}: {error}"))
            })
        })
    }

    /// The first to ask for a mailbox logs in, so that a mistake shows at once.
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
            .get_or_make(account, || Mailbox::start(reader))
    }

    /// `None` if the group's keys come from the cluster's secret.
    pub(crate) fn key_server(
        &self,
        client: &Client,
        group: &Group,
        interface: IpAddr,
    ) -> Result<Option<Arc<KeyServer>>> {
        let Some(key) = group.own_key else {
            return Ok(None);
        };
        let start = || KeyServer::start(client, interface, group.id, key);
        self.key_servers
            .get_or_make((group.id, interface), start)
            .map(Some)
    }
}
