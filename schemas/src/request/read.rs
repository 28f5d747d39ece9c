//! What the two daemons have in common when they read a request.

use crate::message::{Message, UnknownNames};
use crate::{Quoted, Refusal, RefusalKind, xml};

/// About how much memory a location or a subscription takes on its way to the journal, not counting
/// its text.
pub(super) const ITEM_OVERHEAD_BYTES: usize = 384;

/// Opens a request, and calls `read` with the command's name. Peers write both `add-event` and
/// `add-events`, so a final `s` is dropped.
pub(super) fn read_request<T>(
    text: &str,
    read: impl FnOnce(&str, &mut Message<'_>) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let mut message = Message::open(text, UnknownNames::Refuse)?;
    let name = message.root.name;
    let command = name.strip_suffix('s').unwrap_or(name);
    // Reading stops at the first mistake. If the XML is broken further on, report that instead.
    read(command, &mut message).map_err(|refusal| match xml::root_name(text) {
        Ok(_) => refusal,
        Err(malformed) => malformed.into(),
    })
}

pub(super) fn unknown_command(message: &Message<'_>, daemon: &str, commands: &str) -> Refusal {
    let name = Quoted(message.root.name);
    Refusal::new(
        RefusalKind::UnknownCommand,
        format!("the {daemon} has no command {name}; it has {commands}"),
    )
}

pub(super) fn read_get_info(message: &mut Message<'_>) -> Result<(), Refusal> {
    message.options([])?;
    message.finish()
}
