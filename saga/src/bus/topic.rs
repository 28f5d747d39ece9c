//! How a group's messages look in the event manager.

use serde::{Deserialize, Serialize};
use sss_wire::{Client, Cursor, EventFilter, Paging, Since};

use super::seal::Seal;
use crate::Result;
use crate::protocol::Purpose;

/// What an event holds.
#[derive(Serialize, Deserialize)]
pub(super) enum Content<'a> {
    Message {
        meta: &'a [u8],
        payload: &'a [u8],
    },
    Announcement {
        origin: u64,
        number: u64,
        purpose: Purpose,
    },
}

/// What names and protects one group's events.
pub(super) struct Topic {
    pub(super) component: String,
    pub(super) group: String,
    pub(super) seal: Seal,
}

impl Topic {
    pub(super) fn filter(&self, channel: &str) -> EventFilter {
        EventFilter::all()
            .component(&self.component)
            .msg(&self.group)
            .data(self.seal.channel_name(channel))
            .exact()
    }
}

pub(super) async fn end_of_log(client: &Client) -> Result<Cursor> {
    Ok(client
        .get_events(&[EventFilter::all()], Paging::since(Since::Now))
        .await?
        .cursor)
}
