//! Refusing locations that would draw their callers' credentials to the wrong place.

use std::sync::Arc;

use sss_daemon::Context;
use sss_schemas::{EVENT_MANAGER, Location, Quoted, SERVICE_DIRECTORY};
use sss_wire::wire::MUNGE;
use sss_wire::{Refusal, RefusalKind, Request};

/// The user who sent `request`, if it came on `munge`.
pub(crate) fn uid_of_sender(request: &Request) -> Option<u32> {
    Some(request.identity()?.user()?.uid())
}

/// A refusal is `forbidden`, upon which a client tries the directory's other wires.
pub(crate) fn check_registration(
    context: &Context,
    locations: &[Arc<Location>],
    request: &Request,
) -> Result<(), Refusal> {
    let is_restricted = !context.is_unrestricted(request);
    let sender = uid_of_sender(request);
    let objection = |location: &Arc<Location>| {
        // Its callers answer a challenge with the cluster's secret. Its owner could pass on one that
        // a daemon has put to it, and so gain every right.
        if is_restricted && location.protocol() == "challenge" {
            return Some(format!(
                "on the challenge wire, which takes all rights; register it on {}",
                if sender.is_some() { MUNGE } else { "ssl" }
            ));
        }
        match location.user() {
            // Its callers send a credential that this user's services might accept.
            Some(uid) if Some(uid) != sender && (is_restricted || !request.is_authenticated()) => {
                Some(format!("for uid {uid}, which takes all rights"))
            }
            None if location.protocol() == MUNGE && could_record_user(context, location) => Some(
                "with no user; send it to the directory on munge, which records that".to_owned(),
            ),
            _ => None,
        }
    };
    let mut objections = locations
        .iter()
        .filter_map(|location| Some((location, objection(location)?)));
    let Some((location, objection)) = objections.next() else {
        return Ok(());
    };
    let who = request
        .identity()
        .map_or("this client".into(), ToString::to_string);
    let component = Quoted(location.component());
    let message = format!("{who} may not register {component} {objection}");
    sss_net::warn_throttled!(peer = %request.peer(), "forbidden: {message}");
    Err(Refusal::new(RefusalKind::Forbidden, message))
}

/// Whether `location` needs a user, and the directory has a wire on which it would learn that.
fn could_record_user(context: &Context, location: &Location) -> bool {
    let config = context.client().wires().config();
    let mut own = config.locations_of(SERVICE_DIRECTORY);
    location.component() != EVENT_MANAGER && own.any(|own| own.protocol() == MUNGE)
}
