//! How a group's messages look in the event manager.

use serde::{Deserialize, Serialize};
use sss_wire::{Client, Cursor, EventFilter, Paging, Since};

use super::key::GroupKey;
use crate::Result;
use crate::protocol::Purpose;

/// The body of an event, before it is sealed.
#[derive(Serialize, Deserialize)]
pub(super) enum Content<'a> {
    Message {
        meta: &'a [u8],
        payload: &'a [u8],
    },
    /// Tells the members to deliver the parcel with this origin id and sequence number.
    Announcement {
        origin: u64,
        number: u64,
        purpose: Purpose,
    },
}

/// The names and the key of one group's events. An event has `component` as its component, `group`
/// as its `msg`, and the name of the channel as its `data`.
pub(super) struct Topic {
    pub(super) component: String,
    pub(super) group: String,
    pub(super) group_key: GroupKey,
}

impl Topic {
    pub(super) fn filter(&self, channel: &str) -> EventFilter {
        EventFilter::all()
            .component(&self.component)
            .msg(&self.group)
            .data(self.group_key.channel_name(channel))
            .exact()
    }
}

pub(super) async fn end_of_log(client: &Client) -> Result<Cursor> {
    let page = client
        .get_events(&[EventFilter::all()], Paging::since(Since::Now))
        .await?;
    Ok(page.cursor)
}
