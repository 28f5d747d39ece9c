//! The background task that keeps one participant in its communicator.
//!
//! It holds the lease, runs the links' timer, and follows the directory's list. It needs nothing
//! from the application's threads, so a participant stays in for as long as its process lives.
//! When the participant is out, the task deregisters it and ends. If the task ends for any other
//! reason, the participant is out.

use std::sync::Arc;
use std::time::Duration;

use sss_net::machine::has_address;
use sss_net::warn_throttled;
use sss_wire::wire::Wire;
use sss_wire::{Client, Lease, LeaseNotice, Location};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::Instrument;

use crate::background;
use crate::directory::join_lock::{LOCK_LEASE, remove_unused_counter};
use crate::directory::listing::Listing;
use crate::error::Result;
use crate::group::Group;
use crate::key_exchange::KeyServer;
use crate::mail::Mailbox;
use crate::member::Member;
use crate::protocol::state::REMOVED;
use crate::udp::Listener;

/// Strangers' datagrams cause at most one look at the directory in this time.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(100);
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(2);

/// Reasons for being out.
const ADDRESS_GONE: &str = "this machine no longer has its address";
const LOGIN_REFUSED: &str = "the POP3 server no longer accepts its login";
const TASK_ENDED: &str = "its background task has ended";

pub(crate) struct Membership {
    pub(crate) member: Arc<Member>,
    pub(crate) group: Arc<Group>,
    pub(crate) listing: Listing,
    pub(crate) mailbox: Option<Arc<Mailbox>>,
    // These two serve for as long as they are held.
    pub(crate) _multicast_listener: Option<Arc<Listener>>,
    pub(crate) _key_server: Option<Arc<KeyServer>>,
}

impl Membership {
    /// Registers `location`, and returns the task, whose outcome is that of deregistering.
    ///
    /// If this is cancelled, the task still runs until the caller puts the member out.
    pub(crate) async fn start(
        self,
        client: &Client,
        location: Location,
    ) -> Result<JoinHandle<Result<()>>> {
        // A connection works only while the runtime that opened it is free, so the task has its own.
        let client = Client::with_wires(client.wires().clone()).with_timeout(client.timeout());
        let span = tracing::info_span!(
            "grid",
            component = self.listing.component,
            rank = self.member.own.rank
        );
        let (registered, is_registered) = oneshot::channel();
        // Messages may come as soon as it is registered.
        self.group.add_member(&self.member);
        let run = async move {
            let lease = client.with_patience(LOCK_LEASE).hold(location).await?;
            _ = registered.send(());
            self.run(&client, lease).await
        };
        let mut task = background::runtime()?.spawn(run.instrument(span));
        if is_registered.await.is_err() {
            // Then the task has ended, with the cause.
            (&mut task).await.map_err(background::task_failed)??;
        }
        Ok(task)
    }

    async fn run(self, client: &Client, lease: Lease) -> Result<()> {
        tokio::select! {
            biased;
            () = self.member.is_out() => {}
            () = lease_lost(&lease) => self.go_out(REMOVED),
            () = self.login_refused() => self.go_out(LOGIN_REFUSED),
            () = self.member.run_timer() => {}
            () = self.follow_directory(client) => {}
        }
        // The last acknowledgements.
        self.member.tick();
        let component = self.listing.component.clone();
        drop(self);
        lease.release().await?;
        // A counter that stays is ignored by whoever next finds the communicator empty.
        _ = timeout(CLEANUP_TIMEOUT, remove_unused_counter(client, &component)).await;
        Ok(())
    }

    fn go_out(&self, reason: &'static str) {
        self.member.update(|state| state.go_out(reason));
    }

    /// Mail for a participant that cannot fetch it would be lost with nobody told.
    async fn login_refused(&self) {
        match &self.mailbox {
            Some(mailbox) => mailbox.refused().await,
            None => std::future::pending().await,
        }
    }

    /// It never ends.
    async fn follow_directory(&self, client: &Client) {
        let mut wire = self.wire_with_secret(client);
        loop {
            self.wait_for_refresh().await;
            if let Err(error) = self.refresh(client).await {
                warn_throttled!("going on with the participants that were last known: {error}");
            }
            let current = self.wire_with_secret(client);
            if let (Some(old), Some(new)) = (&wire, &current)
                && !Arc::ptr_eq(old, new)
                && self.group.reload_secret(&client.wires().config()).is_ok()
            {
                wire = current;
            }
        }
    }

    /// That wire is made anew when the secret's files change. `None` if the keys are not made from it.
    fn wire_with_secret(&self, client: &Client) -> Option<Arc<dyn Wire>> {
        match self.group.own_key {
            Some(_) => None,
            None => client.wires().get("challenge").ok(),
        }
    }

    async fn wait_for_refresh(&self) {
        let started = Instant::now();
        let jitter = rand::random_range(0.5..1.0);
        loop {
            let interval = self.member.lock().refresh_interval().mul_f64(jitter);
            tokio::select! {
                biased;
                () = sleep_until(started + interval.max(MIN_REFRESH_INTERVAL)) => return,
                () = self.member.refresh_is_sooner() => {}
            }
        }
    }

    async fn refresh(&self, client: &Client) -> Result<()> {
        let known = self.member.lock().begin_refresh();
        let listed = self.listing.read(client).await?;
        // The machine is on the network again, but elsewhere, and the others know only the old address.
        if !has_address(self.member.own.address.ip()) {
            self.go_out(ADDRESS_GONE);
            return Ok(());
        }
        self.member.update(|state| {
            state.reconcile(known, listed);
            let mut reassemblies = self.group.reassemblies.lock();
            reassemblies.retain(|sender, _| !state.has_departed(*sender));
        });
        Ok(())
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.go_out(TASK_ENDED);
        self.group.remove_member(self.member.own.rank);
    }
}

/// The others may have been told that it has gone, and a rank does not come back.
async fn lease_lost(lease: &Lease) {
    let mut notices = lease.notices();
    while let Some(notice) = notices.next().await {
        if matches!(notice, LeaseNotice::RegisteredAgain) {
            return;
        }
    }
}
