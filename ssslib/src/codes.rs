//! The numbers that `SSS_LastErrorCode` returns. The Perl and Java bindings repeat them.

use std::ffi::c_int;

/// A null pointer, a stale object or handle, or an invalid value.
pub const SSS_ERROR_ARGUMENT: c_int = 1;
/// sss.conf, a secret or a certificate cannot be used, or a wire is unknown.
pub const SSS_ERROR_CONFIG: c_int = 2;
/// The component has no location.
pub const SSS_ERROR_NOT_FOUND: c_int = 3;
/// No location of the component answered.
pub const SSS_ERROR_UNREACHABLE: c_int = 4;
/// One side did not accept the other's secret or certificate.
pub const SSS_ERROR_AUTHENTICATION: c_int = 5;
/// A daemon answered with an error.
pub const SSS_ERROR_REFUSED: c_int = 6;
/// The timeout passed.
pub const SSS_ERROR_TIMEOUT: c_int = 7;
/// The connection has ended or broken.
pub const SSS_ERROR_CLOSED: c_int = 8;
/// A change was sent to a daemon, and no reply came.
pub const SSS_ERROR_OUTCOME_UNKNOWN: c_int = 9;
/// Anything else, such as a peer that breaks the rules of its wire.
pub const SSS_ERROR_OTHER: c_int = 10;

pub(crate) fn code_of(cause: ssslib_core::Cause) -> c_int {
    use ssslib_core::Cause::*;
    match cause {
        Argument => SSS_ERROR_ARGUMENT,
        Config => SSS_ERROR_CONFIG,
        NotFound => SSS_ERROR_NOT_FOUND,
        Unreachable => SSS_ERROR_UNREACHABLE,
        Authentication => SSS_ERROR_AUTHENTICATION,
        Refused => SSS_ERROR_REFUSED,
        Timeout => SSS_ERROR_TIMEOUT,
        Closed => SSS_ERROR_CLOSED,
        OutcomeUnknown => SSS_ERROR_OUTCOME_UNKNOWN,
        Other => SSS_ERROR_OTHER,
    }
}
