//! The table of the libraries that C holds as `SSS` objects.
//!
//! An `SSS` looks like a pointer, but is only a key into this table. It is never dereferenced and
//! never used twice, so a stale one is an error and not a crash.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use ssslib_core::{Failure, Library, Result};

/// What an `SSS` points to.
#[derive(Debug)]
pub struct SSS_Object;

/// A configuration, and any number of connections as client and as server.
pub type SSS = *mut SSS_Object;

/// Keys are aligned as the pointers from `malloc` are.
const KEY_STEP: usize = align_of::<u128>();

static OBJECTS: Mutex<Objects> = Mutex::new(Objects {
    last_key: 0,
    libraries: BTreeMap::new(),
});

struct Objects {
    last_key: usize,
    libraries: BTreeMap<usize, Arc<Library>>,
}

pub(crate) fn insert(library: Library) -> SSS {
    let mut objects = OBJECTS.lock();
    objects.last_key += KEY_STEP;
    let key = objects.last_key;
    objects.libraries.insert(key, Arc::new(library));
    std::ptr::without_provenance_mut(key)
}

pub(crate) fn get(sss: SSS) -> Result<Arc<Library>> {
    let library = OBJECTS.lock().libraries.get(&sss.addr()).cloned();
    library.ok_or_else(no_object_error)
}

/// Ends the calls that wait on the library. The last of them to return drops it.
pub(crate) fn free(sss: SSS) -> Result<()> {
    let library = remove(sss).ok_or_else(no_object_error)?;
    library.abandon();
    Ok(())
}

fn remove(sss: SSS) -> Option<Arc<Library>> {
    let libraries = &mut OBJECTS.lock().libraries;
    let library = libraries.remove(&sss.addr());
    // An empty map keeps a node, which leak checkers would report.
    if libraries.is_empty() {
        *libraries = BTreeMap::new();
    }
    library
}

fn no_object_error() -> Failure {
    Failure::argument("the SSS object is null or has been freed")
}
