//! The URL paths at which components are served.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/');

/// The paths that one listener serves.
#[derive(Debug)]
pub(super) enum Paths {
    /// On `http`, each component has its name as its path.
    Components(Vec<String>),
    /// On `sssrmap` the paths are fixed, and lead to the first component.
    Sssrmap,
}

impl Paths {
    /// Returns the index of the component that a request's `target` names.
    pub(super) fn find(&self, target: &str) -> Option<usize> {
        // A request through a proxy names the whole URL.
        let path = target
            .strip_prefix("http://")
            .map_or(Some(target), |url| url.find('/').map(|at| &url[at..]))?;
        let name = path.split('?').next()?.strip_prefix('/')?;
        match self {
            Self::Sssrmap => matches!(name, "SSSRMAP" | "SSSRMAP3").then_some(0),
            Self::Components(components) => {
                let decoded = percent_decode_str(name).decode_utf8_lossy();
                components
                    .iter()
                    .position(|component| *component == decoded || component == name)
            }
        }
    }

    /// The valid paths, for an error message.
    pub(super) fn example(&self) -> String {
        match self {
            Self::Sssrmap => "/SSSRMAP".into(),
            Self::Components(components) => format!("/{}", components.join(" or /")),
        }
    }
}

/// The path to which an `http` client posts for `component`.
pub(super) fn path_of(component: &str) -> String {
    format!("/{}", utf8_percent_encode(component, ESCAPED_IN_PATH))
}
