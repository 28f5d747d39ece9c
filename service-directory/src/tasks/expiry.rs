//! Removes the locations whose leases have run out.

use std::time::{Duration, Instant};

use sss_daemon::Micros;
use sss_daemon::journal::Journal;

use crate::leases::TICK_INTERVAL;
use crate::state::{Command, LeaseStatus, State};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) async fn expire_leases(journal: Journal<State>) {
    let lease_added = journal.state().lease_added.clone();
    loop {
        let status = journal.state().check_leases(Instant::now());
        match status {
            LeaseStatus::NoLeases => lease_added.notified().await,
            LeaseStatus::NoneDue => tokio::time::sleep(TICK_INTERVAL).await,
            LeaseStatus::SomeDue => {
                match journal.submit(Command::Expire { at: Micros::now() }).await {
                    Ok(_) => tokio::task::yield_now().await,
                    Err(_) => tokio::time::sleep(RETRY_INTERVAL).await,
                }
            }
        }
    }
}
