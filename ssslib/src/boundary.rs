//! Carrying strings and errors between C and Rust.
//!
//! Every exported function that can fail runs inside [`guard`], so no panic unwinds into C, and
//! each failure is kept for `SSS_LastError`.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use ssslib_core::{Cause, Failure, Result};

use crate::codes::code_of;

thread_local! {
    static LAST_ERROR: RefCell<Option<LastError>> = const { RefCell::new(None) };
}

/// A failure in the form in which C reads it.
struct LastError {
    code: c_int,
    message: CString,
}

/// Borrows the string argument called `name`.
///
/// # Safety
///
/// `pointer` must be null, or point to a string that ends with NUL and outlasts `'a`.
pub(crate) unsafe fn bytes<'a>(name: &str, pointer: *const c_char) -> Result<&'a [u8]> {
    if pointer.is_null() {
        return Err(Failure::argument(format_args!("{name} is null")));
    }
    Ok(unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

/// Like [`bytes`], and with the same safety rule, for an argument that must be UTF-8.
pub(crate) unsafe fn text<'a>(name: &str, pointer: *const c_char) -> Result<&'a str> {
    let bytes = unsafe { bytes(name, pointer) }?;
    str::from_utf8(bytes).map_err(|_| Failure::argument(format_args!("{name} is not UTF-8")))
}

/// Runs a call. If it fails or panics, this keeps the failure and returns `None`.
pub(crate) fn guard<T>(call: impl FnOnce() -> Result<T>) -> Option<T> {
    let failure = match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => return Some(value),
        Ok(Err(failure)) => failure,
        Err(_panic) => Failure::new(
            Cause::Other,
            "the library has a fault, which standard error describes",
        ),
    };
    set_last_error(&failure);
    None
}

/// Runs a call for a function that returns 0, or -1 on failure.
pub(crate) fn return_status(call: impl FnOnce() -> Result<()>) -> c_int {
    guard(call).map_or(-1, |()| 0)
}

/// Runs a call for a function that returns a string, or NULL on failure.
pub(crate) fn return_string<T: AsRef<[u8]>>(call: impl FnOnce() -> Result<T>) -> *mut c_char {
    guard(|| copy_for_c(call()?.as_ref())).unwrap_or_default()
}

/// The code of this thread's last failure, or 0.
pub(crate) fn last_error_code() -> c_int {
    read_last_error(|last| last.code).unwrap_or(0)
}

/// The message of this thread's last failure, or "". It is valid until the thread's next failure.
pub(crate) fn last_error_message() -> *const c_char {
    read_last_error(|last| last.message.as_ptr()).unwrap_or(c"".as_ptr())
}

/// The copy comes from `malloc`, so that a caller may also release it with `free`.
fn copy_for_c(bytes: &[u8]) -> Result<*mut c_char> {
    // SAFETY: `strndup` reads no more than the given length.
    let copy = unsafe { libc::strndup(bytes.as_ptr().cast(), bytes.len()) };
    if copy.is_null() {
        return Err(Failure::new(
            Cause::Other,
            "there is no memory for the message",
        ));
    }
    Ok(copy)
}

fn set_last_error(failure: &Failure) {
    let error = LastError {
        code: code_of(failure.cause),
        message: CString::new(failure.message.replace('\0', "\\0")).unwrap_or_default(),
    };
    // A thread that is ending may have lost its variables already.
    _ = LAST_ERROR.try_with(|last| last.replace(Some(error)));
}

fn read_last_error<T>(read: impl FnOnce(&LastError) -> T) -> Option<T> {
    let found = LAST_ERROR.try_with(|last| last.borrow().as_ref().map(read));
    found.ok().flatten()
}
