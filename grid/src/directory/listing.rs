//! Reading and changing the list of one group's participants.

use sss_wire::{Client, Location, LocationFilter};

use super::registration::Registration;
use crate::error::Result;
use crate::participant::Rank;
use crate::protocol::notice::Peer;

/// Identifies one group's locations. Others may be registered under the same name, by an earlier
/// group or by another user, and are ignored.
#[derive(Clone, Debug)]
pub(crate) struct Listing {
    pub(crate) component: String,
    pub(crate) group: u64,
    /// On `munge`, the user whom the communicator belongs to.
    pub(crate) user: Option<u32>,
}

impl Listing {
    pub(crate) async fn read(&self, client: &Client) -> Result<Vec<Peer>> {
        let locations = client
            .get_locations(&[component_filter(&self.component)])
            .await?;
        let peers = locations
            .iter()
            .filter_map(|location| self.peer_at(location));
        Ok(peers.collect())
    }

    pub(crate) async fn remove(&self, client: &Client, rank: Rank) -> Result<()> {
        let with_rank = component_filter(&self.component).tier(rank);
        let candidates = client
            .get_locations(std::slice::from_ref(&with_rank))
            .await?;
        for location in candidates {
            if self.peer_at(&location).is_some() {
                // The words name the group, so this spares the same rank of another group.
                let words = location.schema_version().unwrap_or_default();
                let this_location = with_rank.clone().schema_version(words);
                client.delete_locations(&[this_location]).await?;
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

pub(super) fn component_filter(component: &str) -> LocationFilter {
    LocationFilter::all().exact().component(component)
}
