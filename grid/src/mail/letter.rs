//! A sealed packet as the text of a mail.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lettre::Address;
use lettre::message::header::{HeaderName, HeaderValue};

use crate::error::{Error, Result};

/// In base64 that is under the 10 MB which mail servers often allow.
pub(crate) const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// Names the group, so that the head of a mail shows whether it is worth fetching.
const HEADER: &str = "X-SSS-Grid";
/// Servers may add a banner or a footer.
const BEGIN: &str = "-----BEGIN SSS GRID MESSAGE-----";
const END: &str = "-----END SSS GRID MESSAGE-----";

pub(super) fn write(
    from: &Address,
    to: &str,
    group: u64,
    sealed: &[u8],
) -> Result<lettre::Message> {
    let unfit = |error: &dyn std::fmt::Display| {
        Error::Mail(format!("cannot write a mail to {to:?}: {error}"))
    };
    let lines: String = sealed
        .chunks(54)
        .map(|line| STANDARD.encode(line) + "\r\n")
        .collect();
    let letter = lettre::Message::builder()
        .from(from.clone().into())
        .to(to.parse().map_err(|error| unfit(&error))?);
    letter
        // Some servers refuse a mail with no id.
        .message_id(Some(format!(
            "<{:032x}@{}>",
            rand::random::<u128>(),
            from.domain()
        )))
        .subject("SSS grid message")
        .raw_header(HeaderValue::new(
            HeaderName::new_from_ascii_str(HEADER),
            format!("{group:016x}"),
        ))
        .body(format!("{BEGIN}\r\n{lines}{END}\r\n"))
        .map_err(|error| unfit(&error))
}

/// The group that its head names. A bounce, which only quotes such a head, has none.
pub(super) fn group_of(mail: &[u8]) -> Option<u64> {
    let text = String::from_utf8_lossy(mail);
    let mut fields = text
        .lines()
        .take_while(|line| !line.is_empty())
        .filter_map(|line| line.split_once(':'));
    u64::from_str_radix(
        fields
            .find(|(name, _)| name.eq_ignore_ascii_case(HEADER))?
            .1
            .trim(),
        16,
    )
    .ok()
}

/// The sealed packet in a mail.
///
/// A server that adds a footer may write the body in another transfer encoding, or make it one part of several.
pub(super) fn read(mail: &[u8]) -> Option<Vec<u8>> {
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
