//! A process's notes, in a file that outlasts its being killed.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;

use super::{Note, Time, now};

/// A file with one note a line.
#[derive(Debug)]
pub struct Diary {
    file: BufReader<File>,
    partial_line: String,
}

impl Diary {
    /// Opens the file for adding to it, or for reading it from its start.
    pub fn open(path: &Path) -> Self {
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(path)
            .unwrap();
        Self {
            file: BufReader::new(file),
            partial_line: String::new(),
        }
    }

    /// Adds a note. Each starts a new line, since a kill can cut the one before it short.
    pub fn write(&self, note: Note) {
        let line = format!("\n{}\n", serde_json::to_string(&(now(), note)).unwrap());
        self.file.get_ref().write_all(line.as_bytes()).unwrap();
    }

    /// Appends the notes that were added since the last call.
    pub fn read_on(&mut self, notes: &mut Vec<(Time, Note)>) {
        while self.file.read_line(&mut self.partial_line).unwrap() > 0
            && self.partial_line.ends_with('\n')
        {
            notes.extend(serde_json::from_str::<(Time, Note)>(&std::mem::take(
                &mut self.partial_line,
            )));
        }
    }
}
