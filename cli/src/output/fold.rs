//! Rows that differ only in a host, merged into one with a list such as `node[001-128]`.

use std::collections::HashMap;
use std::marker::PhantomData;

use anyhow::{Result, ensure};
use sss_schemas::pattern::{fold_hosts, is_foldable};

use super::{Fields, Format, Row, list};

/// Nothing can be printed before the last row, so all of them are held.
const MOST_BYTES: usize = 1 << 30;

type Values = Vec<(&'static str, String)>;

/// Gathers rows, and lists each group where its first row was.
pub(crate) struct Folding<R> {
    field: &'static str,
    dropped: &'static [&'static str],
    places: HashMap<Values, usize>,
    groups: Vec<(Values, Vec<String>)>,
    bytes: usize,
    row: PhantomData<R>,
}

impl<R: Row> Folding<R> {
    /// Folds `field`, and leaves out the `dropped` fields, in which every row would differ.
    pub(crate) fn new(field: &'static str, dropped: &'static [&'static str]) -> Self {
        Self {
            field,
            dropped,
            places: HashMap::new(),
            groups: Vec::new(),
            bytes: 0,
            row: PhantomData,
        }
    }

    pub(crate) fn push(&mut self, row: &R) -> Result<()> {
        let kept = row
            .fields()
            .into_iter()
            .filter(|(name, _)| !self.dropped.contains(name));
        let mut values: Values = kept
            .map(|(name, value)| (name, value.into_owned()))
            .collect();
        let host = values
            .iter()
            .position(|(name, value)| *name == self.field && is_foldable(value));
        let host = host.map(|place| values.remove(place).1);
        let place = *self.places.entry(values).or_insert_with_key(|values| {
            self.bytes += values
                .iter()
                .map(|(_, value)| 2 * (value.len() + 48))
                .sum::<usize>();
            self.groups.push((values.clone(), Vec::new()));
            self.groups.len() - 1
        });
        self.bytes += host.as_ref().map_or(0, |host| host.len() + 32);
        self.groups[place].1.extend(host);
        ensure!(
            self.bytes <= MOST_BYTES,
            "folding these would take more than 1 GiB; narrow them with a filter"
        );
        Ok(())
    }

    pub(crate) fn finish(self, format: Format) -> Result<()> {
        list(format, &self.into_rows())
    }

    pub(crate) fn into_rows(self) -> Vec<impl Row> {
        let fold = |(mut values, hosts): (Values, Vec<String>)| {
            values.extend(
                (!hosts.is_empty())
                    .then(|| (self.field, fold_hosts(hosts.iter().map(String::as_str)))),
            );
            Folded::<R>(values, PhantomData)
        };
        self.groups.into_iter().map(fold).collect::<Vec<_>>()
    }
}

struct Folded<R>(Values, PhantomData<R>);

impl<R: Row> Row for Folded<R> {
    const ELEMENT: &str = R::ELEMENT;
    const LIST: &str = R::LIST;
    const COLUMNS: &[&str] = R::COLUMNS;

    fn fields(&self) -> Fields<'_> {
        self.0
            .iter()
            .map(|(name, value)| (*name, value.into()))
            .collect()
    }
}
