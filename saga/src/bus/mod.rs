//! PublishSubscriber on `sss://`, where the event manager matches channels, orders messages and
//! keeps a cache.
//!
//! A small message travels inside an event. A large one first travels on the links as a *parcel*,
//! and is announced in an event only once it has arrived everywhere. So the members deliver in the
//! order of the log, and either all of them deliver a message or none does.
//!
//! `opening` starts a [`Bus`] for each member, and `endpoint` sends through it. The bus owns two
//! tasks, one in `publishing` and one in `subscribing`. Each remembers the node's id, which
//! changes when the node closes, so that it sends and delivers nothing after that.

mod key;
mod publishing;
mod subscribing;
mod topic;

use std::sync::Arc;

use sss_wire::wire::MUNGE;
use sss_wire::{Client, Component, Since};
use tokio::sync::{OnceCell, mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use self::key::GroupKey;
use self::publishing::{Job, Publishing};
use self::subscribing::{Command, Subscribing};
use self::topic::{Topic, end_of_log};
use crate::node::Outgoing;
use crate::protocol::Ticket;
use crate::shared::{Shared, closed};
use crate::transport::wire_for;
use crate::url::{Url, component};
use crate::{Correctness, Error, Properties, Result, Topology};

/// The limit on the data, and on the attributes, of a message inside an event. It is low because
/// the whole cluster shares the cache.
const MAX_INLINE_BYTES: usize = 4 << 10;
const MAX_QUEUED_JOBS: usize = 256;
const MAX_QUEUED_COMMANDS: usize = 8;
/// The name of each member's event stream.
const STREAM: &str = "messages";

pub(crate) struct Bus {
    shared: Arc<Shared>,
    topic: Arc<Topic>,
    client: Client,
    is_lossy: bool,
    jobs: mpsc::Sender<Job>,
    /// Dropping this ends the subscribing task, which then unsubscribes.
    commands: mpsc::Sender<Command>,
    _publishing: AbortOnDropHandle<()>,
}

impl Bus {
    /// Starts a server's bus with a new key, if its group needs one and has none yet.
    pub(crate) async fn start_for_server(
        cell: &OnceCell<Self>,
        shared: &Arc<Shared>,
        properties: Properties,
        url: &Url,
    ) -> Result<()> {
        // Until the first peer has settled the properties, nothing is sent and the key's use is not
        // known.
        let is_settled = properties.negotiate(properties, url.scheme()) == Ok(properties);
        let Url::Named { name, .. } = url else {
            return Ok(());
        };
        if properties.topology != Topology::PublishSubscriber || !is_settled {
            return Ok(());
        }
        let start = async || {
            let wire = wire_for(
                url.scheme(),
                properties.correctness,
                &shared.settings.session,
            )?;
            let group_key =
                new_group_key(rand::random(), properties, wire.as_deref() == Some(MUNGE));
            Self::start(shared, properties, name, group_key, Since::Now).await
        };
        let bus = cell.get_or_try_init(start).await?;
        // The server may have joined channels while it had no bus.
        let joined = shared.node().group.joined.clone();
        for channel in joined {
            bus.join_channel(channel).await?;
        }
        Ok(())
    }

    /// Starts a member's bus.
    pub(crate) async fn start_for_member(
        cell: &OnceCell<Self>,
        shared: &Arc<Shared>,
        properties: Properties,
        url: &Url,
        ticket: &Ticket,
        is_on_munge: bool,
    ) -> Result<()> {
        let Url::Named { name, .. } = url else {
            return Err(Error::new(
                crate::ErrorKind::IncorrectUrl,
                "this group runs through the event manager; connect to its sss:// name",
            ));
        };
        let since = Since::Cursor(ticket.cursor.parse()?);
        let group_key = new_group_key(ticket.key, properties, is_on_munge);
        cell.get_or_try_init(|| Self::start(shared, properties, name, group_key, since))
            .await
            .map(drop)
    }

    /// Makes the ticket for a new member. Call this before the member is admitted, so that the
    /// member misses no announcement.
    pub(crate) async fn ticket(&self) -> Result<Ticket> {
        Ok(Ticket {
            key: self.topic.group_key.secret,
            cursor: end_of_log(&self.client).await?.to_string(),
        })
    }

    /// Sends a message. A small one is only queued when this returns. A large or addressed one is
    /// already on the links.
    pub(crate) async fn send(&self, outgoing: Outgoing) -> Result<()> {
        let attribute_bytes = outgoing
            .attributes
            .iter()
            .map(|(name, value)| name.len() + value.len() + 2)
            .sum::<usize>();
        if outgoing.receiver.is_some()
            || outgoing.payload.len() > MAX_INLINE_BYTES
            || attribute_bytes > MAX_INLINE_BYTES
        {
            return call(&self.jobs, |done| Job::OnLinks(outgoing, done)).await;
        }
        if self.is_lossy && self.jobs.capacity() == 0 {
            tokio::task::yield_now().await;
        }
        let permit = match self.jobs.try_reserve() {
            Ok(permit) => permit,
            Err(_) if self.is_lossy => return Ok(()),
            Err(_) => self.jobs.reserve().await.map_err(|_| closed())?,
        };
        let mut node = self.shared.node();
        node.check_open()?;
        node.group.unpublished += 1;
        permit.send(Job::InEvent(outgoing));
        Ok(())
    }

    /// Waits until every member has had the events that were sent.
    pub(crate) async fn flush(&self) -> Result<()> {
        call(&self.jobs, Job::Flush).await
    }

    pub(crate) async fn join_channel(&self, channel: Arc<str>) -> Result<()> {
        call(&self.commands, |done| Command::Join(channel, done)).await
    }

    pub(crate) async fn leave_channel(&self, channel: Arc<str>) -> Result<()> {
        call(&self.commands, |done| Command::Leave(channel, done)).await
    }

    /// Unsubscribes and deregisters.
    pub(crate) async fn close(&self) {
        if self.commands.send(Command::Close).await.is_ok() {
            self.commands.closed().await;
        }
    }

    async fn start(
        shared: &Arc<Shared>,
        properties: Properties,
        name: &str,
        group_key: GroupKey,
        since: Since,
    ) -> Result<Self> {
        let client = shared.settings.session.client()?.clone();
        let id = shared.node().id;
        let topic = Arc::new(Topic {
            component: component(name),
            group: group_key.group_name(),
            group_key,
        });
        let member = Component::builder(format!("{}#{id:016x}", topic.component))
            .client(&client)
            .ttl(shared.settings.link_timeout)
            .start()
            .await?;
        let events = member.subscribe(STREAM, &[topic.filter("")], since).await?;

        let (jobs, waiting_jobs) = mpsc::channel(MAX_QUEUED_JOBS);
        let (commands, waiting_commands) = mpsc::channel(MAX_QUEUED_COMMANDS);
        let publishing = Publishing::new(shared.clone(), topic.clone(), &member, properties);
        let replay_until = match since {
            Since::Cursor(cursor) if shared.settings.replays => Some(cursor),
            _ => None,
        };
        let subscribing =
            Subscribing::new(shared.clone(), topic.clone(), member, events, properties);
        tokio::spawn(subscribing.run(replay_until, waiting_commands));
        let publishing = AbortOnDropHandle::new(tokio::spawn(publishing.run(waiting_jobs)));
        Ok(Self {
            shared: shared.clone(),
            topic,
            client,
            is_lossy: properties.is_lossy(),
            jobs,
            commands,
            _publishing: publishing,
        })
    }
}

/// Sends a request to one of the two tasks, and waits for its outcome.
async fn call<T>(
    task: &mpsc::Sender<T>,
    request: impl FnOnce(oneshot::Sender<Result<()>>) -> T,
) -> Result<()> {
    let (done, outcome) = oneshot::channel();
    task.send(request(done)).await.map_err(|_| closed())?;
    outcome.await.map_err(|_| closed())?
}

/// A group on `munge` is always encrypted, since it belongs to one user while every user may read
/// events.
fn new_group_key(secret: [u8; 32], properties: Properties, is_on_munge: bool) -> GroupKey {
    if is_on_munge || properties.correctness == Correctness::Encrypted {
        GroupKey::encrypting(secret)
    } else {
        GroupKey::authenticating(secret)
    }
}
