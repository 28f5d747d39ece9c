//! Converts arguments and standard input, which may hold any bytes, to text that XML can carry.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::os::unix::ffi::OsStrExt;

use clap::builder::{OsStringValueParser, TypedValueParser};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use sss_wire::legible;

/// A parser for arguments that need not be valid UTF-8. See [`legible`].
pub(crate) fn argument() -> impl TypedValueParser<Value = String> {
    OsStringValueParser::new().map(|argument: OsString| legible(argument.as_bytes()).into())
}

/// Opens standard input. If its first bytes show UTF-16, the reader converts it to UTF-8.
pub(crate) fn standard_input() -> io::Result<Box<dyn Read>> {
    // Look only at what has arrived. A decoder would wait for more, and hold back a short line.
    let start = io::stdin().lock().fill_buf()?.to_vec();
    // Short fields with a NUL after each look like UTF-16 too, but have no line end.
    let has_line_end = start.contains(&b'\n') || start.contains(&b'\r');
    let encoding = match start[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(io::Error::other("it is in UTF-32; convert it to UTF-8"));
        }
        [0x1f, 0x8b, 8, ..] => {
            return Err(io::Error::other("it is compressed; unpack it with zcat"));
        }
        // This may be a byte-order mark, which the decoder then follows.
        [0xef | 0xfe | 0xff, ..] => UTF_8,
        [1..=0x7f, 0, 1..=0x7f, 0, ..] if has_line_end => UTF_16LE,
        [0, 1..=0x7f, 0, 1..=0x7f, ..] if has_line_end => UTF_16BE,
        _ => return Ok(Box::new(io::stdin())),
    };
    let decoder = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding).filter(|encoding| *encoding != UTF_8))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(io::stdin());
    Ok(Box::new(decoder))
}
