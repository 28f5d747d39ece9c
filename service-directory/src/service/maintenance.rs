//! Answers `get-maintenance`, `add-maintenance` and `del-maintenance`.

use std::sync::Arc;

use sss_daemon::search::{self, Budget, ITEM_STEPS};
use sss_schemas::message::{Shape, write_list};
use sss_schemas::pattern::{Meter, PatternSet};
use sss_schemas::request::MaintenanceSelector;
use sss_schemas::{Field, Maintenance, MaintenanceField};
use sss_wire::{Act, Refusal, Request};

use super::ServiceDirectory;
use crate::marks::{Marks, MarksEdit, expand_glob};
use crate::state::Command;
use crate::tasks::apply_marks;

impl ServiceDirectory {
    pub(super) async fn get_maintenance(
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
                    if let Some(shape) = patterns.first_match_metered(mark, budget)? {
                        found.push((mark, shape));
                    }
                }
                Ok(write_list(found))
            }
        };
        search::run(prepare).await
    }

    pub(super) async fn add_maintenance(
        &self,
        added: Vec<Maintenance>,
        request: &Request,
    ) -> Result<String, Refusal> {
        self.require_format_2("maintenance")?;
        let edit = MarksEdit {
            added,
            ..MarksEdit::default()
        };
        let mut reply = write_marks(&edit.added);
        {
            let _editing = self.editing_marks.lock().await;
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
        // The marks are stored by now, so a failure to count must not become a refusal.
        let covered = self.context.off_thread(count).await.unwrap_or_default();
        reply.insert_str("<maintenances".len(), &format!(" locations=\"{covered}\""));
        Ok(reply)
    }

    pub(super) async fn delete_maintenance(
        &self,
        selectors: Vec<MaintenanceSelector>,
        request: &Request,
    ) -> Result<String, Refusal> {
        let _editing = self.editing_marks.lock().await;
        self.context.catch_up().await?;
        let marks = self.journal.state().marks.clone();
        let plan = async move { marks.plan_deletion(&selectors) };
        let deletion = self.context.off_thread(plan).await??;
        if !deletion.deleted.is_empty() {
            self.edit_marks(deletion.edit, request).await?;
        }
        Ok(write_marks(&deletion.deleted))
    }

    /// Checks, stores and applies `edit`. The caller must hold `editing_marks`, so that the marks
    /// do not change between the check and the store.
    async fn edit_marks(&self, edit: MarksEdit, request: &Request) -> Result<(), Refusal> {
        if !self.context.is_unrestricted(request) {
            for mark in edit.removed.iter().chain(&edit.added) {
                let names = sample_names(mark.component());
                self.context
                    .allow(request, Act::Register, names.iter().map(String::as_str))?;
            }
        }
        let has_quota = self.context.charge(request)?.is_some();
        let marks = self.journal.state().marks.clone();
        let check = async move { marks.check(&edit, has_quota).map(|()| edit) };
        let edit = self.context.off_thread(check).await??;
        self.journal.submit(Command::EditMarks(edit)).await?;
        let applied = apply_marks(&self.context, &self.journal).await;
        if applied.is_err() {
            // The edit itself is stored, so the request succeeds and the background task retries.
            self.journal.state().marks_unapplied.notify_one();
        }
        Ok(())
    }
}

/// Returns component names that the access rules allow only to someone who may use every name that
/// `glob` matches.
///
/// If the names cannot be listed, each `*` is tried both as nothing and as a long, unlikely text,
/// which a rule can match only with a `*` of its own.
fn sample_names(glob: &str) -> Vec<String> {
    const MAX_NAMES: usize = 10_000;
    if let Some(names) = expand_glob(glob).filter(|names| names.len() <= MAX_NAMES) {
        return names;
    }
    let unlikely = "\u{fffd}";
    let single_chars_replaced = glob.replace('?', unlikely);
    vec![
        glob.into(),
        single_chars_replaced.replace('*', ""),
        single_chars_replaced.replace('*', &unlikely.repeat(257)),
    ]
}

fn write_marks(marks: &[Maintenance]) -> String {
    write_list(
        marks
            .iter()
            .map(|mark| (mark, Shape::of(MaintenanceField::ALL))),
    )
}
