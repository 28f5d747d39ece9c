//! The queues in which deliveries wait for the component's author, one for each stream.
//!
//! The dispatcher puts a delivery in, and withholds its reply until `Events` acknowledges the
//! delivery. So the event manager never counts an event as delivered before it has been handled.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use sss_schemas::reply::{ACKNOWLEDGEMENT, Delivery};
use sss_schemas::{Epoch, Quoted};
use tokio::sync::{mpsc, oneshot};

use crate::{Cursor, Refusal, RefusalKind, Request};

/// The event manager sends one delivery at a time, so any more in an inbox are its retries.
const INBOX_CAPACITY: usize = 2;

#[derive(Debug)]
pub(super) enum InboxItem {
    Delivery {
        delivery: Delivery,
        arrived: Instant,
        /// Sending on this makes the dispatcher reply with an acknowledgement.
        acknowledge: oneshot::Sender<()>,
    },
    /// The event manager has lost the log that the stream was reading.
    NewLog,
}

/// The inboxes of one component, by the name of their stream.
#[derive(Debug, Default)]
pub(super) struct Inboxes(Mutex<HashMap<String, Inbox>>);

#[derive(Debug)]
struct Inbox {
    items: mpsc::Sender<InboxItem>,
    progress: Arc<Mutex<Progress>>,
}

/// How far a stream has been handled in this run of the component. It is used to drop repeated
/// events.
#[derive(Debug, Default)]
pub(super) struct Progress {
    /// The last event that was handled, and the epoch of its delivery.
    handled: Option<(Epoch, Cursor)>,
}

/// The reading end of an inbox.
pub(super) struct OpenedInbox {
    pub(super) items: mpsc::Receiver<InboxItem>,
    /// This is weak so that the stream still ends when the inbox is closed.
    pub(super) sender: mpsc::WeakSender<InboxItem>,
    pub(super) progress: Arc<Mutex<Progress>>,
}

impl Inboxes {
    /// Opens the inbox of `stream`, unless it already has a reader. A reopened stream keeps its
    /// progress.
    pub(super) fn open(&self, stream: &str) -> Result<OpenedInbox, Refusal> {
        let mut inboxes = self.0.lock();
        let progress = match inboxes.get(stream) {
            Some(inbox) if !inbox.items.is_closed() => {
                let message = format!(
                    "the stream {} is already being read; give each feed its own name",
                    Quoted(stream)
                );
                return Err(Refusal::new(RefusalKind::Conflict, message));
            }
            Some(inbox) => inbox.progress.clone(),
            None => Arc::default(),
        };
        let (sender, items) = mpsc::channel(INBOX_CAPACITY);
        let opened = OpenedInbox {
            items,
            sender: sender.downgrade(),
            progress: progress.clone(),
        };
        inboxes.insert(
            stream.into(),
            Inbox {
                items: sender,
                progress,
            },
        );
        Ok(opened)
    }

    pub(super) fn forget(&self, stream: &str) {
        self.0.lock().remove(stream);
    }

    /// Ends every stream.
    pub(super) fn close(&self) {
        self.0.lock().clear();
    }

    /// Queues a delivery, and returns the acknowledgement once all of its events have been handled.
    pub(super) async fn deliver(
        &self,
        delivery: Delivery,
        request: &Request,
    ) -> Result<&'static str, Refusal> {
        let not_read = Refusal::unavailable(format!(
            "the stream {} is not being read just now",
            Quoted(&delivery.stream)
        ));
        let (acknowledge, acknowledged) = oneshot::channel();
        let inbox = self
            .0
            .lock()
            .get(&delivery.stream)
            .map(|inbox| inbox.items.clone());
        let Some(inbox) = inbox else {
            return Err(not_read);
        };
        let item = InboxItem::Delivery {
            delivery,
            arrived: Instant::now(),
            acknowledge,
        };
        let is_queued = inbox.try_send(item).is_ok();
        // A sender that is held while waiting would keep the stream open after a shutdown.
        drop(inbox);
        if !is_queued {
            return Err(not_read);
        }
        tokio::select! {
            biased;
            outcome = acknowledged => outcome.map(|()| ACKNOWLEDGEMENT).or(Err(not_read)),
            () = request.interrupted() => Err(not_read),
        }
    }
}

impl Progress {
    /// The sequence number up to which the events of `delivery` are repeats, or 0 if none are.
    ///
    /// Nothing is a repeat in another log, or after the stream was moved on purpose.
    pub(super) fn last_handled_seq(&self, delivery: &Delivery) -> u64 {
        match self.handled {
            Some((_, cursor)) if cursor.log() != delivery.cursor.log() => 0,
            Some((epoch, _)) if delivery.epoch > epoch && delivery.epoch.is_move() => 0,
            Some((_, cursor)) => cursor.seq(),
            None => 0,
        }
    }

    pub(super) fn set_handled(&mut self, epoch: Epoch, cursor: Cursor) {
        self.handled = Some((epoch, cursor));
    }

    pub(super) fn reset(&mut self) {
        self.handled = None;
    }

    /// The position after the last handled event, if that event is in the log `log`.
    pub(super) fn position_in(&self, log: u64) -> Option<Cursor> {
        self.position().filter(|cursor| cursor.log() == log)
    }

    pub(super) fn position(&self) -> Option<Cursor> {
        self.handled.map(|(_, cursor)| cursor)
    }
}
