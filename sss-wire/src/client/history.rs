//! Times and latest events, which the first release's event manager does not know.

use super::lacks_extension;
use crate::{Error, Refusal, RefusalKind, Since};

/// Where the event manager has refused an extension that it does not know, the result says so.
///
/// `places` are the values of `since` and `until` in the request.
pub(super) fn explain(error: Error, places: impl IntoIterator<Item = Option<Since>>) -> Error {
    let Error::Refused(refusal) = &error else {
        return error;
    };
    let mut places = places.into_iter();
    let has_refused_a_time = *refusal.kind() == RefusalKind::BadCursor
        && refusal.message().contains("is not a cursor")
        && places.any(|place| matches!(place, Some(Since::Time(_))));
    let mut options = ["latest", "until"].into_iter();
    let lacking = options.find(|name| lacks_extension(&error, name));
    let Some(lacking) = lacking.or(has_refused_a_time.then_some("time")) else {
        return error;
    };
    let message = format!("the event manager is too old to know \"{lacking}\"; upgrade it");
    Refusal::new(RefusalKind::Invalid, message).into()
}
