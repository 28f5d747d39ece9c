//! News of who joins and leaves.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::broadcast::{self, error::RecvError};

use crate::deadline::Deadline;
use crate::error::{Error, Result};
use crate::member::Member;
use crate::participant::Change;
use crate::protocol::state::LEFT;

/// News of the other participants, in order.
#[derive(Debug)]
pub struct Changes {
    receiver: broadcast::Receiver<Change>,
    member: Weak<Member>,
    timeout: Option<Duration>,
}

impl Changes {
    pub(crate) fn new(member: &Arc<Member>, timeout: Option<Duration>) -> Self {
        Self {
            receiver: member.lock().changes(),
            member: Arc::downgrade(member),
            timeout,
        }
    }

    /// Waits for the next. A reader that falls 4,096 behind gets an error, and can then go on.
    pub async fn next(&mut self) -> Result<Change> {
        match Deadline::after(self.timeout)
            .run(self.receiver.recv())
            .await
        {
            Some(Ok(change)) => Ok(change),
            Some(Err(RecvError::Lagged(count))) => Err(Error::MissedChanges(count)),
            Some(Err(RecvError::Closed)) => Err(self.out()),
            None => Err(Error::TimedOut("nobody has joined or left".into())),
        }
    }

    fn out(&self) -> Error {
        let member = self.member.upgrade();
        let error = member.and_then(|member| member.lock().check_in().err());
        error.unwrap_or_else(|| Error::Out {
            reason: LEFT.into(),
        })
    }
}
