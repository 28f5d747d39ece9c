//! A backup on its way: a series of parts, in pages that each fit a reply.

use anyhow::{Context as _, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};
use sss_schemas::Refusal;
use sss_schemas::xml::{Node, Reader};

use crate::journal::Format;
use crate::journal::image::Image;

/// A page is closed at this size.
const PAGE_BYTES: usize = 1 << 20;

/// The parts of a backup, in the order in which they come. A client of another release must be able
/// to read `Start`.
#[derive(Serialize, Deserialize)]
pub(super) enum Part {
    Start {
        format: Format,
        snapshot_bytes: usize,
        entries: u64,
    },
    Snapshot(Vec<u8>),
    Entry(Vec<u8>),
    Attachment(Vec<u8>),
    End,
}

pub(super) type Parts = Box<dyn Iterator<Item = Result<Part, Refusal>> + Send>;

/// Encodes the snapshot, which takes long. The rest is encoded as it is asked for.
pub(super) fn parts_of(image: Image) -> Parts {
    let snapshot = (image.snapshot)();
    let start = Part::Start {
        format: Format::CURRENT,
        snapshot_bytes: snapshot.len(),
        entries: image.kept.len() as u64,
    };
    let pieces = (0..snapshot.len()).step_by(PAGE_BYTES).map(move |offset| {
        let end = snapshot.len().min(offset + PAGE_BYTES);
        Part::Snapshot(snapshot[offset..end].to_vec())
    });
    let journal = std::iter::once(start)
        .chain(pieces)
        .chain(image.kept.map(Part::Entry));
    let attachments = image.attachments.map(|bytes| bytes.map(Part::Attachment));
    Box::new(journal.map(Ok).chain(attachments).chain([Ok(Part::End)]))
}

/// The reply with the next parts. It has a checksum, since most wires have none.
pub(super) fn write(id: u64, page: u64, parts: &mut Parts) -> Result<String, Refusal> {
    let mut bytes = Vec::with_capacity(2 * PAGE_BYTES);
    while bytes.len() < PAGE_BYTES
        && let Some(part) = parts.next()
    {
        bytes = postcard::to_extend(&part?, bytes).expect("parts are plain data");
    }
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    let content = BASE64.encode(bytes);
    Ok(format!(
        r#"<backup id="{id}" page="{page}">{content}</backup>"#
    ))
}

/// The id in a reply, and its encoded parts.
pub(super) fn read(reply: &str) -> Result<(u64, Vec<u8>)> {
    let (mut reader, root) = Reader::open(reply).map_err(Refusal::from)?;
    let id = number(&root, "id")?.context("the reply is no page of a backup")?;
    let Ok(Node::Text(content)) = reader.node() else {
        anyhow::bail!("a page of the backup is empty");
    };
    let mut bytes = BASE64.decode(content.as_bytes())?;
    let checksum = bytes.split_off(bytes.len().saturating_sub(size_of::<u32>()));
    ensure!(
        checksum == crc32fast::hash(&bytes).to_le_bytes(),
        "a page of the backup fails its checksum"
    );
    Ok((id, bytes))
}

/// The number in an attribute, if there is one of that name.
pub(super) fn number(
    element: &sss_schemas::xml::Element<'_>,
    name: &str,
) -> Result<Option<u64>, Refusal> {
    let mut attributes = element.attributes.clone().flatten();
    let value = attributes.find(|(given, _)| *given == name);
    let number = value.map(|(_, value)| value.parse()).transpose();
    number.map_err(|_| Refusal::invalid(format!("{name} must be a number")))
}
