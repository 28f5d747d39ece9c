//! An actor's observations, in a file that remains when the actor is killed.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;

use super::{Observation, Time, now};

/// A file with one observation a line.
#[derive(Debug)]
pub struct ObservationFile {
    file: BufReader<File>,
    partial_line: String,
}

impl ObservationFile {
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

    /// Adds an observation. Each starts a new line, since a kill can cut the one before it short.
    pub fn write(&self, observation: Observation) {
        let line = format!(
            "\n{}\n",
            serde_json::to_string(&(now(), observation)).unwrap()
        );
        self.file.get_ref().write_all(line.as_bytes()).unwrap();
    }

    /// Appends the observations that were added since the last call.
    pub fn read_new(&mut self, observations: &mut Vec<(Time, Observation)>) {
        while self.file.read_line(&mut self.partial_line).unwrap() > 0
            && self.partial_line.ends_with('\n')
        {
            let line = std::mem::take(&mut self.partial_line);
            // Empty lines, and those that a kill has cut short, are skipped.
            if let Ok(entry) = serde_json::from_str(&line) {
                observations.push(entry);
            }
        }
    }
}
