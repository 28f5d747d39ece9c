//! The background task that keeps one participant in its communicator.
//!
//! The task holds the lease, runs the links' timer, and follows the directory's list. It needs
//! nothing from the application's threads, so a participant stays in for as long as its process
//! lives. `builder` starts it, and these stay true:
//!
//! - When the participant is out, the task deregisters it and ends.
//! - If the task ends for any other reason, the participant is out.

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
use crate::directory::join_lock::{LOCK_TTL, remove_unused_counter};
use crate::directory::listing::Listing;
use crate::error::Result;
use crate::group::Group;
use crate::key_exchange::KeyServer;
use crate::mail::Mailbox;
use crate::member::Member;
use crate::protocol::state::REMOVED;
use crate::udp::Listener;

/// Datagrams from unknown ranks cause at most one reading of the directory in this time.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(100);
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(2);

// Reasons for being out.
const ADDRESS_GONE: &str = "this machine no longer has its address";
const LOGIN_REFUSED: &str = "the POP3 server no longer accepts its login";
const TASK_ENDED: &str = "its background task has ended";

pub(crate) struct Membership {
    pub(crate) member: Arc<Member>,
    pub(crate) group: Arc<Group>,
    pub(crate) listing: Listing,
    pub(crate) mailbox: Option<Arc<Mailbox>>,
    // These two are only held here, to keep them running.
    pub(crate) _multicast_listener: Option<Arc<Listener>>,
    pub(crate) _key_server: Option<Arc<KeyServer>>,
}

impl Membership {
    /// Registers `location`, and returns the task. The task's result is that of deregistering.
    ///
    /// If this call is cancelled, the task still runs until the caller marks the member as out.
    pub(crate) async fn start(
        self,
        client: &Client,
        location: Location,
    ) -> Result<JoinHandle<Result<()>>> {
        // A connection works only while the runtime that opened it is free. The application may
        // keep its runtime busy, so the task gets a client of its own.
        let client = Client::with_wires(client.wires().clone()).with_timeout(client.timeout());
        let span = tracing::info_span!(
            "grid",
            component = self.listing.component,
            rank = self.member.own.rank
        );
        let (registered, is_registered) = oneshot::channel();
        // Messages may come as soon as the location is registered.
        self.group.add_member(&self.member);
        let run = async move {
            let lease = client.with_patience(LOCK_TTL).hold(location).await?;
            _ = registered.send(());
            self.run(&client, lease).await
        };
        let mut task = background::runtime()?.spawn(run.instrument(span));
        if is_registered.await.is_err() {
            // The task ended before it registered, and its result says why.
            (&mut task).await.map_err(background::task_failed)??;
        }
        Ok(task)
    }

    async fn run(self, client: &Client, lease: Lease) -> Result<()> {
        tokio::select! {
            biased;
            () = self.member.wait_until_out() => {}
            () = lease_lost(&lease) => self.mark_out(REMOVED),
            () = self.login_refused() => self.mark_out(LOGIN_REFUSED),
            () = self.member.run_timer() => {}
            () = self.follow_directory(client) => {}
        }
        // Acknowledge what arrived last, so that its senders do not report it as undelivered.
        self.member.tick();
        let component = self.listing.component.clone();
        drop(self);
        lease.release().await?;
        // A counter that stays is ignored by whoever next finds the communicator empty.
        _ = timeout(CLEANUP_TIMEOUT, remove_unused_counter(client, &component)).await;
        Ok(())
    }

    fn mark_out(&self, reason: &'static str) {
        self.member.update(|state| state.mark_out(reason));
    }

    /// Completes if the POP3 server refuses the login. The participant must then go, or mail for it
    /// would be lost with nobody told.
    async fn login_refused(&self) {
        match &self.mailbox {
            Some(mailbox) => mailbox.wait_until_refused().await,
            None => std::future::pending().await,
        }
    }

    /// Keeps reading the list of participants, and reloads the keys when the secret changes. This
    /// never returns.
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
            {
                // After a failure `wire` stays as it was, so the next round tries again.
                let reloaded = self.group.reload_secret(&client.wires().config());
                if reloaded.is_ok() {
                    wire = current;
                }
            }
        }
    }

    /// Returns the `challenge` wire, or `None` if the keys are not derived from the secret.
    ///
    /// The client replaces this wire when the secret's files change, so a new wire means a new
    /// secret.
    fn wire_with_secret(&self, client: &Client) -> Option<Arc<dyn Wire>> {
        match self.group.exchanged_key {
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
                () = self.member.refresh_rescheduled() => {}
            }
        }
    }

    async fn refresh(&self, client: &Client) -> Result<()> {
        let known = self.member.lock().begin_refresh();
        let listed = self.listing.read(client).await?;
        // If the directory answers but the address is gone, the machine has moved to another
        // network. The others know only the old address.
        if !has_address(self.member.own.address.ip()) {
            self.mark_out(ADDRESS_GONE);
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
        self.mark_out(TASK_ENDED);
        self.group.remove_member(self.member.own.rank);
    }
}

/// Completes if the lease ran out and had to be registered again. The others may have seen the
/// participant go in between, and a rank never comes back.
async fn lease_lost(lease: &Lease) {
    let mut notices = lease.notices();
    while let Some(notice) = notices.next().await {
        if matches!(notice, LeaseNotice::RegisteredAgain) {
            return;
        }
    }
}
