//! Converting between a sealed packet and the text of a mail.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lettre::Address;
use lettre::message::header::{HeaderName, HeaderValue};

use crate::error::{Error, Result};

/// In base64, a message of this size stays under the 10 MB that mail servers often allow.
pub(crate) const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// This header names the group, so that the headers of a mail show whether it is worth fetching.
const HEADER: &str = "X-SSS-Grid";
/// This many bytes make a line of 72 characters in base64.
const LINE_BYTES: usize = 54;
// The packet stands between these two lines, since servers may add a banner or a footer.
const BEGIN: &str = "-----BEGIN SSS GRID MESSAGE-----";
const END: &str = "-----END SSS GRID MESSAGE-----";

pub(super) fn encode(
    from: &Address,
    to: &str,
    group: u64,
    sealed: &[u8],
) -> Result<lettre::Message> {
    let cannot_write = |error: &dyn std::fmt::Display| {
        Error::Mail(format!("cannot write a mail to {to:?}: {error}"))
    };
    let lines: String = sealed
        .chunks(LINE_BYTES)
        .map(|line| STANDARD.encode(line) + "\r\n")
        .collect();
    // Some servers refuse a mail with no id.
    let id = format!("<{:032x}@{}>", rand::random::<u128>(), from.domain());
    let group_header = HeaderValue::new(
        HeaderName::new_from_ascii_str(HEADER),
        format!("{group:016x}"),
    );
    lettre::Message::builder()
        .from(from.clone().into())
        .to(to.parse().map_err(|error| cannot_write(&error))?)
        .message_id(Some(id))
        .subject("SSS grid message")
        .raw_header(group_header)
        .body(format!("{BEGIN}\r\n{lines}{END}\r\n"))
        .map_err(|error| cannot_write(&error))
}

/// The group that a mail's headers name. A bounce only quotes such headers, and so names none.
pub(super) fn group_of(mail: &[u8]) -> Option<u64> {
    let text = String::from_utf8_lossy(mail);
    let (_, value) = text
        .lines()
        .take_while(|line| !line.is_empty())
        .filter_map(|line| line.split_once(':'))
        .find(|(name, _)| name.eq_ignore_ascii_case(HEADER))?;
    u64::from_str_radix(value.trim(), 16).ok()
}

/// Extracts the sealed packet from a mail.
///
/// A server that adds a footer may rewrite the body in another transfer encoding, or make it one
/// part of several.
pub(super) fn decode(mail: &[u8]) -> Option<Vec<u8>> {
    let mail = mailparse::parse_mail(mail).ok()?;
    mail.parts()
        .filter(|part| part.subparts.is_empty())
        .find_map(|part| between_markers(&part.get_body_raw().ok()?))
}

fn between_markers(body: &[u8]) -> Option<Vec<u8>> {
    let text = String::from_utf8_lossy(body);
    let (_, rest) = text.split_once(BEGIN)?;
    let (lines, _) = rest.split_once(END)?;
    let base64: String = lines.split_ascii_whitespace().collect();
    STANDARD.decode(base64).ok()
}
