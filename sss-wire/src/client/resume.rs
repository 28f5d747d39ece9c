//! Finding where a reader can continue after the event manager has refused its cursor.

use crate::{Client, Cursor, Error, EventFilter, Paging, RefusalKind, Since};

impl Client {
    /// Returns the last position at or before `cursor` that the event manager still accepts, by
    /// binary search.
    ///
    /// After a restore that is the point of the backup, so the reader repeats nothing older. If the
    /// log is entirely new, it is the log's start.
    pub(crate) async fn resume_point(&self, cursor: Cursor) -> Result<Since, Error> {
        let mut known = Since::Start;
        let mut untried = 0..cursor.seq().saturating_add(1);
        while !untried.is_empty() {
            let middle = untried.start + (untried.end - untried.start) / 2;
            let since = Since::Cursor(Cursor::new(cursor.log(), middle));
            let paging = Paging::since(since).with_limit(1);
            match self.get_events(&[EventFilter::all()], paging).await {
                Ok(_) => {
                    known = since;
                    untried.start = middle + 1;
                }
                Err(error) if error.refusal_kind() == Some(&RefusalKind::BadCursor) => {
                    untried.end = middle;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(known)
    }
}
