//! The native module `sss._native`, under the Python package `sss`.
//!
//! This module deals in plain values: strings, tuples and dictionaries. The package in `sss/` gives
//! them types, defaults and documentation, and `sss/_native.pyi` must match the signatures here.
//!
//! Start with `library`, whose methods return the classes in `lease` and `events`. Every call that
//! can block goes through `waiting`, and `fields` turns results into dictionaries.

mod events;
mod fields;
mod lease;
mod library;
mod waiting;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use super::{events::Watch, lease::Lease, library::Library};
}
