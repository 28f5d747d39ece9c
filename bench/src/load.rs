//! The load generator: closed loops of requests, and subscribers that count what they get.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use memchr::{memchr, memchr_iter};
use sss_wire::{Client, EventFilter, Location, Since, Subscription, SubscriptionFilter};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Notify;
use tokio::task::{JoinSet, spawn_local};

use crate::connection::{Connection, Exchange, Reply};
use crate::deployment::{Deployment, Role};
use crate::peers::{Broker, MARK, SOURCE, Subscribing, System};

/// One deployment under load.
pub(crate) struct Load<'a> {
    pub(crate) system: &'a dyn System,
    pub(crate) deployment: Deployment,
    pub(crate) deliveries: Rc<DeliveryCount>,
    clients: Cell<usize>,
}

/// How many deliveries are due, and how many have arrived.
#[derive(Default)]
pub(crate) struct DeliveryCount {
    pub(crate) due: Cell<usize>,
    arrived: Cell<usize>,
    progress: Notify,
}

/// How publishers behave.
#[derive(Clone, Copy)]
pub(crate) struct Publishing {
    pub(crate) publishers: usize,
    pub(crate) batch: usize,
    /// The events are about this many nodes, in a scattered order.
    pub(crate) nodes: usize,
    /// How many subscribers get each event.
    pub(crate) copies: usize,
    /// Publishers wait while more deliveries than this are due. A peer would drop a subscriber that
    /// falls far behind.
    pub(crate) window: usize,
    pub(crate) synced: bool,
}

/// The number at `step` in a fixed shuffle of `0..count`, so that no system gains from locality.
pub(crate) fn scatter(step: usize, count: usize) -> usize {
    const PRIME: usize = 104_729;
    step * PRIME % count
}

impl<'a> Load<'a> {
    pub(crate) async fn start(system: &'a dyn System, synced: bool) -> Result<Self> {
        let load = Self::on(system, system.deploy(synced)?);
        let (_, mut connection) = load.connect(Role::Events).await?;
        for exchange in system.set_up(synced) {
            connection.ask(&exchange).await?;
        }
        Ok(load)
    }

    pub(crate) fn on(system: &'a dyn System, deployment: Deployment) -> Self {
        Self {
            system,
            deployment,
            deliveries: Rc::default(),
            clients: Cell::new(0),
        }
    }

    /// A new client, and its number.
    pub(crate) async fn connect(&self, role: Role) -> Result<(usize, Connection)> {
        let client = self.clients.replace(self.clients.get() + 1);
        let connection = open_connection(self.system, self.deployment.port(role), client).await?;
        Ok((client, connection))
    }

    /// Has `clients` each keep one request in flight, and returns how many were answered a second.
    ///
    /// `make` gets the client's number, and a step that no other request has.
    pub(crate) async fn requests(
        &self,
        role: Role,
        clients: usize,
        duration: Duration,
        make: impl Fn(usize, usize) -> Option<Exchange>,
    ) -> Result<f64> {
        let steps = Cell::new(0);
        let connections = self.connect_many(role, clients).await?;
        let started = Instant::now();
        let run = async |(client, mut connection): (usize, Connection)| {
            while started.elapsed() < duration {
                connection
                    .ask(
                        &make(client, steps.replace(steps.get() + 1))
                            .context("this system has no such operation")?,
                    )
                    .await?;
            }
            Ok(())
        };
        run_all(connections.into_iter().map(run)).await?;
        Ok(steps.get() as f64 / started.elapsed().as_secs_f64())
    }

    /// Publishes for `duration`, waits for every delivery, and returns the events published a
    /// second.
    pub(crate) async fn publish(&self, plan: Publishing, duration: Duration) -> Result<f64> {
        self.publish_after(0, plan, duration).await
    }

