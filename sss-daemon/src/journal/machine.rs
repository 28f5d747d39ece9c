//! The state that a journal keeps.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sss_schemas::Refusal;

use super::entry::Position;
use super::image::{Image, Snapshot};

/// A state that a journal keeps. It does no I/O, and each method returns within milliseconds.
pub trait Machine: Send + 'static {
    /// A request to change the state, which planning may still refuse.
    type Command: Send;
    /// A change that has been decided. It is an enum, whose serialised form is part of the format.
    type Record: Serialize + DeserializeOwned + Send;
    /// What applying a record tells whoever sent the command.
    type Outcome: Default + Send;
    /// What records that are planned and not yet applied will change, as far as planning cares.
    type Draft: Default + Send;

    /// Decides what `command` does. `None` means that there is nothing to change.
    fn plan(
        &mut self,
        command: Self::Command,
        draft: &mut Self::Draft,
    ) -> Result<Option<Self::Record>, Refusal>;

    /// Carries out a record, which is stored at `position`. Replaying the journal must give the
    /// same state.
    fn apply(&mut self, record: Self::Record, position: Position) -> Self::Outcome;

    /// Takes back a record that could not be written.
    fn abandon(&mut self, record: Self::Record);

    /// Whether a record stays in the journal after a snapshot, because it is too bulky to copy into
    /// one.
    fn is_kept(_record: &Self::Record) -> bool {
        false
    }

    /// The position of the oldest kept record that is still needed.
    fn oldest_kept(&self) -> Option<Position> {
        None
    }

    /// A figure that rises and falls with the bytes of a snapshot.
    fn weight(&self) -> usize;

    /// Copies the whole state, less what kept records hold.
    fn snapshot(&self) -> Snapshot;

    /// Copies the whole state, with what kept records hold.
    fn image(&self) -> Image {
        Image::of(self.snapshot())
    }

    /// Fills a new machine from a snapshot and the kept records before it. An error says what does
    /// not add up.
    fn restore(
        &mut self,
        snapshot: &[u8],
        kept: impl Iterator<Item = (Position, Self::Record)>,
    ) -> Result<(), String>;
}

/// A snapshot is what format 1 had, and then what format 2 adds. The first release ignores the
/// rest.
pub fn encode_snapshot(base: &impl Serialize, extension: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(&(base, extension)).expect("snapshots are plain data")
}

/// Undoes [`encode_snapshot`]. A snapshot of the first release has no extension.
pub fn decode_snapshot<B, E>(bytes: &[u8]) -> Result<(B, E), String>
where
    B: DeserializeOwned,
    E: DeserializeOwned + Default,
{
    let unreadable = |error| format!("its snapshot is unreadable ({error})");
    let (base, rest) = postcard::take_from_bytes(bytes).map_err(unreadable)?;
    if rest.is_empty() {
        return Ok((base, E::default()));
    }
    Ok((base, postcard::from_bytes(rest).map_err(unreadable)?))
}
