//! Delivery. Each stream that has events gets its own task and connection, so none can hold up another.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_daemon::journal::Journal;
use sss_daemon::{Context, Micros};
use sss_schemas::{Location, Quoted, limits, reply, xml};
use sss_wire::internal::{Backoff, Budget, in_order_of_trial};
use sss_wire::warn_throttled;
use sss_wire::wire::Connection;
use tokio::time::{Sleep, sleep};

use crate::places::{Place, Places};
use crate::record::Locations;
use crate::registry::{Duty, Post};
use crate::state::State;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A delivery costs far more than an event. So while this many couriers are busy, each lets events gather after one.
const CROWD: usize = 16;
const GATHER: Duration = Duration::from_millis(4);

/// What all couriers share.
struct Depot {
    journal: Journal<State>,
    context: Context,
    budget: Arc<Budget>,
    places: Places,
    /// Each courier that is delivering to a working subscriber, or letting events gather, holds a clone.
    busy: Arc<()>,
}

struct Courier {
    depot: Arc<Depot>,
    post: Post,
    link: Option<Link>,
    backoff: Backoff,
    is_failing: bool,
    timer: Pin<Box<Sleep>>,
}

struct Link {
    connection: Connection,
    location: Location,
    /// The subscriber's locations when this one was chosen.
    chosen_from: Locations,
    place: Place,
}

enum Failure {
    /// The connection ended with no reply, which on a kept one only means that the subscriber had closed it.
    Closed(String),
    Other(String),
}

/// Gives a courier to every stream that needs one.
pub(crate) async fn dispatch(journal: Journal<State>, context: Context) {
    let places = Places::within(sss_daemon::descriptor_limit());
    let bell = journal.state().registry.dispatch.bell.clone();
    let depot = Arc::new(Depot {
        journal,
        context,
        budget: Arc::default(),
        places,
        busy: Arc::default(),
    });
    loop {
        let vacant = std::mem::take(&mut depot.journal.state().registry.dispatch.vacant);
        for post in vacant {
            let courier = Courier {
                depot: depot.clone(),
                post,
                link: None,
                backoff: Backoff::up_to(LONGEST_PAUSE),
                is_failing: false,
                timer: Box::pin(sleep(limits::DELIVERY_TIME)),
            };
            depot.context.spawn_with_grace(courier.run());
        }
        bell.notified().await;
    }
}

impl Courier {
    async fn run(mut self) {
        let depot = self.depot.clone();
        let mut stopping = pin!(depot.context.stopping());
        while !depot.context.is_stopping() {
            let duty = {
                let State { registry, log, .. } = &mut *depot.journal.state();
                registry.duty(&self.post, log, self.link.is_some())
            };
            match duty {
                Duty::Leave => return,
                Duty::Scan => tokio::task::yield_now().await,
                Duty::Rest => tokio::select! {
                    biased;
                    () = self.rest() => {}
                    () = &mut stopping => return,
                },
                Duty::Deliver(locations) if self.deliver(&locations).await => self.backoff.reset(),
                Duty::Deliver(locations) => tokio::select! {
                    () = sleep(self.backoff.pause()), if !locations.is_empty() => {}
                    () = self.post.bell.notified() => {}
                    () = &mut stopping => return,
                },
            }
        }
    }

    /// Waits for the bell, and meanwhile lets go of a connection that the subscriber closes or another needs.
    async fn rest(&mut self) {
        let Some(link) = &mut self.link else { return };
        tokio::select! {
            biased;
            () = self.post.bell.notified() => return,
            _ = link.connection.receive() => {}
            () = self.depot.places.demanded() => {}
        }
        self.link = None;
    }

    /// Tries each location once, beginning with the kept connection, and says whether one took the delivery.
    async fn deliver(&mut self, locations: &Locations) -> bool {
        let mut tried = None;
        if let Some(mut link) = self.link.take()
            && link.is_still_best(locations)
            && link.connection.is_idle()
        {
            match self.attempt(&mut link).await {
                Ok(()) => return self.keep(link),
                Err(Failure::Closed(_)) => {}
                Err(Failure::Other(cause)) => self.fail(tried.insert(link.location), &cause),
            }
        }
        // Boxed, since handshakes are large, and thousands of couriers only rest.
        Box::pin(self.deliver_afresh(locations, tried)).await
    }

