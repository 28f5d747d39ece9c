//! Where deliveries wait for the component's author, and what has been handled of each stream.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use sss_schemas::reply::{ACKNOWLEDGEMENT, Delivery};
use sss_schemas::{Epoch, Quoted};
use tokio::sync::{mpsc, oneshot};

use crate::{Cursor, Refusal, RefusalKind, Request};

/// The event manager sends one delivery at a time, so more than one here are its retries.
const WAITING_PARCELS: usize = 2;

#[derive(Debug)]
pub(super) enum Parcel {
    /// A delivery, when it came, and the way to acknowledge it.
    Events(Delivery, Instant, oneshot::Sender<()>),
    /// The event manager has lost the log that the stream was reading.
    NewLog,
}

/// The streams of one component.
#[derive(Debug, Default)]
pub(super) struct Inboxes(Mutex<HashMap<String, Inbox>>);

#[derive(Debug)]
struct Inbox {
    parcels: mpsc::Sender<Parcel>,
    progress: Arc<Mutex<Progress>>,
}

/// How far a stream has been handled in this run.
#[derive(Debug, Default)]
pub(super) struct Progress {
    handled: Option<(Epoch, Cursor)>,
}

pub(super) struct Opened {
    pub(super) parcels: mpsc::Receiver<Parcel>,
    pub(super) sender: mpsc::WeakSender<Parcel>,
    pub(super) progress: Arc<Mutex<Progress>>,
}

impl Inboxes {
    pub(super) fn open(&self, stream: &str) -> Result<Opened, Refusal> {
        let mut inboxes = self.0.lock();
        let progress = match inboxes.get(stream) {
            Some(inbox) if !inbox.parcels.is_closed() => {
                let message = format!(
                    "the stream {} is already being read; give each feed its own name",
                    Quoted(stream)
                );
                return Err(Refusal::new(RefusalKind::Conflict, message));
            }
            Some(inbox) => inbox.progress.clone(),
            None => Arc::default(),
        };
        let (sender, parcels) = mpsc::channel(WAITING_PARCELS);
        let opened = Opened {
            parcels,
            sender: sender.downgrade(),
            progress: progress.clone(),
        };
        inboxes.insert(
            stream.into(),
            Inbox {
                parcels: sender,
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

    /// Answers a delivery once all its events have been handled.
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
            .map(|inbox| inbox.parcels.clone());
        if inbox.is_none_or(|inbox| {
            inbox
                .try_send(Parcel::Events(delivery, Instant::now(), acknowledge))
                .is_err()
        }) {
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
    /// The number up to which the events of `delivery` are repeats.
    pub(super) fn repeats_up_to(&self, delivery: &Delivery) -> u64 {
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

    /// Where the stream must start if it has to be made again in the log `log`.
    pub(super) fn resume(&self, log: u64) -> Option<Cursor> {
        self.position().filter(|cursor| cursor.log() == log)
    }

    pub(super) fn position(&self) -> Option<Cursor> {
        self.handled.map(|(_, cursor)| cursor)
    }
}
