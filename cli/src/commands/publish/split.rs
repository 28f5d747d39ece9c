//! Cuts standard input into records as it arrives: lines of text, or JSON objects.
//!
//! Objects may come one a line, pretty-printed, or in an array of any size. A malformed record must
//! not spoil its neighbours, so this only finds where records end, and leaves parsing for later.

/// Room for the largest event, even with every character escaped.
const MAX_RECORD_BYTES: usize = 8 << 20;

/// One line or object.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Record {
    /// `None` if the record is longer than [`MAX_RECORD_BYTES`].
    pub(super) bytes: Option<Vec<u8>>,
    /// The line on which it starts, counted from 1.
    pub(super) line: u64,
}

/// Finds records in input that may be cut anywhere. Lines end with LF, CRLF or CR.
#[derive(Default)]
pub(super) struct Splitter {
    is_json: bool,
    state: State,
    record: Record,
    lines_ended: u64,
    /// The previous byte, or 0 at the start.
    previous: u8,
    /// The line on which the open array of objects began, if one is open.
    open_array: Option<u64>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Between,
    /// In a record that ends with its line.
    Line,
    /// In a JSON object, inside `depth` pairs of braces.
    Object { depth: usize, context: Context },
}

/// Where a byte is within a JSON object.
#[derive(Clone, Copy, PartialEq)]
enum Context {
    Structure,
    String,
    /// In a string, just after a backslash.
    Escape,
}

impl Splitter {
    pub(super) fn new(is_json: bool) -> Self {
        Self {
            is_json,
            ..Self::default()
        }
    }

    /// Takes the next bytes, and returns the records that they complete.
    pub(super) fn push(&mut self, bytes: &[u8]) -> Vec<Record> {
        let mut records = Vec::new();
        for &byte in bytes {
            // A `{` in the first column always starts a record, since nested objects are indented.
            // That keeps a truncated object from swallowing the next one.
            if byte == b'{' && is_line_end(self.previous) && self.state != State::Between {
                records.push(self.take_record());
            }
            let ends_record = self.advance(byte);
            if ends_record {
                records.push(self.take_record());
            }
            if byte == b'\r' || (byte == b'\n' && self.previous != b'\r') {
                self.lines_ended += 1;
            }
            self.previous = byte;
        }
        records
    }

    /// Returns the record that the end of the input completes, if there is one.
    pub(super) fn finish(&mut self) -> Option<Record> {
        if self.state == State::Between {
            return None;
        }
        Some(self.take_record())
    }

    /// The line on which an array began that has not been closed.
    pub(super) fn open_array(&self) -> Option<u64> {
        self.open_array
    }

    /// Takes one byte, and returns whether it ends a record.
    fn advance(&mut self, byte: u8) -> bool {
        match self.state {
            State::Between => self.begin_record(byte),
            State::Line if is_line_end(byte) => return true,
            State::Line => self.append(byte),
            State::Object { depth, context } => {
                self.append(byte);
                let (depth, context) = match (context, byte) {
                    // A string ends with its line at the latest, so a missing quote spoils one line
                    // only.
                    (_, b'\n' | b'\r') => (depth, Context::Structure),
                    (Context::Structure, b'{') => (depth + 1, context),
                    (Context::Structure, b'}') => (depth - 1, context),
                    (Context::Structure, b'"') | (Context::Escape, _) => (depth, Context::String),
                    (Context::String, b'"') => (depth, Context::Structure),
                    (Context::String, b'\\') => (depth, Context::Escape),
                    _ => (depth, context),
                };
                self.state = State::Object { depth, context };
                return depth == 0;
            }
        }
        false
    }

    /// Takes a byte between records. Separators and the brackets of an array are skipped.
    fn begin_record(&mut self, byte: u8) {
        let line = self.lines_ended + 1;
        self.state = match byte {
            _ if is_line_end(byte) => return,
            _ if !self.is_json => State::Line,
            b' ' | b'\t' | b',' => return,
            b'[' if self.open_array.is_none() => {
                self.open_array = Some(line);
                return;
            }
            b']' if self.open_array.is_some() => {
                self.open_array = None;
                return;
            }
            b'{' => State::Object {
                depth: 1,
                context: Context::Structure,
            },
            _ => {
                // A line such as `[ERROR] disk` opens no array.
                self.open_array = self.open_array.filter(|opened| *opened != line);
                State::Line
            }
        };
        self.record = Record {
            bytes: Some(vec![byte]),
            line,
        };
    }

    fn append(&mut self, byte: u8) {
        match &mut self.record.bytes {
            Some(bytes) if bytes.len() < MAX_RECORD_BYTES => bytes.push(byte),
            too_long => *too_long = None,
        }
    }

    fn take_record(&mut self) -> Record {
        self.state = State::Between;
        std::mem::take(&mut self.record)
    }
}

fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Splits `input` whole and byte by byte, and checks that both give the same records.
    fn split(is_json: bool, input: &str) -> Vec<(u64, String)> {
        let [whole, cut] = [input.len(), 1].map(|size| {
            let mut splitter = Splitter::new(is_json);
            let chunks = input.as_bytes().chunks(size);
            let mut records: Vec<_> = chunks.flat_map(|chunk| splitter.push(chunk)).collect();
            records.extend(splitter.finish());
            assert_eq!(splitter.open_array(), None);
            records
        });
        assert_eq!(whole, cut);
        let text = |record: Record| {
            (
                record.line,
                String::from_utf8(record.bytes.unwrap()).unwrap(),
            )
        };
        whole.into_iter().map(text).collect()
    }

    fn records<const N: usize>(expected: [(u64, &str); N]) -> [(u64, String); N] {
        expected.map(|(line, text)| (line, text.into()))
    }

    #[test]
    fn every_line_ending_counts_once() {
        assert_eq!(
            split(false, "a\r\n\r\n{b\rc\nd"),
            records([(1, "a"), (3, "{b"), (4, "c"), (5, "d")])
        );
    }

    #[test]
    fn objects_are_found_in_arrays_and_across_lines() {
        assert_eq!(
            split(true, "[{\"a\":\"}\\\"\"},\n  {\n  \"b\": {}\n}]\n{}"),
            records([(1, r#"{"a":"}\""}"#), (2, "{\n  \"b\": {}\n}"), (5, "{}")])
        );
    }

    #[test]
    fn a_wrong_line_spares_the_next() {
        assert_eq!(
            split(true, "{\"a\":\"cut\n{}\n[ERROR] x\n{\"a\":\n{}"),
            records([
                (1, "{\"a\":\"cut\n"),
                (2, "{}"),
                (3, "ERROR] x"),
                (4, "{\"a\":\n"),
                (5, "{}")
            ])
        );
    }
}
