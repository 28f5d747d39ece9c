//! Keys that only take up room, which an operator deletes when etcd is full.
//!
//! No event may go before a snapshot without it is stored. An etcd that events alone have filled
//! has no room for that, or even for an election, however it is compacted.

use super::layout::KeySpace;
use super::writer::{FencedWriter, WriteFailure};
use crate::journal::entry::Position;

/// Each write makes etcd copy several of its latest values, which may have 1 MiB each.
const PIECES: Position = 16;
const PIECE_BYTES: usize = 1_000_000;

/// Adds one piece, and returns whether any was missing. Pieces are added from the last to the
/// first, so the first key shows how many there are.
pub(super) async fn add_piece(writer: &mut FencedWriter) -> Result<bool, WriteFailure> {
    let remote = writer.remote();
    let first = remote
        .first_position_in(KeySpace::Reserve, 0..PIECES, None)
        .await?;
    let Some(missing) = first.unwrap_or(PIECES).checked_sub(1) else {
        return Ok(false);
    };
    let zeros = vec![0; PIECE_BYTES];
    let transactions = remote
        .layout
        .put_all([(KeySpace::Reserve, missing, &zeros[..])]);
    for operations in transactions {
        writer.write(operations).await?;
    }
    Ok(true)
}
