//! What a wire has put into an I/O error.

use std::io::{self, ErrorKind};

use sss_schemas::Refusal;

/// The refusal behind `error`: one that a server owes its client, or that ended a handshake.
pub fn refusal_in(error: &io::Error) -> Option<&Refusal> {
    error.get_ref()?.downcast_ref()
}

/// Whether the peer has refused our secret or certificate, or we have refused the peer's.
///
/// A local firewall also gives `PermissionDenied`, but with an error number.
pub fn is_refused_credential(error: &io::Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied && error.raw_os_error().is_none()
}
