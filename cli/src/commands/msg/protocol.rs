//! The messages of a file transfer, and their attributes.
//!
//! A transfer is a run of *entries*: files, and the folders and links in a folder, each folder
//! before what is in it. An entry is one message with its name as the `ID`, or for a large file or
//! a stream several *parts*. The first release knows only `ID`, `Offset`, `More` and `Total`, and
//! takes every message for a file. So nothing else is sent to a peer that has not asked for it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use anyhow::Result;
use percent_encoding::{CONTROLS, percent_decode_str, percent_encode};
use saga_message::Message;

/// The start of the label of an endpoint that sends receipts. The name of its host follows.
pub(super) const RECEIVER_LABEL: &str = "receives files on ";
/// The label of an endpoint that sends files, or takes them on one channel alone.
pub(super) const OTHER_LABEL: &str = "sss-ctl msg";
/// The bits of a mode that are sent. Set-user-id, set-group-id and sticky are not.
pub(super) const PERMISSION_BITS: u32 = 0o777;
/// The deepest nesting of folders. The receiver keeps a file open for each level.
pub(super) const MAX_DEPTH: usize = 256;

/// A file, a folder or a link in a transfer.
#[derive(Clone, Debug, Default)]
pub(super) struct Entry {
    /// Empty for standard input.
    pub(super) name: OsString,
    /// How many folders of the transfer it is in.
    pub(super) depth: usize,
    pub(super) kind: Kind,
    pub(super) mode: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Kind {
    #[default]
    File,
    Folder,
    Link(PathBuf),
}

/// The attributes of a message that carries an entry, or a part of one.
pub(super) struct Part {
    pub(super) entry: Entry,
    /// The entry's number, from 0. A sender that gives it wants receipts, and marks its last part.
    pub(super) index: Option<u64>,
    pub(super) offset: u64,
    /// The size of the whole file, where that is known.
    pub(super) total: Option<u64>,
    pub(super) has_more: bool,
    pub(super) ends_transfer: bool,
}

/// A receiver's report to a sender.
pub(super) enum Receipt {
    Progress,
    /// The whole transfer is synced to disk.
    Done,
    Failed(String),
}

impl Part {
    pub(super) fn to_message(&self, data: Vec<u8>) -> Result<Message> {
        let Entry {
            name,
            depth,
            kind,
            mode,
        } = &self.entry;
        let is_split = self.has_more || self.offset > 0;
        let target = match kind {
            Kind::Link(target) => Some(encode(target.as_os_str())),
            _ => None,
        };
        let attributes = [
            ("Offset", is_split.then(|| self.offset.to_string())),
            (
                "Total",
                self.total
                    .filter(|_| is_split)
                    .map(|total| total.to_string()),
            ),
            ("More", self.has_more.then(|| "true".into())),
            ("Index", self.index.map(|index| index.to_string())),
            ("Last", self.ends_transfer.then(|| "true".into())),
            ("Name", name.to_str().is_none().then(|| encode(name))),
            ("Depth", (*depth > 0).then(|| depth.to_string())),
            ("Folder", (*kind == Kind::Folder).then(|| "true".into())),
            ("Link", target),
            ("Mode", mode.map(|mode| format!("{mode:o}"))),
        ];
        let mut message = Message::new(data).with_id(name.to_string_lossy());
        for (attribute, value) in attributes {
            if let Some(value) = value {
                message.set_attribute(attribute, value)?;
            }
        }
        Ok(message)
    }

    pub(super) fn from_message(message: &Message) -> Self {
        let index = numeric_attribute(message, "Index");
        // A message with no `Index` may be from another program, whose attributes mean other
        // things.
        let ours = |name| message.attribute(name).ok().filter(|_| index.is_some());
        let kind = match (ours("Link"), ours("Folder")) {
            (Some(target), _) => Kind::Link(decode(target).into()),
            (_, Some(_)) => Kind::Folder,
            _ => Kind::File,
        };
        let mode = ours("Mode").and_then(|mode| u32::from_str_radix(mode, 8).ok());
        Self {
            entry: Entry {
                name: ours("Name").map_or_else(|| message.id().into(), decode),
                depth: index.and(numeric_attribute(message, "Depth")).unwrap_or(0),
                kind,
                mode: mode.map(|mode| mode & PERMISSION_BITS),
            },
            index,
            offset: numeric_attribute(message, "Offset").unwrap_or(0),
            total: numeric_attribute(message, "Total"),
            has_more: message.attribute("More").is_ok(),
            ends_transfer: ours("Last").is_some(),
        }
    }
}

impl Receipt {
    pub(super) fn to_message(&self, host: &str) -> Result<Message> {
        let (word, cause) = match self {
            Self::Progress => ("progress", ""),
            Self::Done => ("done", ""),
            Self::Failed(cause) => ("failed", cause.as_str()),
        };
        let mut message = Message::from(cause);
        message.set_attribute("Receipt", word)?;
        message.set_attribute("Host", host)?;
        Ok(message)
    }

    /// Parses a receipt, and the name of the host that sent it.
    pub(super) fn from_message(message: &Message) -> Option<(Self, &str)> {
        let receipt = match message.attribute("Receipt").ok()? {
            "done" => Self::Done,
            "failed" => Self::Failed(format!("{:.300}", String::from_utf8_lossy(message.data()))),
            _ => Self::Progress,
        };
        Some((receipt, message.attribute("Host").ok()?))
    }
}

/// The message with which a sender says that it will not finish.
pub(super) fn abort_message(cause: &str) -> Result<Message> {
    let mut message = Message::default();
    message.set_attribute("TransferAborted", cause)?;
    Ok(message)
}

pub(super) fn abort_cause(message: &Message) -> Option<&str> {
    message.attribute("TransferAborted").ok()
}

/// Whether a link at `depth` is sure to lead to somewhere in the folder that it was sent in.
///
/// A `..` counts only at the start, since after another link it could lead anywhere.
pub(super) fn stays_inside(target: &Path, depth: usize) -> bool {
    let steps = || {
        target
            .components()
            .filter(|step| *step != Component::CurDir)
    };
    let levels_up = steps()
        .take_while(|step| *step == Component::ParentDir)
        .count();
    levels_up < depth
        && steps()
            .skip(levels_up)
            .all(|step| matches!(step, Component::Normal(_)))
}

pub(super) fn local_host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

fn numeric_attribute<T: FromStr>(message: &Message, name: &str) -> Option<T> {
    message.attribute(name).ok()?.parse().ok()
}

fn encode(name: &OsStr) -> String {
    const ESCAPED: &percent_encoding::AsciiSet = &CONTROLS.add(b'%');
    percent_encode(name.as_bytes(), ESCAPED).to_string()
}

fn decode(text: &str) -> OsString {
    OsString::from_vec(percent_decode_str(text).collect())
}
