//! Recognising daemons of the first release by their refusals.
//!
//! Such a daemon refuses a newer extension with a message about syntax. These functions let the
//! client fall back, or reword the error to say that an upgrade is needed.

use crate::{Error, Refusal, RefusalKind, Since};

/// Whether a daemon has refused a request because it does not know the extension `name`.
pub fn lacks_extension(error: &Error, name: &str) -> bool {
    let Error::Refused(refusal) = error else {
        return false;
    };
    *refusal.kind() == RefusalKind::Invalid && refusal.message().contains(&format!("\"{name}\""))
}

/// Rewords the error of a directory that does not know maintenance marks or down locations.
pub(super) fn explain_old_directory(error: Error) -> Error {
    let Error::Refused(refusal) = &error else {
        return error;
    };
    let said = refusal.message();
    let lacking = match refusal.kind() {
        RefusalKind::UnknownCommand if said.contains("maintenance") => "maintenance",
        RefusalKind::Invalid if said.starts_with(r#"location has no field "down""#) => "down",
        _ => return error,
    };
    let message = format!("the service directory is too old to know \"{lacking}\"; upgrade it");
    Refusal::new(refusal.kind().clone(), message).into()
}

/// Rewords the error of an event manager that does not know times, `until` or latest events.
///
/// `bounds` are the values of `since` and `until` in the request.
pub(super) fn explain_old_event_manager(
    error: Error,
    bounds: impl IntoIterator<Item = Option<Since>>,
) -> Error {
    let Error::Refused(refusal) = &error else {
        return error;
    };
    let has_refused_a_time = *refusal.kind() == RefusalKind::BadCursor
        && refusal.message().contains("is not a cursor")
        && bounds
            .into_iter()
            .any(|bound| matches!(bound, Some(Since::Time(_))));
    let refused_option = ["latest", "until"]
        .into_iter()
        .find(|name| lacks_extension(&error, name));
    let lacking = match refused_option {
        Some(name) => name,
        None if has_refused_a_time => "time",
        None => return error,
    };
    let message = format!("the event manager is too old to know \"{lacking}\"; upgrade it");
    Refusal::new(RefusalKind::Invalid, message).into()
}
