//! A list of rows in any of the three formats, printed as it grows.

use std::marker::PhantomData;

use anyhow::Result;

use super::format::Format;
use super::row::{Row, to_json, to_xml};
use super::stdio::print;
use super::table::{Heading, Part, Table};

/// Text is printed once this much has gathered.
const FLUSH_BYTES: usize = 64 << 10;
/// A table is aligned as a whole up to this size, and beyond it part by part.
const TABLE_FLUSH_BYTES: usize = 32 << 20;

/// Prints a whole list.
pub(crate) fn list<R: Row>(format: Format, rows: &[R]) -> Result<()> {
    let mut listing = Listing::new(format);
    for row in rows {
        listing.push(row)?;
    }
    listing.finish()
}

/// Formats a whole list as one of a series, for `--follow`. JSON and XML take one line, and a table
/// ends with an empty line.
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
            let mut table = Table::new(R::COLUMNS, Heading::Shown);
            for row in rows {
                table.push(&row.fields());
            }
            table.take_lines(Part::Last).collect::<String>() + "\n"
        }
    }
}

/// Prints a list of any length in bounded memory.
///
/// Only [`Listing::finish`] closes the JSON array or the XML element, so output that an error cuts
/// short does not parse as a whole list.
pub(crate) struct Listing<R> {
    form: Form,
    /// Output that is not printed yet. A table holds its own rows.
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
    pub(crate) fn live(format: Format) -> Self {
        Self::start(format, true)
    }

    fn start(format: Format, is_live: bool) -> Self {
        let (form, text) = match format {
            Format::Table => {
                let heading = if is_live {
                    Heading::Hidden
                } else {
                    Heading::Shown
                };
                (Form::Table(Table::new(R::COLUMNS, heading)), String::new())
            }
            Format::Json if is_live => (Form::JsonLines, String::new()),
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
        let separator = if self.is_empty { "\n  " } else { ",\n  " };
        self.is_empty = false;
        match &mut self.form {
            Form::Table(table) => table.push(&row.fields()),
            Form::JsonArray => self.text.extend([separator, &to_json(row)]),
            Form::JsonLines => self.text.extend([&to_json(row), "\n"]),
            Form::Xml => self.text.extend(["  ", &to_xml(row), "\n"]),
        }
        let is_full = match &self.form {
            Form::Table(table) => table.held_bytes() >= TABLE_FLUSH_BYTES,
            _ => self.text.len() >= FLUSH_BYTES,
        };
        if is_full { self.flush() } else { Ok(()) }
    }

    /// Prints the rows so far.
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.print(Part::NotLast)
    }

    /// Prints the rest.
    pub(crate) fn finish(mut self) -> Result<()> {
        match self.form {
            Form::Table(_) | Form::JsonLines => {}
            Form::JsonArray => self.text += if self.is_empty { "]\n" } else { "\n]\n" },
            Form::Xml => self.text.extend(["</", R::LIST, ">\n"]),
        }
        self.print(Part::Last)
    }

    fn print(&mut self, part: Part) -> Result<()> {
        if let Form::Table(table) = &mut self.form {
            self.text.extend(table.take_lines(part));
        }
        print(std::mem::take(&mut self.text))
    }
}
