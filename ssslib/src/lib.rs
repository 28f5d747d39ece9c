//! SSSlib for C: `libsss.so` and `libsss.a`.
//!
//! ```c
//! SSS sss = SSS_Create(NULL);
//! char *handle = SSS_ClientInit(sss, "service-directory");
//! char *reply = NULL;
//! if (SSS_SendMessage(sss, handle, "<get-info/>") == 0) reply = SSS_RecvMessage(sss, handle);
//! puts(reply ? reply : SSS_LastError());
//! ```
//!
//! Each function here converts its arguments, and calls [`ssslib_core::Library`], which does the
//! work. `objects` maps an `SSS` to its library, `boundary` converts strings and keeps errors, and
//! `codes` numbers them.
//!
//! `include/sss.h` is generated from the public items and their doc comments, so those are written
//! for C programmers. `SSS_WRITE_HEADER=1 cargo test -p ssslib` writes it again.

#![allow(
    non_snake_case,
    non_camel_case_types,
    reason = "the specification gives the names"
)]
#![allow(
    clippy::missing_safety_doc,
    reason = "one rule covers all: a string is null or ends with NUL"
)]
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "each block only passes that rule on"
)]

mod boundary;
mod codes;
mod objects;

use std::ffi::{OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ssslib_core::Library;

use self::boundary::{bytes, guard, return_status, return_string, text};
pub use self::codes::*;
pub use self::objects::{SSS, SSS_Object};

/// Creates an object from the sss.conf at `config`. With NULL, sss.conf is looked for in the usual
/// places.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_Create(config: *const c_char) -> SSS {
    let config = unsafe { bytes("config", config) }.ok();
    let path = config.map(|path| Path::new(OsStr::from_bytes(path)));
    guard(|| Ok(objects::insert(Library::new(path)?))).unwrap_or_default()
}

/// Frees an object, closes all its connections, and ends the calls that wait on it.
///
/// Its locations stay registered. NULL is ignored.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_Free(sss: SSS) -> c_int {
    if sss.is_null() {
        return 0;
    }
    return_status(|| objects::free(sss))
}

/// Sets how long each call may wait. The default is 30 seconds, and 0 is no limit.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_SetTimeout(sss: SSS, seconds: f64) -> c_int {
    return_status(|| objects::get(sss)?.set_timeout(seconds))
}

/// Registers a location, which stays until it is removed.
///
/// A `host` of "" stands for a name or address of this machine that the cluster can reach.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_SDRegister(
    sss: SSS,
    service: *mut c_char,
    host: *mut c_char,
    port: c_int,
    protocol: *mut c_char,
) -> c_int {
    return_status(|| {
        let library = objects::get(sss)?;
        let service = unsafe { text("service", service) }?;
        let host = unsafe { text("host", host) }?;
        let protocol = unsafe { text("protocol", protocol) }?;
        library.block_on(library.register(service, host, port.into(), protocol))
    })
}

/// Removes a location. It is no error if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_SDRemove(
    sss: SSS,
    service: *mut c_char,
    host: *mut c_char,
    port: c_int,
    protocol: *mut c_char,
) -> c_int {
    return_status(|| {
        let library = objects::get(sss)?;
        let service = unsafe { text("service", service) }?;
        let host = unsafe { text("host", host) }?;
        let protocol = unsafe { text("protocol", protocol) }?;
        library.block_on(library.remove(service, host, port.into(), protocol))
    })
}

/// Does the server's handshake on an accepted socket, and returns a handle.
///
/// The wire is the one that this object last registered for the socket's port, or else that of a
/// static location on that port, or else the directory's.
///
/// The library uses a copy of `sock`, and makes the socket non-blocking. Close your own descriptor
/// whenever you like, and do not read from it.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_ServerInit(sss: SSS, sock: c_int) -> *mut c_char {
    return_string(|| {
        let library = objects::get(sss)?;
        library.block_on(library.server_init(sock))
    })
}

/// Returns the name of the client behind a handle from `SSS_ServerInit`.
///
/// That is its user on munge, the name in its certificate on ssl, and "" on the other wires.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_PeerName(sss: SSS, handle: *mut c_char) -> *mut c_char {
    return_string(|| {
        let library = objects::get(sss)?;
        let handle = unsafe { text("handle", handle) }?;
        library.block_on(library.peer_name(handle))
    })
}

/// Returns the address of the client behind a handle from `SSS_ServerInit`, such as
/// `10.0.0.7:40312` or `[fd00::7]:40312`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_PeerAddress(sss: SSS, handle: *mut c_char) -> *mut c_char {
    return_string(|| {
        let library = objects::get(sss)?;
        let handle = unsafe { text("handle", handle) }?;
        library.block_on(library.peer_address(handle))
    })
}

/// Finds a component by name, connects to it on its wire, and returns a handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_ClientInit(sss: SSS, service: *mut c_char) -> *mut c_char {
    return_string(|| {
        let library = objects::get(sss)?;
        let service = unsafe { text("service", service) }?;
        library.block_on(library.client_init(service))
    })
}

/// Closes a connection. The handle's string is still yours to free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_ClientClose(sss: SSS, handle: *mut c_char) -> c_int {
    return_status(|| {
        let library = objects::get(sss)?;
        let handle = unsafe { text("handle", handle) }?;
        library.block_on(library.close(handle))
    })
}

/// The same as `SSS_ClientClose`, for a handle from `SSS_ServerInit`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_ServerClose(sss: SSS, handle: *mut c_char) -> c_int {
    unsafe { SSS_ClientClose(sss, handle) }
}

/// Sends one message. After a timeout or a failed connection, nothing more can be sent on the
/// handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_SendMessage(
    sss: SSS,
    handle: *mut c_char,
    message: *mut c_char,
) -> c_int {
    return_status(|| {
        let library = objects::get(sss)?;
        let handle = unsafe { text("handle", handle) }?;
        let message = unsafe { bytes("message", message) }?;
        library.block_on(library.send(handle, message))
    })
}

/// Waits for one message, and returns it.
///
/// A timeout loses nothing. The end of the connection is reported as `SSS_ERROR_CLOSED`.
///
/// On a server, the library itself refuses events from a client that the access rules do not allow
/// to deliver them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_RecvMessage(sss: SSS, handle: *mut c_char) -> *mut c_char {
    return_string(|| {
        let library = objects::get(sss)?;
        let handle = unsafe { text("handle", handle) }?;
        library.block_on(library.receive(handle))
    })
}

/// Frees a handle's string or a message, as `free` would. NULL is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_FreeString(string: *mut c_char) {
    unsafe { libc::free(string.cast()) }
}

/// Returns the message of this thread's last failed call.
///
/// The text belongs to the library, and is valid until the thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_LastError() -> *const c_char {
    boundary::last_error_message()
}

/// Returns the `SSS_ERROR_` number of this thread's last failed call, or 0 if none has failed.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_LastErrorCode() -> c_int {
    boundary::last_error_code()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_header_is_current() {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
        let path = folder.join("include/sss.h");
        let mut generated = Vec::new();
        cbindgen::Builder::new()
            .with_config(cbindgen::Config::from_root_or_default(folder))
            .with_src(folder.join("src/lib.rs"))
            .generate()
            .unwrap()
            .write(&mut generated);
        if std::env::var_os("SSS_WRITE_HEADER").is_some() {
            std::fs::write(&path, &generated).unwrap();
        }
        assert!(
            std::fs::read(path).unwrap() == generated,
            "run `SSS_WRITE_HEADER=1 cargo test -p ssslib`"
        );
    }
}
