//! Decoding a document's bytes to text, in whichever encoding the peer used.

use std::borrow::Cow;

use encoding_rs::{
    DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_874, WINDOWS_1252, WINDOWS_1254,
};
use quick_xml::events::Event;

use super::SyntaxError;
use crate::Quoted;

/// Decodes a document by its byte-order mark or declaration, and drops trailing white space and
/// NUL.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, SyntaxError> {
    const PADDING: [char; 5] = ['\0', ' ', '\t', '\r', '\n'];
    let after_bom = |length: usize| {
        move |error: SyntaxError| SyntaxError {
            offset: error.offset + length,
            ..error
        }
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(SyntaxError::new(
                0,
                "the encoding UTF-32 is not supported; use UTF-8",
            ));
        }
        [0xef, 0xbb, 0xbf, rest @ ..] => decode_utf8(rest).map_err(after_bom(3))?,
        [0xff, 0xfe, rest @ ..] => decode_utf16(UTF_16LE, rest).map_err(after_bom(2))?,
        [0xfe, 0xff, rest @ ..] => decode_utf16(UTF_16BE, rest).map_err(after_bom(2))?,
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => decode_utf16(UTF_16LE, bytes)?,
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => decode_utf16(UTF_16BE, bytes)?,
        _ => match declared_encoding(bytes) {
            Some(label) => decode_labelled(&label, bytes)?,
            None => decode_utf8(bytes)?,
        },
    };
    Ok(match text {
        Cow::Borrowed(text) => text.trim_end_matches(PADDING).into(),
        Cow::Owned(mut text) => {
            text.truncate(text.trim_end_matches(PADDING).len());
            text.into()
        }
    })
}

/// Decodes a document whose encoding is known from outside, such as HTTP's `charset`. Only a
/// byte-order mark overrides `label`. A declaration of an encoding is removed, since it no longer
/// describes the text.
pub fn decode_as(label: &str, bytes: &[u8]) -> Result<String, SyntaxError> {
    let text = match Encoding::for_label(label.as_bytes()) {
        _ if Encoding::for_bom(bytes).is_some() => decode(bytes)?,
        // With no mark, the first character shows the order of the bytes.
        Some(encoding) if encoding == UTF_16LE || encoding == UTF_16BE => decode(bytes)?,
        _ => decode_labelled(label, bytes)?,
    };
    Ok(match text.split_once("?>") {
        Some((_, rest)) if declared_encoding(text.as_bytes()).is_some() => rest.into(),
        _ => text.into(),
    })
}

/// The encoding that a document's declaration names.
pub fn declared_encoding(bytes: &[u8]) -> Option<String> {
    let bytes = Some(bytes.trim_ascii_start()).filter(|bytes| bytes.starts_with(b"<?xml"))?;
    let declaration = str::from_utf8(&bytes[..=memchr::memchr(b'>', bytes)?]).ok()?;
    match quick_xml::Reader::from_str(declaration).read_event().ok()? {
        Event::Decl(declaration) => Some(declaration.encoding()?.ok()?.into_owned()),
        _ => None,
    }
}

fn decode_labelled<'a>(label: &str, bytes: &'a [u8]) -> Result<Cow<'a, str>, SyntaxError> {
    let lower = label.to_ascii_lowercase();
    let label = if lower == "latin-1" { "latin1" } else { label };
    // encoding_rs follows the web, where some ISO labels mean Windows code pages. In XML they mean
    // what they say.
    let names_code_page = ["windows-", "cp125", "x-cp", "dos-"]
        .iter()
        .any(|start| lower.starts_with(start));
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        _ if matches!(&*lower, "us-ascii" | "ascii" | "ansi_x3.4-1968") => decode_utf8(bytes),
        Some(encoding)
            if [WINDOWS_874, WINDOWS_1252, WINDOWS_1254].contains(&encoding)
                && !names_code_page =>
        {
            decode_iso(encoding, bytes)
        }
        // A declaration that could be read as ASCII is not in UTF-16, whatever it claims.
        Some(encoding) if encoding.output_encoding() == UTF_8 => decode_utf8(bytes),
        Some(encoding) => transcode(encoding, bytes),
        None => Err(SyntaxError::new(
            0,
            format!("the encoding {} is not supported; use UTF-8", Quoted(label)),
        )),
    }
}

/// Decodes an ISO encoding by way of its Windows code page, from which it differs only in having
/// control codes from 0x80 to 0x9F.
fn decode_iso<'a>(code_page: &'static Encoding, bytes: &[u8]) -> Result<Cow<'a, str>, SyntaxError> {
    let text = transcode(code_page, bytes)?;
    let corrected = text.chars().zip(bytes).map(|(c, byte)| match byte {
        0x80..=0x9f => char::from(*byte),
        _ => c,
    });
    Ok(corrected.collect())
}

fn decode_utf8(bytes: &[u8]) -> Result<Cow<'_, str>, SyntaxError> {
    simdutf8::compat::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
        let advice = r#"use UTF-8, or declare the encoding as in <?xml version="1.0" encoding="ISO-8859-1"?>"#;
        SyntaxError::new(error.valid_up_to(), format!("the text is not valid UTF-8; {advice}"))
    })
}

fn decode_utf16<'a>(
    encoding: &'static Encoding,
    bytes: &'a [u8],
) -> Result<Cow<'a, str>, SyntaxError> {
    // A C client ends its message with one NUL byte, and a shell with one LF, whatever the
    // encoding.
    match bytes {
        [whole @ .., 0 | b'\n'] if whole.len() % 2 == 0 => transcode(encoding, whole),
        _ => transcode(encoding, bytes),
    }
}

fn transcode<'a>(encoding: &'static Encoding, bytes: &[u8]) -> Result<Cow<'a, str>, SyntaxError> {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut text = String::with_capacity(
        decoder
            .max_utf8_buffer_length_without_replacement(bytes.len())
            .unwrap_or(0),
    );
    let offset = match decoder.decode_to_string_without_replacement(bytes, &mut text, true) {
        (DecoderResult::InputEmpty, _) => return Ok(text.into()),
        (DecoderResult::Malformed(bad, after), read) => {
            read.saturating_sub(usize::from(bad + after))
        }
        (DecoderResult::OutputFull, read) => read,
    };
    Err(SyntaxError::new(
        offset,
        format!("the text is not valid in the encoding {}", encoding.name()),
    ))
}
