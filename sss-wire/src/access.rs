//! Applying the `<access>` rules to a client's [`Identity`].
//!
//! The rules for certificates are in `sss.conf`, and those for users are in the `munge` wire's
//! `rules-file`. `sss-conf` parses and matches both. This module picks the right set, and words and
//! logs a refusal. Servers call it through [`Request::check_access`](crate::Request::check_access).

use std::net::SocketAddr;

use sss_conf::{Quota, Rights, User};
use sss_net::Throttles;
use sss_schemas::{Quoted, xml};

use crate::wire::{Identity, Wires};
use crate::{Act, EVENT_MANAGER, Refusal, RefusalKind};

impl Identity {
    /// Checks that the rules let this client do `act` as each of `components`. A refusal is also
    /// logged, with the client's `address`.
    #[doc(hidden)]
    pub fn check_access<'c>(
        &self,
        wires: &Wires,
        address: SocketAddr,
        act: Act,
        components: impl IntoIterator<Item = &'c str>,
    ) -> Result<(), Refusal> {
        let describe_forbidden = |rights: Rights<'_>| match rights.first_refused(act, components) {
            Some(component) => Some(format!(
                "{act} as {}{}",
                Quoted(component),
                self.describe_own_names(rights, act)
            )),
            None if rights.allow_any(act) => None,
            None => Some(act.to_string()),
        };
        let Some(what) = self.with_rights(wires, describe_forbidden)? else {
            return Ok(());
        };
        let file = match self {
            Self::Certificate(_) => "sss.conf",
            Self::User { .. } => "rules-file",
        };
        let message =
            format!("{self} may not {what}; see the <access> rules in the server's {file}");
        static THROTTLES: Throttles = Throttles::new();
        if let Some(similar_held_back) = THROTTLES.admit(self.name()) {
            tracing::warn!(peer = %address, similar_held_back, "forbidden: {message}");
        }
        Err(Refusal::new(RefusalKind::Forbidden, message))
    }

    /// Refuses a `message` that a subscriber could mistake for a delivery of events, unless this
    /// client may publish as the event manager. Anyone who can deliver can forge any event.
    #[doc(hidden)]
    pub fn check_delivering(
        &self,
        wires: &Wires,
        address: SocketAddr,
        message: &[u8],
    ) -> Result<(), Refusal> {
        let may_deliver = |rights: Rights<'_>| rights.allow(Act::Publish, EVENT_MANAGER);
        if self.with_rights(wires, may_deliver) == Ok(true) || !could_be_delivery(message) {
            return Ok(());
        }
        self.check_access(wires, address, Act::Publish, [EVENT_MANAGER])
    }

    /// Whether the rules let this client do anything under any name.
    #[doc(hidden)]
    pub fn is_unrestricted(&self, wires: &Wires) -> bool {
        self.with_rights(wires, |rights| rights.are_unrestricted()) == Ok(true)
    }

    /// Returns this client's user and quota, if it is a user who has one.
    #[doc(hidden)]
    pub fn quota(&self, wires: &Wires) -> Option<(&User, Quota)> {
        let user = self.user()?;
        Some((user, wires.munge().ok()?.rules().quota_of(user)?))
    }

    fn with_rights<T>(
        &self,
        wires: &Wires,
        read: impl FnOnce(Rights<'_>) -> T,
    ) -> Result<T, Refusal> {
        Ok(match self {
            Self::Certificate(name) => read(wires.config().rights_of(name)),
            Self::User { user, .. } => {
                let munge = wires.munge().map_err(|error| {
                    Refusal::unavailable(format!("the rules for users cannot be read: {error}"))
                })?;
                read(munge.rules().rights_of(user))
            }
        })
    }

    /// Lists the names that a user may use for `act`, as the end of a refusal. Users have not
    /// written the rules, and may not know which names are theirs.
    fn describe_own_names(&self, rights: Rights<'_>, act: Act) -> String {
        let names = rights.own_names(act);
        match self.user().is_some() && !names.is_empty() {
            true => format!(", and has the names {}", names.join(" ")),
            false => String::new(),
        }
    }
}

/// Whether any XML parser might read `message` as a delivery. The subscriber's parser may be more
/// lenient than ours, so malformed text counts too.
fn could_be_delivery(message: &[u8]) -> bool {
    const ROOTS: [&str; 2] = ["events", "event"];
    let has_tag = |text: &[u8]| memchr::memmem::find(text, b"<event").is_some();
    let Ok(text) = xml::decode(message) else {
        let without_nul: Vec<u8> = message.iter().copied().filter(|byte| *byte != 0).collect();
        return has_tag(&without_nul);
    };
    has_tag(text.as_bytes()) && xml::root_name(&text).map_or(true, |root| ROOTS.contains(&root))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delivery_is_known_in_any_disguise() {
        let utf16: Vec<u8> = "\u{feff}<events/>"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        assert!(could_be_delivery(&utf16));
        for text in [
            "<events><event msg='node-down'/></events>",
            "<?xml version='1.0'?> <!-- <a> --> <events/>\0",
            "<!DOCTYPE a><events/>",
            "<event/>trailing",
        ] {
            assert!(could_be_delivery(text.as_bytes()), "{text}");
        }
        for text in ["<get-event><event/></get-event>", "<eventual/>", "plain"] {
            assert!(!could_be_delivery(text.as_bytes()), "{text}");
        }
    }
}
