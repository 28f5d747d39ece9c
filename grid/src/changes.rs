//! The stream of joins and departures that an application can follow.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::broadcast::{self, error::RecvError};

use crate::deadline::Deadline;
use crate::error::{Error, Result};
use crate::member::Member;
use crate::participant::Change;
use crate::protocol::state::LEFT;

/// The joins and departures of the other participants, in order.
///
/// [`Grid::changes`](crate::Grid::changes) returns this.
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

    /// Waits for the next change.
    ///
    /// A reader that falls 4,096 changes behind gets [`Error::MissedChanges`], and can then go on.
    pub async fn next(&mut self) -> Result<Change> {
        let deadline = Deadline::after(self.timeout);
        match deadline.run(self.receiver.recv()).await {
            Some(Ok(change)) => Ok(change),
            Some(Err(RecvError::Lagged(count))) => Err(Error::MissedChanges(count)),
            Some(Err(RecvError::Closed)) => Err(self.out_error()),
            None => Err(Error::TimedOut("nobody has joined or left".into())),
        }
    }

    /// Says why the participant is out. A member that has been dropped has left.
    fn out_error(&self) -> Error {
        let member = self.member.upgrade();
        let error = member.and_then(|member| member.lock().check_not_out().err());
        error.unwrap_or_else(|| Error::Out {
            reason: LEFT.into(),
        })
    }
}
