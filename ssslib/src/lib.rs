//! SSSlib for C. The comments here become those of `include/sss.h`.
//!
//! ```c
//! SSS sss = SSS_Create(NULL);
//! char *handle = SSS_ClientInit(sss, "service-directory");
//! char *reply = SSS_SendMessage(sss, handle, "<get-info/>") == 0 ? SSS_RecvMessage(sss, handle) : NULL;
//! puts(reply ? reply : SSS_LastError());
//! ```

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

use std::ffi::{OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ssslib_core::Library;

use self::boundary::{bytes, guard, object, status, string, text};
pub use self::codes::*;

/// What an `SSS` points to.
#[derive(Debug)]
pub struct SSS_Object;

/// A configuration, and any number of connections as client and as server.
pub type SSS = *mut SSS_Object;

/// Makes an object from the sss.conf at `config`, or with NULL from the one in the usual places.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_Create(config: *const c_char) -> SSS {
    let path = unsafe { bytes("config", config) }
        .ok()
        .map(|path| Path::new(OsStr::from_bytes(path)));
    guard(|| Library::new(path).map(boundary::adopt)).unwrap_or_default()
}

/// Closes all its connections, and ends the calls that wait on it. Its locations stay registered. NULL is ignored.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_Free(sss: SSS) -> c_int {
    status(|| {
        if sss.is_null() {
            Ok(())
        } else {
            boundary::release(sss)
        }
    })
}

/// Sets how long each call may wait. The default is 30 seconds, and 0 is no limit.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_SetTimeout(sss: SSS, seconds: f64) -> c_int {
    status(|| object(sss)?.set_timeout(seconds))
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
    status(|| {
        let (library, [service, host, protocol]) =
            (object(sss)?, unsafe { place(service, host, protocol) }?);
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
    status(|| {
        let (library, [service, host, protocol]) =
            (object(sss)?, unsafe { place(service, host, protocol) }?);
        library.block_on(library.remove(service, host, port.into(), protocol))
    })
}

/// Does the server's handshake on an accepted socket, and returns a handle.
///
/// The wire is the one that this object last registered for the socket's port, or that of a static location there,
/// or else the directory's.
/// The library uses a copy of `sock`, and makes it non-blocking. Close your own whenever you like, and do not read it.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_ServerInit(sss: SSS, sock: c_int) -> *mut c_char {
    string(|| object(sss).and_then(|library| library.block_on(library.server_init(sock))))
}

/// For a handle from `SSS_ServerInit`, who the client is: its user on munge, and on ssl the name in its certificate.
///
/// On the other wires it is "".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_PeerName(sss: SSS, handle: *mut c_char) -> *mut c_char {
    string(|| {
        let library = object(sss)?;
        library.block_on(library.peer_name(unsafe { text("handle", handle) }?))
    })
}

/// For a handle from `SSS_ServerInit`, where the client is, as "10.0.0.7:40312" or `[fd00::7]:40312`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_PeerAddress(sss: SSS, handle: *mut c_char) -> *mut c_char {
    string(|| {
        let library = object(sss)?;
        library.block_on(library.peer_address(unsafe { text("handle", handle) }?))
    })
}

/// Finds a component by name, connects to it on its wire, and returns a handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_ClientInit(sss: SSS, service: *mut c_char) -> *mut c_char {
    string(|| {
        let library = object(sss)?;
        library.block_on(library.client_init(unsafe { text("service", service) }?))
    })
}

/// Closes a connection. The handle's string is still yours to free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_ClientClose(sss: SSS, handle: *mut c_char) -> c_int {
    status(|| {
        let library = object(sss)?;
        library.block_on(library.close(unsafe { text("handle", handle) }?))
    })
}

/// The same as `SSS_ClientClose`, for a handle from `SSS_ServerInit`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_ServerClose(sss: SSS, handle: *mut c_char) -> c_int {
    unsafe { SSS_ClientClose(sss, handle) }
}

/// Sends one message. After a timeout, as after a failed connection, nothing more can be sent.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_SendMessage(
    sss: SSS,
    handle: *mut c_char,
    message: *mut c_char,
) -> c_int {
    status(|| {
        let (library, handle, message) = unsafe {
            (
                object(sss)?,
                text("handle", handle)?,
                bytes("message", message)?,
            )
        };
        library.block_on(library.send(handle, message))
    })
}

/// Waits for one message. A timeout loses nothing, and the end of the connection is `SSS_ERROR_CLOSED`.
///
/// On a server, the library itself refuses events from a client that the access rules do not let deliver them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_RecvMessage(sss: SSS, handle: *mut c_char) -> *mut c_char {
    string(|| {
        let library = object(sss)?;
        library.block_on(library.receive(unsafe { text("handle", handle) }?))
    })
}

/// Frees a handle's string or a message, as `free` would. NULL is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn SSS_FreeString(string: *mut c_char) {
    unsafe { libc::free(string.cast()) }
}

/// Why this thread's last failed call failed. The text is the library's, and lasts until the thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_LastError() -> *const c_char {
    boundary::last_error().1
}

/// The same as one of the `SSS_ERROR_` numbers, or 0 if no call has failed.
#[unsafe(no_mangle)]
pub extern "C" fn SSS_LastErrorCode() -> c_int {
    boundary::last_error().0
}

unsafe fn place<'a>(
    service: *const c_char,
    host: *const c_char,
    protocol: *const c_char,
) -> ssslib_core::Result<[&'a str; 3]> {
    unsafe {
        Ok([
            text("service", service)?,
            text("host", host)?,
            text("protocol", protocol)?,
        ])
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_header_is_current() {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
        let builder =
            cbindgen::Builder::new().with_config(cbindgen::Config::from_root_or_default(folder));
        let (mut generated, path) = (Vec::new(), folder.join("include/sss.h"));
        builder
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
