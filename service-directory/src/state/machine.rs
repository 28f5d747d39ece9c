//! The state as the journal's [`Machine`].

use sss_daemon::journal::{self, Machine, Position};
use sss_schemas::Refusal;

use super::{Command, Draft, Outcome, State};
use crate::record::Record;

impl Machine for State {
    type Command = Command;
    type Record = Record;
    type Outcome = Outcome;
    type Draft = Draft;

    fn plan(&mut self, command: Command, draft: &mut Draft) -> Result<Option<Record>, Refusal> {
        self.plan_command(command, draft)
    }

    fn apply(&mut self, record: Record, _: Position) -> Outcome {
        self.apply_record(record)
    }

    /// Planning an expiry has ended its leases. Since it was not stored, they can be renewed again.
    fn abandon(&mut self, record: Record) {
        let Record::Expire { locations, .. } = record else {
            return;
        };
        for location in &locations {
            if let Some(id) = self.registered.find(location) {
                self.leases.undo_end(id);
            }
        }
        self.lease_added.notify_one();
    }

    fn weight(&self) -> usize {
        self.registered.bytes() + self.outbox.waiting_bytes()
    }

    fn snapshot(&self) -> journal::Snapshot {
        self.take_snapshot()
    }

    fn restore(
        &mut self,
        snapshot: &[u8],
        _: impl Iterator<Item = (Position, Record)>,
    ) -> Result<(), String> {
        self.restore_snapshot(snapshot)
    }
}
