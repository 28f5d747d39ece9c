//! Rows of text in aligned columns.

use std::iter::repeat_n;

use unicode_width::UnicodeWidthStr;

use super::escape::printable;
use super::row::Fields;

/// A cell wider than this pushes the rest of its own row aside, and widens no other row.
const MAX_COLUMN_WIDTH: usize = 72;
const COLUMN_SPACING: usize = 2;
const NO_VALUE: &str = "-";

/// Holds rows until they are taken. Columns only ever widen, so a long table can be taken in parts.
pub(super) struct Table {
    columns: Vec<Column>,
    rows: Vec<Vec<Option<String>>>,
    held_bytes: usize,
    needs_heading: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Heading {
    Shown,
    Hidden,
}

/// Whether more rows may follow those that are being taken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    NotLast,
    Last,
}

struct Column {
    name: &'static str,
    width: usize,
    is_shown: bool,
}

impl Table {
    pub(super) fn new(names: &[&'static str], heading: Heading) -> Self {
        let with_heading = heading == Heading::Shown;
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
            .map(|column| column.make_cell(fields))
            .collect();
        let text_bytes: usize = row.iter().flatten().map(String::len).sum();
        self.held_bytes += size_of_val(&row[..]) + text_bytes;
        self.rows.push(row);
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Removes the rows, and returns them as lines. A column that no row has used is left out,
    /// unless later rows may use it.
    pub(super) fn take_lines(&mut self, part: Part) -> impl Iterator<Item = String> {
        if part == Part::NotLast {
            for column in &mut self.columns {
                column.is_shown = true;
            }
        }
        if self.needs_heading && !self.rows.is_empty() {
            let names = self
                .columns
                .iter()
                .map(|column| Some(column.name.to_uppercase()));
            self.rows.insert(0, names.collect());
            self.needs_heading = false;
        }
        self.held_bytes = 0;
        self.rows.drain(..).map(|row| line(&self.columns, &row))
    }
}

impl Column {
    /// Returns this column's cell for a row with `fields`, and widens the column to fit it.
    fn make_cell(&mut self, fields: &Fields<'_>) -> Option<String> {
        let (_, value) = fields.iter().find(|(name, _)| *name == self.name)?;
        let cell = if value.is_empty() {
            r#""""#.into()
        } else {
            printable(value).into_owned()
        };
        self.is_shown = true;
        if cell.width() <= MAX_COLUMN_WIDTH {
            self.width = self.width.max(cell.width());
        }
        Some(cell)
    }
}

/// Formats one row. Empty cells at its end are left out.
fn line(columns: &[Column], row: &[Option<String>]) -> String {
    let filled = row
        .iter()
        .rposition(Option::is_some)
        .map_or(0, |last| last + 1);
    let mut line = String::new();
    let mut padding = 0;
    for (column, cell) in columns
        .iter()
        .zip(&row[..filled])
        .filter(|(column, _)| column.is_shown)
    {
        let cell = cell.as_deref().unwrap_or(NO_VALUE);
        line.extend(repeat_n(' ', padding));
        line += cell;
        padding = column.width.saturating_sub(cell.width()) + COLUMN_SPACING;
    }
    line + "\n"
}
