//! Reading the causes that wires pack into an `io::Error`.

use std::io::{self, ErrorKind};

use sss_schemas::Refusal;

/// Returns the [`Refusal`] inside `error`, if there is one. It is either what a server must send to
/// its client before closing, or the reason why a handshake ended.
pub fn refusal_in(error: &io::Error) -> Option<&Refusal> {
    error.get_ref()?.downcast_ref()
}

/// Whether the peer has refused our secret or certificate, or we have refused the peer's.
///
/// A local firewall also causes `PermissionDenied`, but that error has an OS error number.
pub fn is_refused_credential(error: &io::Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied && error.raw_os_error().is_none()
}
