//! SQLite's write-ahead log: growing it early, and telling a torn end from damage in its middle.
//!
//! SQLite silently drops everything from the first bad frame on. That is right after a power cut,
//! when only the last transaction can be torn and it was never acknowledged. But each transaction
//! is synced before the next begins, so a bad frame that a whole later transaction follows means
//! that acknowledged changes would vanish. The layout is that of "The WAL File Format" in SQLite's
//! file format documentation.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::Path;

use crate::journal::error::OpenError;

const MAGIC: u32 = 0x377f_0682;
const HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;

/// SQLite starts the log again from its beginning after a thousand frames.
pub(super) const USUAL_BYTES: u64 = 1024 * (FRAME_HEADER_BYTES as u64 + 4096);

/// Fills the log with zeros, which are no frames, up to its usual size. A sync takes twice as long
/// if the file grew.
pub(super) fn grow(path: &Path) -> io::Result<()> {
    let mut log = File::options().append(true).open(path)?;
    let missing = USUAL_BYTES.saturating_sub(log.metadata()?.len());
    io::copy(&mut io::repeat(0).take(missing), &mut log).map(drop)
}

/// Refuses a log from which SQLite would silently drop acknowledged changes.
pub(super) fn check(path: &Path) -> Result<(), OpenError> {
    match File::open(path).and_then(|file| find_damage(BufReader::new(file))) {
        Ok(None) => Ok(()),
        Ok(Some(cause)) => Err(OpenError::damaged(path, cause)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(OpenError::unusable(path, error)),
    }
}

fn find_damage(mut log: impl Read) -> io::Result<Option<String>> {
    let mut header = [0; HEADER_BYTES];
    if !fill(&mut log, &mut header)? {
        return Ok(None);
    }
    let big_endian = word(&header, 0) & 1 == 1;
    let page_size = word(&header, 8);
    let mut sum = checksum([0, 0], &header[..24], big_endian);
    if word(&header, 0) & !1 != MAGIC
        || sum != [word(&header, 24), word(&header, 28)]
        || page_size > 1 << 16
    {
        // The header is synced before any frame is written, so only a log with no frame can have a
        // torn one.
        let mut rest = Vec::new();
        log.read_to_end(&mut rest)?;
        return Ok(rest
            .iter()
            .any(|byte| *byte != 0)
            .then(|| "its header fails its checksum".into()));
    }

    let mut frame = vec![0; FRAME_HEADER_BYTES + page_size as usize];
    let mut number = 0;
    let mut first_bad = None;
    // Whether a transaction has ended at or after the first bad frame, with only sound frames
    // since.
    let mut ended_since = false;
    // What the first bad frame's checksum should have been, in case only the stored one is damaged.
    let mut mended_sum = None;
    while fill(&mut log, &mut frame)? {
        number += 1;
        let stored = [word(&frame, 16), word(&frame, 20)];
        let sum_from = |start| {
            checksum(
                checksum(start, &frame[..8], big_endian),
                &frame[FRAME_HEADER_BYTES..],
                big_endian,
            )
        };
        let computed = sum_from(sum);
        sum = stored;
        let computed_if_mended = mended_sum.take().map(sum_from);
        let adds_up = computed == stored || computed_if_mended == Some(stored);
        // Frames with another salt are left from before the log was last restarted, and cannot
        // continue a sound one.
        let has_salt = frame[8..16] == header[16..24];
        let is_current = has_salt || (adds_up && first_bad.is_none());
        let is_sound = has_salt && adds_up;
        let ends_transaction = is_current && word(&frame, 4) != 0;
        match first_bad {
            None if is_sound => continue,
            None => {
                first_bad = Some(number);
                mended_sum = Some(computed);
            }
            Some(bad) if ended_since && ends_transaction && is_sound => {
                return Ok(Some(format!(
                    "frame {bad} fails its checksum, and later changes follow it"
                )));
            }
            Some(_) => {}
        }
        // Writes whose sync failed overwrite each other, and leave only the tails of transactions.
        ended_since = ends_transaction || (ended_since && is_sound);
    }
    Ok(None)
}

/// Fills `buffer`, or says that the file ended first.
fn fill(log: &mut impl Read, buffer: &mut [u8]) -> io::Result<bool> {
    match log.read_exact(buffer) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn checksum(start: [u32; 2], bytes: &[u8], big_endian: bool) -> [u32; 2] {
    let read = |pair: &[u8], at| {
        if big_endian {
            word(pair, at)
        } else {
            word(pair, at).swap_bytes()
        }
    };
    bytes.chunks_exact(8).fold(start, |[first, second], pair| {
        let first = first.wrapping_add(read(pair, 0)).wrapping_add(second);
        [
            first,
            second.wrapping_add(read(pair, 4)).wrapping_add(first),
        ]
    })
}
