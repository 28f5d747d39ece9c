//! Rows of text in aligned columns.

use std::iter::repeat_n;

use unicode_width::UnicodeWidthStr;

use super::{Fields, printable};

/// A cell wider than this pushes the rest of its own row aside, and widens no other row.
const WIDEST_COLUMN: usize = 72;
const GAP: usize = 2;
const NO_VALUE: &str = "-";

/// Holds rows until they are taken. Columns only ever widen, so a long table can be taken in parts.
pub(super) struct Table {
    columns: Vec<Column>,
    rows: Vec<Vec<Option<String>>>,
    held_bytes: usize,
    needs_heading: bool,
}

struct Column {
    name: &'static str,
    width: usize,
    is_shown: bool,
}

impl Table {
    pub(super) fn new(names: &[&'static str], with_heading: bool) -> Self {
        let column = |&name| Column {
            name,
            width: if with_heading { str::len(name) } else { 0 },
            is_shown: false,
        };
        Self {
            columns: names.iter().map(column).collect(),
            rows: Vec::new(),
            held_bytes: 0,
            needs_heading: with_heading,
        }
    }

    pub(super) fn push(&mut self, fields: &Fields<'_>) {
        let row: Vec<_> = self
            .columns
            .iter_mut()
            .map(|column| column.admit(fields))
            .collect();
        self.held_bytes +=
            size_of_val(&row[..]) + row.iter().flatten().map(String::len).sum::<usize>();
        self.rows.push(row);
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// The lines of the rows that it holds. An unused column is left out, unless rows that may use it are to come.
    pub(super) fn take(&mut self, more_to_come: bool) -> impl Iterator<Item = String> {
        self.columns
            .iter_mut()
            .for_each(|column| column.is_shown |= more_to_come);
        let heading =
            (!self.rows.is_empty() && std::mem::take(&mut self.needs_heading)).then(|| {
                self.columns
                    .iter()
                    .map(|column| Some(column.name.to_uppercase()))
                    .collect()
            });
        self.held_bytes = 0;
        heading
            .into_iter()
            .chain(self.rows.drain(..))
            .map(|row| line(&self.columns, &row))
    }
}

impl Column {
    /// Makes room for this column's value among `fields`, and gives the cell.
    fn admit(&mut self, fields: &Fields<'_>) -> Option<String> {
        let (_, value) = fields.iter().find(|(name, _)| *name == self.name)?;
        let cell = if value.is_empty() {
            r#""""#.into()
        } else {
            printable(value).into_owned()
        };
        self.is_shown = true;
        if cell.width() <= WIDEST_COLUMN {
            self.width = self.width.max(cell.width());
        }
        Some(cell)
    }
}

fn line(columns: &[Column], row: &[Option<String>]) -> String {
    let filled = row
        .iter()
        .rposition(Option::is_some)
        .map_or(0, |last| last + 1);
    let (mut line, mut padding) = (String::new(), 0);
    for (column, cell) in columns
        .iter()
        .zip(&row[..filled])
        .filter(|(column, _)| column.is_shown)
    {
        let cell = cell.as_deref().unwrap_or(NO_VALUE);
        line.extend(repeat_n(' ', padding));
        line += cell;
        padding = column.width.saturating_sub(cell.width()) + GAP;
    }
    line + "\n"
}
