//! `add-event`: submits the events to the journal, and replies once they are stored.
//!
//! The reply does not wait for any subscriber. Delivery begins when the journal applies the record.

use std::time::Duration;

use sss_daemon::journal::{Format, Journal};
use sss_daemon::{Account, Micros};
use sss_schemas::request::{AddEvents, EventBatch};
use sss_schemas::{Refusal, SERVICE_DIRECTORY};
use sss_wire::Request;
use tokio::time::timeout;

use crate::core::Command;
use crate::history::History;
use crate::state::State;
use crate::stored::{NumberedBatch, ProducerId, Publish};

/// Publishers have to wait while more than this has left the cache and is not yet in the history.
const MAX_UNWRITTEN_BYTES: usize = 32 << 20;
/// How long a publisher waits for the history before it is refused.
const HISTORY_TIMEOUT: Duration = Duration::from_secs(10);

/// A decoded `add-event`, with its time of arrival.
#[derive(Debug)]
pub struct PublishRequest {
    pub(crate) add: AddEvents,
    pub(crate) at: Micros,
}

impl PublishRequest {
    /// The component names that the events carry, for the access check.
    pub(crate) fn components(&self) -> impl Iterator<Item = &str> {
        self.add.events.iter().map(|event| event.component)
    }

    /// Stores the events, and returns the reply.
    #[inline]
    pub(crate) async fn run(
        self,
        journal: &Journal<State>,
        history: Option<&History>,
        request: &Request,
        account: Option<Account>,
    ) -> Result<String, Refusal> {
        if let Some(history) = history
            && is_history_behind(journal)
        {
            Box::pin(wait_for_history(journal, history)).await?;
        }
        let AddEvents {
            events,
            producer,
            reply,
        } = self.add;
        let batch = producer.map(|(id, number)| {
            let unowned = ProducerId::of(&id);
            // Replicas that still run the first release know no owners, and would not recognise a
            // repeated batch by an owned id.
            let owner = owner_of(&events, request).filter(|_| journal.format() > Format::FIRST);
            NumberedBatch {
                producer: owner.map_or(unowned, |owner| unowned.owned_by(owner)),
                unowned,
                number,
            }
        });
        let publish = Publish {
            events,
            batch,
            user: account.map(|account| account.user.uid()),
            at: self.at,
        };
        journal.submit(Command::Publish(publish)).await?;
        Ok(reply)
    }
}

fn is_history_behind(journal: &Journal<State>) -> bool {
    journal.state().log().evicted_bytes() > MAX_UNWRITTEN_BYTES
}

/// Holds a publisher back until the history has caught up. Accepting more events now would mean
/// either dropping some that should be kept, or using memory without bound.
async fn wait_for_history(journal: &Journal<State>, history: &History) -> Result<(), Refusal> {
    let catch_up = async {
        loop {
            let written = history.written.notified();
            if !is_history_behind(journal) {
                return Ok(());
            }
            if let Some(fault) = history.fault.lock().clone() {
                return Err(fault);
            }
            written.await;
        }
    };
    let outcome = timeout(HISTORY_TIMEOUT, catch_up).await;
    outcome
        .unwrap_or_else(|_| Err("the history cannot keep up".into()))
        .map_err(|cause| {
            Refusal::unavailable(format!("nothing was changed: {cause}; retry shortly"))
        })
}

/// The name that owns the request's producer id, which is normally that of the peer's certificate.
///
/// The directory's replicas repeat each other's batches and may each have their own certificate, so
/// they all count as one owner.
fn owner_of<'r>(events: &EventBatch, request: &'r Request) -> Option<&'r str> {
    match events.iter().next() {
        Some(event) if event.component == SERVICE_DIRECTORY => Some(SERVICE_DIRECTORY),
        _ => request.peer_name(),
    }
}
