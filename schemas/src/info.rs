//! The reply to `get-info`.

use crate::xml;

/// A daemon's description of itself, in answer to `<get-info/>`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The daemon's component name.
    pub component: String,
    /// The daemon's release.
    pub version: String,
    /// The extensions to the SSS protocol that the daemon supports.
    pub extensions: Vec<String>,
    /// For a replica, `leader` or `follower`.
    pub role: Option<String>,
    /// For a replica, where the leader listens, if there is one just now.
    pub leader: Option<String>,
}

impl Info {
    /// Describes a daemon that is not a replica.
    #[doc(hidden)]
    pub fn new<'a>(
        component: &str,
        version: &str,
        extensions: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let extensions = extensions.into_iter().map(Into::into).collect();
        Self {
            component: component.into(),
            version: version.into(),
            extensions,
            role: None,
            leader: None,
        }
    }

    /// The `<info>` element.
    #[doc(hidden)]
    pub fn to_xml(&self) -> String {
        let mut out = String::from("<info");
        xml::write_attribute(&mut out, "component", &self.component);
        xml::write_attribute(&mut out, "version", &self.version);
        xml::write_attribute(&mut out, "extensions", &self.extensions.join(" "));
        for (name, value) in [("role", &self.role), ("leader", &self.leader)] {
            if let Some(value) = value {
                xml::write_attribute(&mut out, name, value);
            }
        }
        out + "/>"
    }
}
