//! `add-event`.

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

/// How much may wait in memory for the history to take it, before publishers wait too.
const MAX_UNWRITTEN_BYTES: usize = 32 << 20;
const HISTORY_TIME: Duration = Duration::from_secs(10);

/// An `add-event`, and when it came.
#[derive(Debug)]
pub struct Publishing {
    pub(crate) add: AddEvents,
    pub(crate) at: Micros,
}

impl Publishing {
    /// The names under which it publishes.
    pub(crate) fn components(&self) -> impl Iterator<Item = &str> {
        self.add.events.iter().map(|event| event.component)
    }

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
            // A replica of the first release would not know an owned id for the same one.
            let owner = owner_of(&events, request).filter(|_| journal.format() > Format::FIRST);
            NumberedBatch {
                producer: owner.map_or(unowned, |owner| unowned.owned_by(owner)),
                unowned,
                number,
            }
        });
        journal
            .submit(Command::Publish(Publish {
                events,
                batch,
                user: account.map(|account| account.user.uid()),
                at: self.at,
            }))
            .await?;
        Ok(reply)
    }
}

fn is_history_behind(journal: &Journal<State>) -> bool {
    journal.state().log().evicted_bytes() > MAX_UNWRITTEN_BYTES
}

/// Taking more events would mean either dropping some that were promised, or growing without bound.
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
    let outcome = timeout(HISTORY_TIME, catch_up).await;
    outcome
        .unwrap_or_else(|_| Err("the history cannot keep up".into()))
        .map_err(|cause| {
            Refusal::unavailable(format!("nothing was changed: {cause}; retry shortly"))
        })
}

/// The directory's replicas repeat each other's batches, and may each have their own certificate.
fn owner_of<'r>(events: &EventBatch, request: &'r Request) -> Option<&'r str> {
    match events.iter().next() {
        Some(event) if event.component == SERVICE_DIRECTORY => Some(SERVICE_DIRECTORY),
        _ => request.peer_name(),
    }
}
