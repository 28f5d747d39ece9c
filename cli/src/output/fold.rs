//! `--fold`: merges rows that differ only in a host into one row, with a list such as
//! `node[001-128]`.

use std::collections::HashMap;
use std::marker::PhantomData;

use anyhow::{Result, ensure};
use sss_schemas::pattern::{fold_hosts, is_foldable};

use super::format::Format;
use super::listing::list;
use super::row::{Fields, Row};

/// Nothing can be printed before the last row, so all rows are held, up to this size.
const MAX_BYTES: usize = 1 << 30;
/// Estimates of the memory that a field and a host take beside their text.
const FIELD_OVERHEAD_BYTES: usize = 48;
const HOST_OVERHEAD_BYTES: usize = 32;

type Values = Vec<(&'static str, String)>;

/// Prints a whole list. If `field` is given, rows that differ only in the host there are merged.
pub(crate) fn list_folding<R: Row>(
    format: Format,
    rows: &[R],
    field: Option<&'static str>,
) -> Result<()> {
    let Some(field) = field else {
        return list(format, rows);
    };
    let mut folding = Folding::new(field, &[]);
    for row in rows {
        folding.push(row)?;
    }
    folding.finish(format)
}

/// Gathers rows, and lists each group where its first row was.
pub(crate) struct Folding<R> {
    field: &'static str,
    dropped: &'static [&'static str],
    group_indices: HashMap<Values, usize>,
    groups: Vec<Group>,
    bytes: usize,
    row: PhantomData<R>,
}

/// The rows that have the same `values` in all but the folded field.
struct Group {
    values: Values,
    hosts: Vec<String>,
}

impl<R: Row> Folding<R> {
    /// Folds `field`, and leaves out the `dropped` fields, in which every row would differ.
    pub(crate) fn new(field: &'static str, dropped: &'static [&'static str]) -> Self {
        Self {
            field,
            dropped,
            group_indices: HashMap::new(),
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
        let host_index = values
            .iter()
            .position(|(name, value)| *name == self.field && is_foldable(value));
        let host = host_index.map(|index| values.remove(index).1);
        let group = self.find_or_add_group(values);
        if let Some(host) = host {
            self.bytes += host.len() + HOST_OVERHEAD_BYTES;
            self.groups[group].hosts.push(host);
        }
        ensure!(
            self.bytes <= MAX_BYTES,
            "folding these would take more than 1 GiB; narrow them with a filter"
        );
        Ok(())
    }

    /// Prints the folded rows.
    pub(crate) fn finish(self, format: Format) -> Result<()> {
        list(format, &self.into_rows())
    }

    pub(crate) fn into_rows(self) -> Vec<impl Row> {
        let mut rows = Vec::new();
        for Group { mut values, hosts } in self.groups {
            if !hosts.is_empty() {
                values.push((self.field, fold_hosts(hosts.iter().map(String::as_str))));
            }
            rows.push(Folded::<R>(values, PhantomData));
        }
        rows
    }

    fn find_or_add_group(&mut self, values: Values) -> usize {
        if let Some(index) = self.group_indices.get(&values) {
            return *index;
        }
        // The values are held twice: in the group, and as the key of its index.
        for (_, value) in &values {
            self.bytes += 2 * (value.len() + FIELD_OVERHEAD_BYTES);
        }
        let index = self.groups.len();
        self.group_indices.insert(values.clone(), index);
        self.groups.push(Group {
            values,
            hosts: Vec::new(),
        });
        index
    }
}

/// A merged row, which is listed with the columns of `R`.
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
