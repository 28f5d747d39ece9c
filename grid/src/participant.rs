//! A participant, and its form as a location.

use std::net::{SocketAddr, SocketAddrV4};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sss_wire::{Location, LocationField, Refusal};

use crate::Rank;

pub(crate) const PROTOCOL: &str = "grid";

/// One member of a communicator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Participant {
    pub(crate) rank: Rank,
    pub(crate) parm: String,
    pub(crate) address: SocketAddr,
    pub(crate) multicast: Option<SocketAddrV4>,
    pub(crate) mail: Option<String>,
}

/// News of another participant.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// It has become a destination.
    Joined(Participant),
    /// It has left, was removed, or its lease ran out.
    Left(Participant),
}

impl Participant {
    /// Its rank.
    pub fn rank(&self) -> Rank {
        self.rank
    }

    /// The text that it joined with.
    pub fn parm(&self) -> &str {
        &self.parm
    }

    /// Where its UDP listener is.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its `schema_version` has the rank too, since that tells apart the locations which share a listener.
    /// `key_port` is where it hands out the communicator's key, if it does.
    pub(crate) fn to_location(
        &self,
        component: &str,
        group: u64,
        key_port: Option<u16>,
        ttl: Duration,
    ) -> Result<Location, Refusal> {
        let multicast = self
            .multicast
            .map_or("-".into(), |address| address.to_string());
        let mail = self.mail.as_deref().unwrap_or("-");
        let mut details = format!("{group:016x} {} {multicast} {mail}", self.rank);
        if let Some(port) = key_port {
            details += &format!(" {port}");
        }
        Location::new(
            component,
            &self.address.ip().to_string(),
            self.address.port(),
            PROTOCOL,
        )?
        .with(LocationField::SchemaVersion, &details)?
        .with(LocationField::Tier, &self.rank.to_string())?
        .with_ttl(ttl)?
        .with(LocationField::Meta, &self.parm)
    }

    /// Where the participant at `location` hands out the communicator's key, if it does.
    pub(crate) fn key_server_of(location: &Location) -> Option<SocketAddr> {
        let port = location.schema_version()?.split(' ').nth(4)?;
        Some(SocketAddr::new(
            location.host().parse().ok()?,
            port.parse().ok()?,
        ))
    }

    /// With the id of its group. `None` if the location is no participant's. A later release may add words.
    pub(crate) fn from_location(location: &Location) -> Option<(u64, Self)> {
        let [group, rank, multicast, mail, ..] =
            location.schema_version()?.split(' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let participant = Self {
            rank: rank.parse().ok()?,
            parm: location.meta().unwrap_or_default().into(),
            address: (
                location.host().parse::<std::net::IpAddr>().ok()?,
                location.port(),
            )
                .into(),
            multicast: multicast.parse().ok(),
            mail: (mail != "-").then(|| mail.into()),
        };
        Some((u64::from_str_radix(group, 16).ok()?, participant))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::{Notice, encode};

    fn sample() -> Participant {
        let (address, multicast) = ("10.0.0.1:1".parse().unwrap(), "239.0.0.1:2".parse().ok());
        Participant {
            rank: 7,
            parm: "p".into(),
            address,
            multicast,
            mail: Some("a@b".into()),
        }
    }

    #[test]
    fn words_that_a_later_release_adds_are_passed_over() {
        let location = sample()
            .to_location("grid/g", 9, None, Duration::from_secs(1))
            .unwrap();
        let later = location
            .with(
                LocationField::SchemaVersion,
                "0000000000000009 7 239.0.0.1:2 a@b more",
            )
            .unwrap();
        assert_eq!(Participant::from_location(&later), Some((9, sample())));
    }

    #[test]
    fn a_notice_has_the_bytes_that_other_releases_read() {
        assert_eq!(
            encode(&Notice::Joined(sample())),
            b"\0\x07\x01p\0\x0a\0\0\x01\x01\x01\xef\0\0\x01\x02\x01\x03a@b"
        );
    }
}
