//! The daemons' commands: read by the daemons, and written by clients.

mod batch;
mod directory;
mod event_manager;
mod write;

pub use batch::{BatchedEvent, EventBatch};
pub use directory::{AddLocations, AddOptions, DirectoryRequest};
pub use event_manager::{AddEvents, EventRequest, GetEvents, Paging};
pub use write::{
    ADD_EVENT_END, GET_INFO, GET_MAINTENANCE, add_event_start, add_locations, add_locations_with,
    add_maintenance, add_subscriptions, delete, delete_maintenance, delete_owned, get, get_events,
};

use crate::message::{Message, Unknown};
use crate::{Quoted, Refusal, RefusalKind, xml};

/// About how much memory a location or a subscription takes on its way to the journal, beside its text.
const ITEM_WEIGHT: usize = 384;

/// Opens a request and gives `read` the command's name without a final `s`.
fn decode<T>(
    text: &str,
    read: impl FnOnce(&str, &mut Message<'_>) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let mut message = Message::open(text, Unknown::Refuse)?;
    let name = message.root.name;
    read(name.strip_suffix('s').unwrap_or(name), &mut message).map_err(|refusal| {
        // Reading stops at the first mistake, but broken XML further on is the more basic one.
        xml::root_name(text).err().map_or(refusal, Refusal::from)
    })
}

fn unknown_command(message: &Message<'_>, daemon: &str, commands: &str) -> Refusal {
    let name = Quoted(message.root.name);
    Refusal::new(
        RefusalKind::UnknownCommand,
        format!("the {daemon} has no command {name}; it has {commands}"),
    )
}

fn read_get_info(message: &mut Message<'_>) -> Result<(), Refusal> {
    message.options([])?;
    message.finish()
}
