//! Who a client has proved to be, and what the access rules let it do.

use std::net::SocketAddr;

use sss_conf::{Quota, Rights, User};
use sss_schemas::{Quoted, xml};

use crate::wire::Wires;
use crate::{Act, EVENT_MANAGER, Refusal, RefusalKind};
use sss_net::Throttles;

/// What a client has proved in its handshake, on a wire that has names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identity {
    /// The name in its certificate, or one that a wire from outside has given.
    #[doc(hidden)]
    Certificate(Box<str>),
    /// Its user, on `munge`.
    #[doc(hidden)]
    User {
        /// The user.
        user: User,
        /// Whether this process runs as that user too.
        is_own: bool,
    },
}

impl Identity {
    /// The name of the certificate or the user.
    pub fn name(&self) -> &str {
        match self {
            Self::Certificate(name) => name,
            Self::User { user, .. } => user.name(),
        }
    }

    /// The client's uid, on `munge`.
    pub fn uid(&self) -> Option<u32> {
        self.user().map(User::uid)
    }

    /// Its user, if it is one.
    #[doc(hidden)]
    pub fn user(&self) -> Option<&User> {
        match self {
            Self::Certificate(_) => None,
            Self::User { user, .. } => Some(user),
        }
    }

    /// Whether it is a user, and not the one that this process runs as.
    #[doc(hidden)]
    pub fn is_other_user(&self) -> bool {
        matches!(self, Self::User { is_own: false, .. })
    }

    /// Refuses, and logs that, unless the rules let it do `act` as each of `components`.
    #[doc(hidden)]
    pub fn check_access<'c>(
        &self,
        wires: &Wires,
        address: SocketAddr,
        act: Act,
        components: impl IntoIterator<Item = &'c str>,
    ) -> Result<(), Refusal> {
        let objection = |rights: Rights<'_>| match rights.first_refused(act, components) {
            Some(component) => Some(format!(
                "{act} as {}{}",
                Quoted(component),
                self.describe_own_names(rights, act)
            )),
            None if rights.allow_any(act) => None,
            None => Some(act.to_string()),
        };
        let Some(what) = self.with_rights(wires, objection)? else {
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

    /// Refuses a `message` that a subscriber could take for a delivery, unless it may publish as the
    /// event manager. Whoever may deliver can make up any event.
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

    /// Whether the rules let it do anything under any name.
    #[doc(hidden)]
    pub fn is_unrestricted(&self, wires: &Wires) -> bool {
        self.with_rights(wires, |rights| rights.are_unrestricted()) == Ok(true)
    }

    /// Its user and that user's quota, if it has one.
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

    /// Users have not written the rules, and may not know which names are theirs.
    fn describe_own_names(&self, rights: Rights<'_>, act: Act) -> String {
        let names = rights.own_names(act);
        match self.user().is_some() && !names.is_empty() {
            true => format!(", and has the names {}", names.join(" ")),
            false => String::new(),
        }
    }
}

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Certificate(name) => write!(f, "the certificate {}", Quoted(name)),
            Self::User { user, .. } => write!(f, "the user {}", Quoted(user.name())),
        }
    }
}

/// The subscriber's parser may be more lenient than ours, so text that ours refuses counts too.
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