    /// Like [`Self::publish`], but the clock starts only once `warm_up` events have been published.
    pub(crate) async fn publish_after(
        &self,
        warm_up: usize,
        plan: Publishing,
        duration: Duration,
    ) -> Result<f64> {
        let nodes: Vec<usize> = (0..plan.nodes)
            .map(|step| scatter(step, plan.nodes))
            .collect();
        let broker = self.broker()?;
        let prepare = |(client, connection)| {
            (
                connection,
                nodes
                    .chunks_exact(plan.batch)
                    .map(|nodes| broker.publish(client, nodes, plan.synced))
                    .collect(),
            )
        };
        let publishers: Vec<(Connection, Vec<Exchange>)> = self
            .connect_many(Role::Events, plan.publishers)
            .await?
            .into_iter()
            .map(prepare)
            .collect();
        let events = Cell::new(0);
        let started = Cell::new(Instant::now());
        let run = async |(mut connection, batches): (Connection, Vec<Exchange>)| {
            while events.get() <= warm_up || started.get().elapsed() < duration {
                if events.get() == warm_up {
                    started.set(Instant::now());
                }
                let batch = events.replace(events.get() + plan.batch) / plan.batch;
                self.deliveries
                    .due
                    .update(|due| due + plan.batch * plan.copies);
                connection.ask(&batches[batch % batches.len()]).await?;
                self.deliveries.wait_until_within(plan.window).await;
            }
            Ok(())
        };
        run_all(publishers.into_iter().map(run)).await?;
        self.deliveries.wait_until_within(0).await;
        let rate = (events.get() - warm_up) as f64 / started.get().elapsed().as_secs_f64();
        tokio::time::sleep(Duration::from_millis(20)).await;
        ensure!(
            self.deliveries.arrived == self.deliveries.due,
            "{} deliveries came, and {} were due",
            self.deliveries.arrived.get(),
            self.deliveries.due.get()
        );
        Ok(rate)
    }

    /// Adds a subscriber for each list of subjects. Those that are called back share a port, but no
    /// connection.
    pub(crate) async fn subscribe(
        &self,
        subscribers: impl IntoIterator<Item = Option<Vec<String>>>,
    ) -> Result<()> {
        let port = self.listen(self.deliveries.clone())?;
        let (_, mut directory) = self.connect(Role::Directory).await?;
        let (_, mut events) = self.connect(Role::Events).await?;
        for subjects in subscribers {
            match self
                .broker()?
                .subscribe(self.clients.get(), subjects.as_deref())
            {
                Subscribing::InPlace(exchanges) => {
                    let (_, mut connection) = self.connect(Role::Events).await?;
                    for exchange in exchanges {
                        connection.ask(&exchange).await?;
                    }
                    spawn_local(count_in_place(connection, self.deliveries.clone()));
                }
                Subscribing::CalledBack {
                    register,
                    subscribe,
                } => {
                    self.clients.update(|clients| clients + 1);
                    directory.ask(&register(port)).await?;
                    events.ask(&subscribe).await?;
                }
            }
        }
        Ok(())
    }

    /// Has a new named stream of the daemons get the oldest `events`, and returns how many came a
    /// second.
    pub(crate) async fn replay(&self, events: usize) -> Result<f64> {
        let deliveries = Rc::<DeliveryCount>::default();
        deliveries.due.set(events);
        let port = self.listen(deliveries.clone())?;
        let name = format!("replay-{port}");
        let client = Client::new(self.deployment.config()?);
        client
            .add_locations(&[Location::new(&name, "127.0.0.1", port, "challenge")?])
            .await?;
        let subscription = Subscription::new(&name, &EventFilter::all().component(SOURCE))?;
        let started = Instant::now();
        client
            .add_subscriptions(&[subscription.on_stream("all").starting(Since::Start)])
            .await?;
        deliveries.wait_until_within(0).await;
        let rate = deliveries.arrived.get() as f64 / started.elapsed().as_secs_f64();
        client
            .delete_subscriptions(&[SubscriptionFilter::all().notify(name)])
            .await?;
        Ok(rate)
    }