    async fn deliver_afresh(&mut self, locations: &Locations, tried: Option<Location>) -> bool {
        let mut order: Vec<&Location> = locations
            .iter()
            .filter(|location| Some(*location) != tried.as_ref())
            .collect();
        in_order_of_trial(&mut order, |location| location);
        // A replica that has lost its place goes on running, and must begin no delivery from its old state.
        let context = self.depot.context.clone();
        for location in order.into_iter().take_while(|_| !context.is_stopping()) {
            let place = self.depot.places.take(self.is_failing).await;
            let opened = tokio::select! {
                opened = Connection::open(self.depot.context.client().wires(), location, limits::HANDSHAKE_TIME) => opened.map_err(|error| error.to_string()),
                () = self.depot.places.patience(self.timer.as_mut()) => Err("no handshake in time".into()),
            };
            let connection = match opened {
                Ok(_) if context.is_stopping() => break,
                Ok(connection) => connection.on_budget(self.depot.budget.clone()),
                Err(cause) => {
                    self.fail(location, &cause);
                    continue;
                }
            };
            let mut link = Link {
                connection,
                location: location.clone(),
                chosen_from: locations.clone(),
                place,
            };
            match self.attempt(&mut link).await {
                Ok(()) => return self.keep(link),
                Err(Failure::Closed(cause) | Failure::Other(cause)) => self.fail(location, &cause),
            }
        }
        false
    }

    async fn attempt(&mut self, link: &mut Link) -> Result<(), Failure> {
        let next = {
            let State { registry, log, .. } = &mut *self.depot.journal.state();
            registry.payload(&self.post, log)
        };
        let Some((payload, receipt)) = next else {
            return Ok(());
        };
        let (_busy, is_full) = (
            (!self.is_failing).then(|| self.depot.busy.clone()),
            payload.is_full(),
        );
        let exchange = async {
            link.connection.send_parts(payload.parts()).await?;
            drop(payload);
            link.connection.reply().await
        };
        let reply = tokio::select! {
            biased;
            reply = exchange => reply,
            () = self.depot.places.patience(self.timer.as_mut()) => return Err(Failure::Other("no reply in time".into())),
        };
        match reply {
            Ok(reply) => check_acknowledgement(&reply).map_err(Failure::Other)?,
            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                return Err(Failure::Other(error.to_string()));
            }
            Err(error) => return Err(Failure::Closed(error.to_string())),
        }
        self.depot
            .journal
            .state()
            .registry
            .acknowledge(&self.post, receipt, Micros::now());
        if !is_full && Arc::strong_count(&self.depot.busy) > CROWD {
            sleep(GATHER).await;
        }
        Ok(())
    }

    fn keep(&mut self, mut link: Link) -> bool {
        link.place.mark_working();
        (self.link, self.is_failing) = (Some(link), false);
        true
    }

    fn fail(&mut self, location: &Location, cause: &str) {
        self.is_failing = true;
        let (subscriber, stream) = (
            Quoted(&self.post.key.subscriber),
            self.post.key.name.as_deref(),
        );
        warn_throttled!(%subscriber, ?stream, %location, "delivery failed, and will be retried: {cause}");
        self.depot
            .journal
            .state()
            .registry
            .fail(&self.post, Instant::now());
    }
}

impl Link {
    /// Whether its location is still listed, and no better one has appeared.
    fn is_still_best(&mut self, locations: &Locations) -> bool {
        if Arc::ptr_eq(&self.chosen_from, locations) {
            return true;
        }
        self.chosen_from = locations.clone();
        let own = locations
            .iter()
            .find(|location| location.has_identity_of(&self.location));
        own.is_some_and(|own| locations.iter().all(|other| other.tier() >= own.tier()))
    }
}

/// Any well-formed reply but `<error>` acknowledges.
fn check_acknowledgement(bytes: &[u8]) -> Result<(), String> {
    if bytes == reply::ACKNOWLEDGEMENT.as_bytes() {
        return Ok(());
    }
    let not_xml = |error: xml::SyntaxError| format!("its reply is not XML: {error}");
    let text = xml::decode(bytes).map_err(not_xml)?;
    xml::root_name(&text).map_err(not_xml)?;
    reply::refusal(&text).map_or(Ok(()), |refusal| {
        Err(format!("it answered {}", Quoted(&refusal.to_string())))
    })
}
