//! A location that stays registered for as long as Python holds it.

use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;
use ssslib_core::{Failure, Library};
use tokio::sync::RwLock;
use tokio::time::timeout;

use crate::fields::{Fields, fields_of};
use crate::waiting::{parse_timeout, wait};

/// A thread in `turn_ended` gives up its read lock this often, so that another can release the
/// lease.
const MAX_LOCK_HOLD: Duration = Duration::from_millis(20);
const RELEASED: &str = "the lease has been released";

#[pyclass(frozen, module = "sss._native")]
pub(crate) struct Lease {
    #[pyo3(get)]
    location: Fields,
    /// `None` once the lease has been released.
    lease: RwLock<Option<sss_wire::Lease>>,
    library: Arc<Library>,
}

impl Lease {
    pub(crate) fn new(lease: sss_wire::Lease, library: Arc<Library>) -> Self {
        Self {
            location: fields_of(lease.location()),
            lease: RwLock::new(Some(lease)),
            library,
        }
    }

    async fn end_of_turn(&self) -> String {
        loop {
            let lease = self.lease.read().await;
            let Some(lease) = &*lease else {
                return RELEASED.into();
            };
            if let Ok(cause) = timeout(MAX_LOCK_HOLD, lease.turn_ended()).await {
                return cause;
            }
        }
    }
}

#[pymethods]
impl Lease {
    /// Lists the location as down for this reason, or with no reason as up again.
    fn set_down(&self, py: Python<'_>, reason: Option<String>) -> PyResult<()> {
        wait(py, &self.library, async {
            let lease = self.lease.read().await;
            let lease = lease.as_ref().ok_or_else(|| Failure::argument(RELEASED))?;
            match reason {
                Some(reason) => self.library.limit(lease.set_down(&reason)).await,
                None => self.library.limit(lease.set_up()).await,
            }
        })
    }

    /// Waits until a standby must stop its work, and returns the cause, or `None` after `seconds`.
    fn turn_ended(&self, py: Python<'_>, seconds: Option<f64>) -> PyResult<Option<String>> {
        let time_limit = parse_timeout(py, seconds)?;
        wait(py, &self.library, async {
            Ok(timeout(time_limit, self.end_of_turn()).await.ok())
        })
    }

    fn release(&self, py: Python<'_>) -> PyResult<()> {
        wait(py, &self.library, async {
            let lease = self.lease.write().await.take();
            match lease {
                Some(lease) => self.library.limit(lease.release()).await,
                None => Ok(()),
            }
        })
    }
}
