//! Answers the requests about maintenance, and keeps the locations in step with the marks.
//!
//! A change to the marks is one small record. The locations that it concerns are then found on
//! another thread and stored in parts, so look-ups go on meanwhile. A leader finishes what its
//! predecessor began.

use std::sync::Arc;
use std::time::Duration;

use sss_daemon::journal::Journal;
use sss_daemon::search::{self, Budget, ITEM_STEPS};
use sss_daemon::{Context, Micros};
use sss_schemas::message::{Shape, write_list};
use sss_schemas::pattern::{Meter, PatternSet};
use sss_schemas::{Field, Maintenance, MaintenanceField};
use sss_wire::{Act, Refusal, Request};

use crate::marks::{Deletion, Edit, Marks, hosts_of};
use crate::service::ServiceDirectory;
use crate::state::{Command, State};

const REVIEW_RETRY: Duration = Duration::from_secs(1);

impl ServiceDirectory {
    pub(crate) async fn get_maintenance(
        &self,
        patterns: PatternSet<MaintenanceField>,
    ) -> Result<String, Refusal> {
        let patterns = Arc::new(patterns);
        let prepare = || {
            let marks = self.journal.state().marks.clone();
            let patterns = patterns.clone();
            move |budget: &mut Budget| {
                let mut found = Vec::new();
                for mark in marks.iter() {
                    budget.spend(ITEM_STEPS)?;
                    found.extend(
                        patterns
                            .first_match_metered(mark, budget)?
                            .map(|shape| (mark, shape)),
                    );
                }
                Ok(write_list(found))
            }
        };
        search::run(prepare).await
    }

    pub(crate) async fn add_maintenance(
        &self,
        added: Vec<Maintenance>,
        request: &Request,
    ) -> Result<String, Refusal> {
        self.require_current_format("maintenance")?;
        let edit = Edit {
            added,
            ..Edit::default()
        };
        let mut reply = list(&edit.added);
        {
            let _turn = self.editing_marks.lock().await;
            self.edit_marks(edit.clone(), request).await?;
        }
        let rows = self.journal.state().registered().rows().clone();
        let count = async move {
            let marks = Marks::default().edited(&edit);
            let listed = rows.iter().filter_map(|(_, row)| row.listed());
            listed
                .filter(|location| marks.reason_for(location).is_some())
                .count()
        };
        // The marks are stored, so nothing may be refused any more.
        let covered = self.context.off_thread(count).await.unwrap_or_default();
        reply.insert_str("<maintenances".len(), &format!(" locations=\"{covered}\""));
        Ok(reply)
    }

    pub(crate) async fn delete_maintenance(
        &self,
        patterns: Vec<(String, String)>,
        request: &Request,
    ) -> Result<String, Refusal> {
        let _turn = self.editing_marks.lock().await;
        self.context.catch_up().await?;
        let marks = self.journal.state().marks.clone();
        let plan = async move {
            let patterns = patterns
                .iter()
                .map(|(host, component)| Deletion::new(host, component));
            marks.plan_deletion(&patterns.collect::<Result<Vec<_>, _>>()?)
        };
        let (edit, gone) = self.context.off_thread(plan).await??;
        if !gone.is_empty() {
            self.edit_marks(edit, request).await?;
        }
        Ok(list(&gone))
    }

    /// The caller holds `editing_marks`, so the marks stay as they were checked.
    async fn edit_marks(&self, edit: Edit, request: &Request) -> Result<(), Refusal> {
        if !self.context.is_unrestricted(request) {
            for mark in edit.removed.iter().chain(&edit.added) {
                let names = samples_of(mark.component());
                self.context
                    .allow(request, Act::Register, names.iter().map(String::as_str))?;
            }
        }
        let has_quota = self.context.charge(request)?.is_some();
        let marks = self.journal.state().marks.clone();
        let edit = self
            .context
            .off_thread(async move { marks.check(&edit, has_quota).map(|()| edit) })
            .await??;
        self.journal.submit(Command::EditMarks(edit)).await?;
        if review(&self.context, &self.journal).await.is_err() {
            self.journal.state().unreviewed.notify_one();
        }
        Ok(())
    }
}

/// Finishes the reviews that a crash or a full disk has cut short.
pub(crate) async fn review_when_needed(context: Context, journal: Journal<State>) {
    let unreviewed = journal.state().unreviewed.clone();
    loop {
        match review(&context, &journal).await {
            Ok(()) => unreviewed.notified().await,
            Err(_) => tokio::time::sleep(REVIEW_RETRY).await,
        }
    }
}

/// Brings every location in line with the marks.
async fn review(context: &Context, journal: &Journal<State>) -> Result<(), Refusal> {
    let (marks, rows) = {
        let state = journal.state();
        (state.marks.clone(), state.registered().rows().clone())
    };
    let part_size = journal.part_size();
    let find = async move {
        let stale = rows
            .iter()
            .filter(|(_, row)| row.maintenance() != marks.reason_for(&row.location))
            .map(|(_, row)| row.location.clone());
        part_size
            .split(stale, |location| location.size())
            .collect::<Vec<_>>()
    };
    let at = Micros::now();
    for locations in context.off_thread(find).await? {
        journal.submit(Command::Review { locations, at }).await?;
    }
    Ok(())
}

/// Names that only a right to all that `glob` matches allows.
///
/// A wildcard becomes nothing, and also a text that no rule can match but with a `*` of its own.
fn samples_of(glob: &str) -> Vec<String> {
    const MAX_NAMES: usize = 10_000;
    if let Some(names) = hosts_of(glob).filter(|names| names.len() <= MAX_NAMES) {
        return names;
    }
    let stranger = "\u{fffd}";
    let with_one = glob.replace('?', stranger);
    vec![
        glob.into(),
        with_one.replace('*', ""),
        with_one.replace('*', &stranger.repeat(257)),
    ]
}

fn list(marks: &[Maintenance]) -> String {
    write_list(
        marks
            .iter()
            .map(|mark| (mark, Shape::of(MaintenanceField::ALL))),
    )
}
