//! From bytes to text.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::events::Event;

use super::SyntaxError;
use crate::Quoted;

/// Decodes a document by its byte-order mark or declaration, and drops trailing white space and NUL.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, SyntaxError> {
    const PADDING: [char; 5] = ['\0', ' ', '\t', '\r', '\n'];
    let after_mark = |length: usize| {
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
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest).map_err(after_mark(3))?,
        [0xff, 0xfe, rest @ ..] => utf16(UTF_16LE, rest).map_err(after_mark(2))?,
        [0xfe, 0xff, rest @ ..] => utf16(UTF_16BE, rest).map_err(after_mark(2))?,
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => utf16(UTF_16LE, bytes)?,
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => utf16(UTF_16BE, bytes)?,
        _ => match declared_encoding(bytes) {
            Some(label) => declared(&label, bytes)?,
            None => utf8(bytes)?,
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

fn declared_encoding(bytes: &[u8]) -> Option<String> {
    let bytes = Some(bytes.trim_ascii_start()).filter(|bytes| bytes.starts_with(b"<?xml"))?;
    let declaration = str::from_utf8(&bytes[..=memchr::memchr(b'>', bytes)?]).ok()?;
    match quick_xml::Reader::from_str(declaration).read_event().ok()? {
        Event::Decl(declaration) => Some(declaration.encoding()?.ok()?.into_owned()),
        _ => None,
    }
}

fn declared<'a>(label: &str, bytes: &'a [u8]) -> Result<Cow<'a, str>, SyntaxError> {
    // encoding_rs follows the web, where these labels mean windows-1252. In XML they mean what they say.
    match label.to_ascii_lowercase().as_str() {
        "us-ascii" | "ascii" => return utf8(bytes),
        "iso-8859-1" | "iso_8859-1" | "iso8859-1" | "latin1" | "latin-1" => {
            return Ok(encoding_rs::mem::decode_latin1(bytes));
        }
        _ => {}
    }
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        // A declaration that could be read as ASCII is not in UTF-16, whatever it claims.
        Some(encoding) if encoding.output_encoding() == UTF_8 => utf8(bytes),
        Some(encoding) => transcode(encoding, bytes),
        None => Err(SyntaxError::new(
            0,
            format!("the encoding {} is not supported; use UTF-8", Quoted(label)),
        )),
    }
}

fn utf8(bytes: &[u8]) -> Result<Cow<'_, str>, SyntaxError> {
    simdutf8::compat::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
        let advice = r#"use UTF-8, or declare the encoding as in <?xml version="1.0" encoding="ISO-8859-1"?>"#;
        SyntaxError::new(error.valid_up_to(), format!("the text is not valid UTF-8; {advice}"))
    })
}

fn utf16<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Result<Cow<'a, str>, SyntaxError> {
    // A C client ends its message with one NUL byte, and a shell with one LF, whatever the encoding.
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
