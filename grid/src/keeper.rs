//! Holding a participant's lease, and keeping its view of the group true.

use std::sync::Arc;
use std::time::Duration;

use sss_wire::internal::has_address;
use sss_wire::{Lease, LeaseNotice, warn_throttled};
use tokio::time::{sleep, timeout};

use crate::Result;
use crate::core::Core;
use crate::door::{Door, named};
use crate::packet::Keys;
use crate::state::REMOVED;

/// Strangers' datagrams cause at most one look at the directory in this time.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const TIDYING_TIME: Duration = Duration::from_secs(2);
const ADDRESS_GONE: &str = "this machine no longer has its address";

/// Runs until the participant is out, and then deregisters it.
pub(crate) async fn keep(core: Arc<Core>, lease: Lease, pause: Duration) -> Result<()> {
    let mut notices = lease.notices();
    // The others may have been told that it has gone, and a rank does not come back.
    let lost = async {
        while !matches!(
            notices.next().await,
            Some(LeaseNotice::RegisteredAgain) | None
        ) {}
    };
    tokio::select! {
        () = lost => core.update(|state| state.go_out(REMOVED)),
        () = follow(&core, pause) => {}
        () = core.keep_time() => {}
    }
    core.tick();
    core.group.members.write().remove(&core.own.rank);
    lease.release().await?;
    drop(timeout(TIDYING_TIME, Door::tidy(&core.client, &core.component)).await);
    Ok(())
}

async fn follow(core: &Core, pause: Duration) {
    let challenge_wire = || match core.user {
        Some(_) => None,
        None => core.client.wires().get("challenge").ok(),
    };
    let mut wire = challenge_wire();
    let look = async {
        loop {
            drop(
                timeout(
                    pause.mul_f64(rand::random_range(0.5..1.0)),
                    core.bells.keeper.notified(),
                )
                .await,
            );
            if let Err(error) = refresh(core).await {
                warn_throttled!("going on with the participants that were last known: {error}");
            }
            // That wire is made anew when the secret's files change.
            let current = challenge_wire();
            if current
                .as_ref()
                .zip(wire.as_ref())
                .is_some_and(|(new, old)| !Arc::ptr_eq(new, old))
                && let Ok(keys) = Keys::load(&core.client.wires().config(), core.group.id)
            {
                (*core.group.keys.write(), wire) = (keys, current);
            }
            sleep(SHORTEST_PAUSE).await;
        }
    };
    tokio::select! {
        biased;
        _ = core.wait(|state| state.out) => {}
        () = look => {}
    }
}

async fn refresh(core: &Core) -> Result<()> {
    let known = core.state.lock().links.keys().copied().collect();
    let locations = core.client.get_locations(&[named(&core.component)]).await?;
    // The machine is on the network again, but elsewhere, and the others know only the old address.
    if !has_address(core.own.address.ip()) {
        core.update(|state| state.go_out(ADDRESS_GONE));
        return Ok(());
    }
    let listed = locations
        .iter()
        .filter_map(|location| core.participant_at(location));
    core.update(|state| {
        state.reconcile(known, listed.collect());
        core.group
            .reassemblies
            .lock()
            .retain(|sender, _| !state.has_departed(*sender));
    });
    Ok(())
}
