//! PublishSubscriber on `sss://`, where the event manager matches channels, orders messages and keeps a cache.
//!
//! A small message rides in an event. A large one first travels on the links as a *parcel*, and is announced in an
//! event only once it has arrived everywhere. So all members deliver in the log's order, and all of them or none.

mod publishing;
mod pump;
mod seal;
mod topic;

use std::sync::Arc;

use sss_wire::wire::MUNGE;
use sss_wire::{Client, Component, Since};
use tokio::sync::{OnceCell, mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use self::publishing::{Job, Publishing};
use self::pump::{Order, Pump};
use self::seal::Seal;
use self::topic::{Topic, end_of_log};
use crate::node::Outgoing;
use crate::protocol::Ticket;
use crate::shared::{Shared, closed};
use crate::transport::wire_for;
use crate::url::{Url, component};
use crate::{Correctness, Error, Properties, Result, Topology};

/// The most data and attributes that ride in an event. The cache is shared by the whole cluster.
const RIDING_BYTES: usize = 4 << 10;
const QUEUED_JOBS: usize = 256;
const STREAM: &str = "messages";

pub(crate) struct Bus {
    shared: Arc<Shared>,
    topic: Arc<Topic>,
    client: Client,
    is_lossy: bool,
    jobs: mpsc::Sender<Job>,
    /// Dropping this ends the pump, which then unsubscribes.
    orders: mpsc::Sender<Order>,
    _publishing: AbortOnDropHandle<()>,
}

impl Bus {
    /// Starts a server's bus with a new key, if its group needs one and has none yet.
    pub(crate) async fn found(
        cell: &OnceCell<Self>,
        shared: &Arc<Shared>,
        properties: Properties,
        url: &Url,
    ) -> Result<()> {
        // Until the first peer has settled the properties, nothing is sent and the key's use is not known.
        let is_settled = properties.negotiate(properties, url.scheme()) == Ok(properties);
        if let (Url::Named { name, .. }, Topology::PublishSubscriber, true) =
            (url, properties.topology, is_settled)
        {
            let start = async || {
                let wire = wire_for(
                    url.scheme(),
                    properties.correctness,
                    &shared.settings.session,
                )?;
                let seal = new_seal(rand::random(), properties, wire.as_deref() == Some(MUNGE));
                Self::start(shared, properties, name, seal, Since::Now).await
            };
            let bus = cell.get_or_try_init(start).await?;
            // It may have joined channels while it had no bus.
            let joined = shared.node().group.joined.clone();
            for channel in joined {
                bus.set_joined(channel, true).await?;
            }
        }
        Ok(())
    }

    /// Starts a member's bus.
    pub(crate) async fn join(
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
        let seal = new_seal(ticket.key, properties, is_on_munge);
        cell.get_or_try_init(|| Self::start(shared, properties, name, seal, since))
            .await
            .map(drop)
    }

    /// What a new member needs. It must be made before the member is admitted, so that it misses no announcement.
    pub(crate) async fn ticket(&self) -> Result<Ticket> {
        Ok(Ticket {
            key: self.topic.seal.key,
            cursor: end_of_log(&self.client).await?.to_string(),
        })
    }

    /// Queues a small message. A large or addressed one is on its way when this returns.
    pub(crate) async fn send(&self, outgoing: Outgoing) -> Result<()> {
        let attributes = outgoing
            .attributes
            .iter()
            .map(|(name, value)| name.len() + value.len() + 2)
            .sum::<usize>();
        if outgoing.receiver.is_some()
            || outgoing.payload.len() > RIDING_BYTES
            || attributes > RIDING_BYTES
        {
            return self.run(|done| Job::OnLinks(outgoing, done)).await;
        }
        if self.is_lossy && self.jobs.capacity() == 0 {
            tokio::task::yield_now().await;
        }
        let room = match self.jobs.try_reserve() {
            Ok(room) => room,
            Err(_) if self.is_lossy => return Ok(()),
            Err(_) => self.jobs.reserve().await.map_err(|_| closed())?,
        };
        let mut node = self.shared.node();
        node.check_open()?;
        node.group.unpublished += 1;
        room.send(Job::InEvent(outgoing));
        Ok(())
    }

    /// Waits until every member has had the events that were sent.
    pub(crate) async fn flush(&self) -> Result<()> {
        self.run(Job::Flush).await
    }

    /// Subscribes to a channel, or with `false` ends that.
    pub(crate) async fn set_joined(&self, channel: Arc<str>, is_joined: bool) -> Result<()> {
        let (done, outcome) = oneshot::channel();
        self.orders
            .send(Order::SetJoined(channel, is_joined, done))
            .await
            .map_err(|_| closed())?;
        outcome.await.map_err(|_| closed())?
    }

    /// Unsubscribes and deregisters.
    pub(crate) async fn close(&self) {
        if self.orders.send(Order::Close).await.is_ok() {
            self.orders.closed().await;
        }
    }

    async fn start(
        shared: &Arc<Shared>,
        properties: Properties,
        name: &str,
        seal: Seal,
        since: Since,
    ) -> Result<Self> {
        let client = shared.settings.session.client()?.clone();
        let id = shared.node().id;
        let topic = Arc::new(Topic {
            component: component(name),
            group: seal.group_name(),
            seal,
        });
        let member = Component::builder(format!("{}#{id:016x}", topic.component))
            .client(&client)
            .ttl(shared.settings.link_timeout)
            .start()
            .await?;
        let events = member.subscribe(STREAM, &[topic.filter("")], since).await?;

        let (jobs, waiting_jobs) = mpsc::channel(QUEUED_JOBS);
        let (orders, waiting_orders) = mpsc::channel(8);
        let publishing = Publishing::new(shared.clone(), topic.clone(), &member, properties);
        let replay_until = if let (Since::Cursor(cursor), true) = (since, shared.settings.replays) {
            Some(cursor)
        } else {
            None
        };
        tokio::spawn(
            Pump::new(shared.clone(), topic.clone(), member, events, properties)
                .run(replay_until, waiting_orders),
        );
        let publishing = AbortOnDropHandle::new(tokio::spawn(publishing.run(waiting_jobs)));
        Ok(Self {
            shared: shared.clone(),
            topic,
            client,
            is_lossy: properties.is_lossy(),
            jobs,
            orders,
            _publishing: publishing,
        })
    }

    async fn run(&self, job: impl FnOnce(oneshot::Sender<Result<()>>) -> Job) -> Result<()> {
        let (done, outcome) = oneshot::channel();
        self.jobs.send(job(done)).await.map_err(|_| closed())?;
        outcome.await.map_err(|_| closed())?
    }
}

/// On `munge` every user may read events, and the group is for one of them alone.
fn new_seal(key: [u8; 32], properties: Properties, is_on_munge: bool) -> Seal {
    let encrypts = is_on_munge || properties.correctness == Correctness::Encrypted;
    Seal::new(key, encrypts)
}
