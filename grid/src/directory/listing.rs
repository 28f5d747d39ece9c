//! Reading and changing the list of one group's participants.

use sss_wire::{Client, Location, LocationFilter};

use super::registration::Registration;
use crate::error::Result;
use crate::participant::Rank;
use crate::protocol::notice::Peer;

/// Tells a group's locations from any others under its name.
#[derive(Clone, Debug)]
pub(crate) struct Listing {
    pub(crate) component: String,
    pub(crate) group: u64,
    /// On `munge`, the user whom the communicator belongs to.
    pub(crate) user: Option<u32>,
}

impl Listing {
    pub(crate) async fn read(&self, client: &Client) -> Result<Vec<Peer>> {
        let locations = client.get_locations(&[named(&self.component)]).await?;
        let peers = locations
            .iter()
            .filter_map(|location| self.peer_at(location));
        Ok(peers.collect())
    }

    pub(crate) async fn remove(&self, client: &Client, rank: Rank) -> Result<()> {
        let with_rank = named(&self.component).tier(rank);
        for location in client
            .get_locations(std::slice::from_ref(&with_rank))
            .await?
        {
            if self.peer_at(&location).is_some() {
                let words = location.schema_version().unwrap_or_default();
                let only = with_rank.clone().schema_version(words);
                client.delete_locations(&[only]).await?;
            }
        }
        Ok(())
    }

    pub(crate) fn includes(&self, registration: &Registration) -> bool {
        registration.group == self.group && (self.user.is_none() || registration.user == self.user)
    }

    fn peer_at(&self, location: &Location) -> Option<Peer> {
        let registration = Registration::from_location(location)?;
        self.includes(&registration).then_some(registration.peer)
    }
}

pub(super) fn named(component: &str) -> LocationFilter {
    LocationFilter::all().exact().component(component)
}
