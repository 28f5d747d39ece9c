//! `send`: sends one XML request to any component, and prints the reply.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use sss_schemas::xml::{self, Node, Reader, SyntaxError};
use sss_schemas::{Quoted, limits, reply};

use crate::failure::ignore_closed_output;
use crate::globals::Globals;
use crate::output::{note, print, printable_lines};
use crate::session::Session;

/// The size of the largest request when it is in UTF-16 with a byte-order mark.
const MAX_FILE_BYTES: u64 = 2 * limits::MESSAGE_BYTES as u64 + 2;

#[derive(Debug, Args)]
pub(crate) struct Send {
    /// The component to ask
    component: String,
    /// The request, in any common encoding [default: standard input]
    file: Option<PathBuf>,
}

impl Send {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let request = read_request(self.file.as_deref().filter(|path| *path != Path::new("-")))?;
        let response = session
            .ask(&self.component, async |client| {
                client.call(&self.component, request).await
            })
            .await?;
        let text = xml::decode(&response).unwrap_or_else(|_| String::from_utf8_lossy(&response));
        let mut output = if io::stdout().is_terminal() {
            printable_lines(&text).into_bytes()
        } else {
            response.to_vec()
        };
        // A zero byte means UTF-16, which an added one-byte newline would corrupt.
        if !output.ends_with(b"\n") && !output.contains(&0) {
            output.push(b'\n');
        }
        ignore_closed_output(print(output))?;
        match reply::refusal(&text) {
            Some(refusal) => bail!("{} refused the request: {refusal}", Quoted(&self.component)),
            None => Ok(()),
        }
    }
}

/// Reads the document in `file` or on standard input, and converts it to UTF-8. Everything before
/// the root element is dropped, since a declaration there may name the old encoding.
fn read_request(file: Option<&Path>) -> Result<String> {
    let name = file.map_or("standard input".into(), Path::to_string_lossy);
    let bytes = read_bounded(file).with_context(|| format!("cannot read {name}"))?;
    let locate = |text: &[u8], error: SyntaxError| {
        anyhow!("{name}, line {}: {error}", line_at(text, error.offset()))
    };
    let text = xml::decode(&bytes).map_err(|error| locate(&bytes, error))?;
    let root = find_root(&text).map_err(|error| locate(text.as_bytes(), error))?;
    Ok(text[root..].into())
}

fn read_bounded(file: Option<&Path>) -> Result<Vec<u8>> {
    if file.is_none() && io::stdin().is_terminal() {
        note("type the request, and end it with Ctrl-D");
    }
    let source: Box<dyn Read> = match file {
        Some(path) => Box::new(File::open(path)?),
        None => Box::new(io::stdin()),
    };
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "a request may have 16 MiB; send it in parts"
    );
    Ok(bytes)
}

/// Checks that `text` is well-formed, and gives the offset of its root.
fn find_root(text: &str) -> Result<usize, SyntaxError> {
    let (reader, root) = Reader::open(text)?;
    match xml::root_name(text) {
        // Only the daemons limit nesting, so a document that is just too deep for this parser is
        // sent anyway.
        Err(error) if depth_of_first_error(reader) < limits::NESTING => Err(error),
        _ => Ok(root.offset),
    }
}

/// How many elements are open where parsing fails. `reader` has read the root's start tag.
fn depth_of_first_error(mut reader: Reader<'_>) -> usize {
    let mut depth = 1;
    while depth > 0 {
        match reader.node() {
            Ok(Node::Open(_)) => depth += 1,
            Ok(Node::Close) => depth -= 1,
            Ok(Node::Text(_)) => {}
            Err(_) => break,
        }
    }
    depth
}

/// The number of the line that holds `offset`. Lines may end in LF, CRLF or CR.
fn line_at(text: &[u8], offset: usize) -> usize {
    let endings = |ending| {
        text.iter()
            .take(offset)
            .filter(|byte| **byte == ending)
            .count()
    };
    1 + endings(b'\n').max(endings(b'\r'))
}
