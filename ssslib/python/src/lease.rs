//! A location that is held.

use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;
use ssslib_core::{Failure, Library};
use tokio::sync::RwLock;
use tokio::time::timeout;

use crate::waiting::{time_limit, wait};
use crate::{Fields, fields_of};

/// How long a thread that waits for the end of the turn may hold up one that releases the lease.
const SLICE: Duration = Duration::from_millis(20);
const RELEASED: &str = "the lease has been released";

#[pyclass(frozen, module = "sss._native")]
pub(crate) struct Lease {
    #[pyo3(get)]
    location: Fields,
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
            if let Ok(cause) = timeout(SLICE, lease.turn_ended()).await {
                return cause;
            }
        }
    }
}

#[pymethods]
impl Lease {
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

    fn turn_ended(&self, py: Python<'_>, seconds: Option<f64>) -> PyResult<Option<String>> {
        let time = time_limit(py, seconds)?;
        wait(py, &self.library, async {
            Ok(timeout(time, self.end_of_turn()).await.ok())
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
