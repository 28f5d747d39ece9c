//! From a store to a state: the snapshot, the kept records before it, and every record after it.

use std::path::Path;

use super::sqlite::Store;
use super::{Entry, Machine, OpenError, Position, Tally};

pub(super) fn load<M: Machine>(
    folder: &Path,
    component: &str,
    mut machine: M,
) -> Result<(M, Store, Tally), OpenError> {
    let first_snapshot = postcard::to_stdvec(&machine.snapshot())
        .map_err(|error| OpenError::unusable(folder, error))?;
    let mut store = Store::open(folder, component, &first_snapshot)?;
    let damaged = |cause: String| OpenError::damaged(store.path(), cause);

    let (snapshot_at, bytes) = store.snapshot()?;
    let snapshot = postcard::from_bytes(&bytes)
        .map_err(|error| damaged(format!("its snapshot is unreadable ({error})")))?;
    let mut tally = Tally {
        last: snapshot_at,
        snapshot_at,
        snapshot_bytes: bytes.len(),
        bytes_since: 0,
    };
    drop(bytes);

    store.read(0..=snapshot_at, |entries| {
        let mut failure = None;
        let readable = entries.map_while(|entry| {
            entry
                .and_then(|entry| decode::<M>(&entry).map_err(damaged))
                .map_err(|error| failure = Some(error))
                .ok()
        });
        let restored = machine.restore(snapshot, readable.flatten());
        failure.map_or(restored.map_err(damaged), Err)
    })?;

    store.read(snapshot_at + 1..=Position::MAX, |entries| {
        for entry in entries {
            let entry = entry?;
            replay(&mut machine, &entry, tally.last).map_err(damaged)?;
            tally.count(entry.position, entry.records.len());
        }
        Ok(())
    })?;

    store.begin_writing()?;
    Ok((machine, store, tally))
}

/// Applies the entry that comes after `last`.
pub(super) fn replay<M: Machine>(
    machine: &mut M,
    entry: &Entry,
    last: Position,
) -> Result<(), String> {
    if entry.position != last + 1 {
        return Err(format!("entry {} is missing", last + 1));
    }
    decode::<M>(entry).map(|records| {
        records
            .into_iter()
            .for_each(|(position, record)| drop(machine.apply(record, position)))
    })
}

pub(super) fn decode<M: Machine>(entry: &Entry) -> Result<Vec<(Position, M::Record)>, String> {
    let (mut records, mut rest) = (Vec::new(), entry.records.as_slice());
    while !rest.is_empty() {
        let record;
        (record, rest) = postcard::take_from_bytes(rest)
            .map_err(|error| format!("entry {} is unreadable ({error})", entry.position))?;
        records.push((entry.position, record));
    }
    Ok(records)
}
