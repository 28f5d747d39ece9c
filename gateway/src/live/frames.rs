//! The text of server-sent events.

use std::fmt::Write;

use serde_json::json;
use sss_wire::{Cursor, Gap};

/// Messages that wait to be sent on one stream.
#[derive(Clone, Default)]
pub(crate) struct Frames {
    text: String,
    /// Where the client would resume, once it has all that was written.
    last_id: Option<Cursor>,
}

impl Frames {
    /// An event's JSON, with the cursor just after it if the client can resume from there.
    pub(crate) fn event(&mut self, json: &str, cursor: Option<Cursor>) {
        self.id(cursor);
        self.text.extend(["data: ", json, "\n\n"]);
    }

    pub(crate) fn gap(&mut self, lost: Option<u64>, detail: &str, cursor: Option<Cursor>) {
        self.text += "event: gap\n";
        let json = json!({"lost": lost, "detail": detail});
        self.event(&json.to_string(), cursor);
    }

    pub(crate) fn reported_gap(&mut self, gap: Gap, cursor: Cursor) {
        self.gap(gap.at_most, &gap.to_string(), Some(cursor));
    }

    /// Moves the cursor from which the client would resume. A client sees no event in a message
    /// that has no data.
    pub(crate) fn position(&mut self, cursor: Cursor) {
        if self.last_id != Some(cursor) {
            self.id(Some(cursor));
            self.text.push('\n');
        }
    }

    /// Keeps proxies from closing a quiet stream, and shows whether the client is still there.
    pub(crate) fn keep_alive(&mut self) {
        self.text += ":\n\n";
    }

    pub(crate) fn take(&mut self) -> String {
        std::mem::take(&mut self.text)
    }

    fn id(&mut self, cursor: Option<Cursor>) {
        if let Some(cursor) = cursor {
            _ = writeln!(self.text, "id: {cursor}");
            self.last_id = Some(cursor);
        }
    }
}