    fn broker(&self) -> Result<&'a dyn Broker> {
        self.system.as_broker().context("this system has no events")
    }

    /// Takes deliveries on a new port.
    fn listen(&self, deliveries: Rc<DeliveryCount>) -> Result<u16> {
        let listener = TcpSocket::new_v4()?;
        listener.bind(([127, 0, 0, 1], 0).into())?;
        let port = listener.local_addr()?.port();
        spawn_local(accept_deliveries(
            listener.listen(65_535)?,
            self.system.challenges(),
            deliveries,
        ));
        Ok(port)
    }

    pub(crate) async fn connect_many(
        &self,
        role: Role,
        count: usize,
    ) -> Result<Vec<(usize, Connection)>> {
        let mut connections = Vec::with_capacity(count);
        for _ in 0..count {
            connections.push(self.connect(role).await?);
        }
        Ok(connections)
    }
}

/// Connects as the client with this number.
pub(crate) async fn open_connection(
    system: &dyn System,
    port: u16,
    client: usize,
) -> Result<Connection> {
    let mut connection = Connection::connect(port).await?;
    if system.challenges() {
        connection = connection.answer_challenge().await?;
    }
    if let Some(greeting) = system.greeting(client) {
        connection.ask(&greeting).await?;
    }
    Ok(connection)
}

/// Runs all at once, polling only those that are woken.
pub(crate) async fn run_all<T>(
    tasks: impl IntoIterator<Item = impl Future<Output = Result<T>>>,
) -> Result<Vec<T>> {
    use futures_util::TryStreamExt;
    tasks
        .into_iter()
        .map(tokio::task::unconstrained)
        .collect::<futures_util::stream::FuturesUnordered<_>>()
        .try_collect()
        .await
}

impl DeliveryCount {
    pub(crate) async fn wait_until_within(&self, window: usize) {
        while self.due.get() > self.arrived.get() + window {
            self.progress.notified().await;
        }
    }

    fn count(&self, bytes: &[u8]) {
        self.arrived
            .update(|arrived| arrived + memchr_iter(MARK, bytes).count());
        self.progress.notify_waiters();
    }
}

async fn count_in_place(mut connection: Connection, deliveries: Rc<DeliveryCount>) -> Result<()> {
    connection.received = Vec::with_capacity(1 << 16);
    loop {
        connection.received.clear();
        connection.read_more().await?;
        deliveries.count(&connection.received);
    }
}

async fn accept_deliveries(
    listener: TcpListener,
    challenges: bool,
    deliveries: Rc<DeliveryCount>,
) -> Result<()> {
    let mut calls = JoinSet::new();
    loop {
        calls.spawn_local(count_and_acknowledge(
            listener.accept().await?.0,
            challenges,
            deliveries.clone(),
        ));
    }
}

async fn count_and_acknowledge(
    socket: TcpStream,
    challenges: bool,
    deliveries: Rc<DeliveryCount>,
) -> Result<()> {
    let mut connection = Connection::new(socket)?;
    if challenges {
        connection
            .ask(&Exchange {
                request: b"42\n".into(),
                reply: Reply::Lines(1),
            })
            .await?;
        connection.socket.write_all(b"1").await?;
    }
    loop {
        connection.received.clear();
        while !has_whole_message(&connection.received) {
            connection.read_more().await?;
        }
        deliveries.count(&connection.received);
        connection.socket.write_all(b"11 <event-ok/>").await?;
    }
}

/// Whether `received` has a length, a space, and at least that many bytes after it.
fn has_whole_message(received: &[u8]) -> bool {
    let Some(space) = memchr(b' ', received) else {
        return false;
    };
    let length = str::from_utf8(&received[..space])
        .ok()
        .and_then(|digits| digits.parse::<usize>().ok());
    length.is_some_and(|length| received.len() > space + length)
}
