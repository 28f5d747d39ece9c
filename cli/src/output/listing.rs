//! A list of rows in any of the three formats, printed as it grows.

use std::marker::PhantomData;

use anyhow::Result;

use super::row::{to_json, to_xml};
use super::table::Table;
use super::{Folding, Format, Row, print};

/// Text is printed once this much has gathered.
const STEP_BYTES: usize = 64 << 10;
/// A table is aligned as a whole up to this size, and beyond it part by part.
const TABLE_BYTES: usize = 32 << 20;

/// Prints a whole list.
pub(crate) fn list<R: Row>(format: Format, rows: &[R]) -> Result<()> {
    let mut listing = Listing::new(format);
    rows.iter().try_for_each(|row| listing.push(row))?;
    listing.finish()
}

/// Prints a whole list, with the hosts in `field` folded if that is wanted.
pub(crate) fn list_folding<R: Row>(
    format: Format,
    rows: &[R],
    field: Option<&'static str>,
) -> Result<()> {
    let Some(field) = field else {
        return list(format, rows);
    };
    let mut folding = Folding::new(field, &[]);
    rows.iter().try_for_each(|row| folding.push(row))?;
    folding.finish(format)
}

/// A whole list as one of a series: in JSON on one line, and as a table with an empty line after it.
pub(crate) fn render<R: Row>(format: Format, rows: &[R]) -> String {
    match format {
        Format::Json => format!(
            "[{}]\n",
            rows.iter().map(to_json).collect::<Vec<_>>().join(",")
        ),
        Format::Xml => {
            let elements: String = rows.iter().map(to_xml).collect();
            format!("<{0}>{elements}</{0}>\n", R::LIST)
        }
        Format::Table => {
            let mut table = Table::new(R::COLUMNS, true);
            for row in rows {
                table.push(&row.fields());
            }
            table.take(false).collect::<String>() + "\n"
        }
    }
}

/// A listing of any length, in bounded memory. One that is dropped unfinished does not parse as if it were whole.
pub(crate) struct Listing<R> {
    form: Form,
    text: String,
    is_empty: bool,
    row: PhantomData<R>,
}

enum Form {
    Table(Table),
    JsonArray,
    JsonLines,
    Xml,
}

impl<R: Row> Listing<R> {
    pub(crate) fn new(format: Format) -> Self {
        Self::start(format, false)
    }

    /// A listing that is read while it grows, so it has one line for each row and no heading.
    pub(crate) fn feed(format: Format) -> Self {
        Self::start(format, true)
    }

    fn start(format: Format, is_feed: bool) -> Self {
        let (form, text) = match format {
            Format::Table => (Form::Table(Table::new(R::COLUMNS, !is_feed)), String::new()),
            Format::Json if is_feed => (Form::JsonLines, String::new()),
            Format::Json => (Form::JsonArray, "[".into()),
            Format::Xml => (Form::Xml, format!("<{}>\n", R::LIST)),
        };
        Self {
            form,
            text,
            is_empty: true,
            row: PhantomData,
        }
    }

    pub(crate) fn push(&mut self, row: &R) -> Result<()> {
        let is_first = std::mem::take(&mut self.is_empty);
        match &mut self.form {
            Form::Table(table) => table.push(&row.fields()),
            Form::JsonArray => self
                .text
                .extend([if is_first { "\n  " } else { ",\n  " }, &to_json(row)]),
            Form::JsonLines => self.text.extend([&to_json(row), "\n"]),
            Form::Xml => self.text.extend(["  ", &to_xml(row), "\n"]),
        }
        let is_full = match &self.form {
            Form::Table(table) => table.held_bytes() >= TABLE_BYTES,
            _ => self.text.len() >= STEP_BYTES,
        };
        if is_full { self.flush() } else { Ok(()) }
    }

    /// Prints the rows so far.
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.print(true)
    }

    /// Prints the rest.
    pub(crate) fn finish(mut self) -> Result<()> {
        match self.form {
            Form::Table(_) | Form::JsonLines => {}
            Form::JsonArray => self.text += if self.is_empty { "]\n" } else { "\n]\n" },
            Form::Xml => self.text.extend(["</", R::LIST, ">\n"]),
        }
        self.print(false)
    }

    fn print(&mut self, more_to_come: bool) -> Result<()> {
        if let Form::Table(table) = &mut self.form {
            self.text.extend(table.take(more_to_come));
        }
        print(std::mem::take(&mut self.text))
    }
}
