//! Converting between a participant and its location in the directory.
//!
//! The location's `tier` is the rank, and its `meta` is the parm. Its `schema_version` is a list of
//! words, in which `-` stands for none. A reader ignores the words that it does not know, and the
//! first release writes only the first four:
//!
//! ```text
//! group | rank | multicast group | mail address | port of the key server | protocol version
//! ```
//!
//! The rank is repeated among the words because the directory uses `schema_version` to tell apart
//! the locations that share a listener.

use std::net::SocketAddr;

use sss_wire::{Location, LocationField, Refusal};

use crate::participant::Participant;
use crate::protocol::notice::{FIRST_VERSION, Peer};

pub(super) const PROTOCOL: &str = "grid";
const NONE: &str = "-";

/// Everything that a participant's location says.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Registration {
    pub(crate) group: u64,
    pub(crate) peer: Peer,
    /// The port on which the participant hands out the communicator's key, if it does.
    pub(crate) key_port: Option<u16>,
    /// On `munge`, the user who registered the location.
    pub(crate) user: Option<u32>,
}

impl Registration {
    pub(crate) fn key_server(&self) -> Option<SocketAddr> {
        let ip = self.peer.participant.address.ip();
        Some(SocketAddr::new(ip, self.key_port?))
    }

    pub(crate) fn to_location(&self, component: &str) -> Result<Location, Refusal> {
        let own = &self.peer.participant;
        let words = [
            format!("{:016x}", self.group),
            own.rank.to_string(),
            word(own.multicast),
            word(own.mail.as_ref()),
            word(self.key_port),
            self.peer.version.to_string(),
        ];
        let host = own.address.ip().to_string();
        let mut location = Location::new(component, &host, own.address.port(), PROTOCOL)?
            .with(LocationField::SchemaVersion, &words.join(" "))?
            .with(LocationField::Tier, &own.rank.to_string())?
            .with(LocationField::Meta, &own.parm)?;
        if let Some(lease) = self.peer.lease {
            location = location.with_ttl(lease)?;
        }
        if let Some(uid) = self.user {
            location = location.with(LocationField::User, &uid.to_string())?;
        }
        Ok(location)
    }

    /// Returns `None` if the location does not describe a participant.
    pub(super) fn from_location(location: &Location) -> Option<Self> {
        let mut words = location.schema_version()?.split(' ');
        let group = u64::from_str_radix(words.next()?, 16).ok()?;
        let rank = words.next()?.parse().ok()?;
        let multicast = words.next()?.parse().ok();
        let mail = words.next()?;
        let key_port = words.next().and_then(|port| port.parse().ok());
        let version = words.next().and_then(|version| version.parse().ok());
        let participant = Participant {
            rank,
            parm: location.meta().unwrap_or_default().into(),
            address: SocketAddr::new(location.host().parse().ok()?, location.port()),
            multicast,
            mail: (mail != NONE).then(|| mail.into()),
        };
        Some(Self {
            group,
            peer: Peer {
                participant,
                version: version.unwrap_or(FIRST_VERSION),
                lease: location.ttl(),
            },
            key_port,
            user: location.user(),
        })
    }
}

fn word(value: Option<impl ToString>) -> String {
    value.map_or(NONE.into(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELEASED_WORDS: &str = "0000000000000009 7 239.0.0.1:2 a@b";

    fn sample() -> Registration {
        Registration {
            group: 9,
            peer: Peer::sample(7),
            key_port: None,
            user: None,
        }
    }

    fn with_words(words: &str) -> Option<Registration> {
        let location = sample().to_location("grid/g").unwrap();
        Registration::from_location(&location.with(LocationField::SchemaVersion, words).unwrap())
    }

    #[test]
    fn words_that_a_later_release_adds_are_passed_over() {
        assert_eq!(
            with_words(&format!("{RELEASED_WORDS} - 2 more")),
            Some(sample())
        );
    }

    #[test]
    fn the_words_of_the_first_release_come_first_and_are_enough() {
        let location = sample().to_location("grid/g").unwrap();
        assert_eq!(
            location.schema_version().unwrap(),
            format!("{RELEASED_WORDS} - 2")
        );
        let mut released = sample();
        released.peer.version = FIRST_VERSION;
        assert_eq!(with_words(RELEASED_WORDS), Some(released));
    }
}
