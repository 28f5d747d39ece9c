//! What crosses between C and Rust: objects, strings and errors, and never a panic.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use ssslib_core::{Cause, Failure, Library, Result};

use crate::SSS;
use crate::codes::code_of;

/// An `SSS` is a number that is never used twice and never followed, so a stale one is an error and not a crash.
static OBJECTS: Mutex<(usize, BTreeMap<usize, Arc<Library>>)> = Mutex::new((0, BTreeMap::new()));

thread_local! {
    static LAST_ERROR: RefCell<Option<(c_int, CString)>> = const { RefCell::new(None) };
}

pub(crate) fn adopt(library: Library) -> SSS {
    let (last, objects) = &mut *OBJECTS.lock();
    *last += align_of::<u128>();
    objects.insert(*last, Arc::new(library));
    std::ptr::without_provenance_mut(*last)
}

pub(crate) fn object(sss: SSS) -> Result<Arc<Library>> {
    OBJECTS
        .lock()
        .1
        .get(&sss.addr())
        .cloned()
        .ok_or_else(no_object)
}

pub(crate) fn release(sss: SSS) -> Result<()> {
    let library = {
        let objects = &mut OBJECTS.lock().1;
        let library = objects.remove(&sss.addr());
        // An empty map keeps a node, which leak checkers would report.
        if objects.is_empty() {
            *objects = BTreeMap::new();
        }
        library
    };
    library
        .map(|library| library.abandon())
        .ok_or_else(no_object)
}

fn no_object() -> Failure {
    Failure::argument("the SSS object is null or has been freed")
}

/// `pointer` must be null, or end with NUL and outlast the call that it was passed to.
pub(crate) unsafe fn bytes<'a>(name: &str, pointer: *const c_char) -> Result<&'a [u8]> {
    if pointer.is_null() {
        Err(Failure::argument(format_args!("{name} is null")))
    } else {
        Ok(unsafe { CStr::from_ptr(pointer) }.to_bytes())
    }
}

/// As [`bytes`].
pub(crate) unsafe fn text<'a>(name: &str, pointer: *const c_char) -> Result<&'a str> {
    str::from_utf8(unsafe { bytes(name, pointer) }?)
        .map_err(|_| Failure::argument(format_args!("{name} is not UTF-8")))
}

/// Runs a call, and keeps its failure for `SSS_LastError`.
pub(crate) fn guard<T>(call: impl FnOnce() -> Result<T>) -> Option<T> {
    let panicked = |_| {
        Err(Failure::new(
            Cause::Other,
            "the library has a fault, which standard error describes",
        ))
    };
    let keep = |Failure { cause, message }| {
        let message = CString::new(message.replace('\0', "\\0")).unwrap_or_default();
        // A thread that is ending may have lost its variables already.
        LAST_ERROR.try_with(|last| last.replace(Some((code_of(cause), message))))
    };
    catch_unwind(AssertUnwindSafe(call))
        .unwrap_or_else(panicked)
        .map_err(keep)
        .ok()
}

pub(crate) fn status(call: impl FnOnce() -> Result<()>) -> c_int {
    guard(call).map_or(-1, |()| 0)
}

/// The result is from `malloc`, so that callers who use `free` are right too.
pub(crate) fn string<T: AsRef<[u8]>>(call: impl FnOnce() -> Result<T>) -> *mut c_char {
    let copy = |bytes: &[u8]| {
        // SAFETY: `strndup` reads no more than the given length.
        let copy = unsafe { libc::strndup(bytes.as_ptr().cast(), bytes.len()) };
        if copy.is_null() {
            Err(Failure::new(
                Cause::Other,
                "there is no memory for the message",
            ))
        } else {
            Ok(copy)
        }
    };
    guard(|| copy(call()?.as_ref())).unwrap_or_default()
}

pub(crate) fn last_error() -> (c_int, *const c_char) {
    let last = LAST_ERROR.try_with(|last| {
        last.borrow()
            .as_ref()
            .map(|(code, message)| (*code, message.as_ptr()))
    });
    last.ok().flatten().unwrap_or((0, c"".as_ptr()))
}
