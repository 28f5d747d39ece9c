//! Refuses a location that would make its callers send their credentials to someone who should not
//! have them.
//!
//! The access rules decide which *names* a client may register. These checks come on top of those,
//! and look at the location's wire and user.

use std::sync::Arc;

use sss_daemon::Context;
use sss_schemas::{EVENT_MANAGER, Location, Quoted, SERVICE_DIRECTORY};
use sss_wire::wire::MUNGE;
use sss_wire::{Refusal, RefusalKind, Request};

/// The user who sent `request`, if it came on `munge`.
pub(super) fn uid_of_sender(request: &Request) -> Option<u32> {
    Some(request.identity()?.user()?.uid())
}

/// Refuses with `forbidden`, which makes a client try the directory's other wires.
pub(super) fn check_registration(
    context: &Context,
    locations: &[Arc<Location>],
    request: &Request,
) -> Result<(), Refusal> {
    let is_restricted = !context.is_unrestricted(request);
    for location in locations {
        let Some(problem) = find_problem(context, location, request, is_restricted) else {
            continue;
        };
        let who = request
            .identity()
            .map_or("this client".into(), ToString::to_string);
        let component = Quoted(location.component());
        let message = format!("{who} may not register {component} {problem}");
        sss_net::warn_throttled!(peer = %request.peer(), "forbidden: {message}");
        return Err(Refusal::new(RefusalKind::Forbidden, message));
    }
    Ok(())
}

/// Says why the sender of `request` may not register `location`, if it may not.
fn find_problem(
    context: &Context,
    location: &Location,
    request: &Request,
    is_restricted: bool,
) -> Option<String> {
    let sender = uid_of_sender(request);
    // Callers on this wire answer a challenge with the cluster's secret. Whoever listens there
    // could pass on a daemon's challenge, and use the answer to gain every right.
    if is_restricted && location.protocol() == "challenge" {
        return Some(format!(
            "on the challenge wire, which takes all rights; register it on {}",
            if sender.is_some() { MUNGE } else { "ssl" }
        ));
    }
    match location.user() {
        // Callers would send the listener a credential that this other user's services might
        // accept.
        Some(uid) if Some(uid) != sender && (is_restricted || !request.is_authenticated()) => {
            Some(format!("for uid {uid}, which takes all rights"))
        }
        None if location.protocol() == MUNGE && could_record_user(context, location) => {
            Some("with no user; send it to the directory on munge, which records that".to_owned())
        }
        _ => None,
    }
}

/// Whether `location` needs a user, and the directory listens on `munge`, where it would learn who
/// that is.
fn could_record_user(context: &Context, location: &Location) -> bool {
    let config = context.client().wires().config();
    let mut own = config.locations_of(SERVICE_DIRECTORY);
    location.component() != EVENT_MANAGER && own.any(|own| own.protocol() == MUNGE)
}
