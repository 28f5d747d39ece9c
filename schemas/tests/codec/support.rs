//! Generators, a writer that shares no code with the product, and short ways to decode.

use std::fmt::Debug;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use sss_schemas::message::write_list;
use sss_schemas::request::{AddEvents, DirectoryRequest, EventRequest};
use sss_schemas::{Location, Refusal, RefusalKind, xml};

/// The time at which every request arrives.
pub(crate) const NOW: &str = "2002-04-10T15:32:21.000Z";

/// The same cases on every run. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` explore others.
pub(crate) fn seeded(cases: u32) -> Config {
    let mut config = Config {
        failure_persistence: None,
        ..Config::default()
    };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = cases;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(2002);
    }
    config
}

/// Any text that XML can carry, rich in what is hard to carry.
pub(crate) fn legal_text() -> impl Strategy<Value = String> {
    const AWKWARD: &[&str] = &[
        "<",
        ">",
        "&",
        "\"",
        "'",
        "\t",
        "\n",
        "\r",
        "\r\n",
        " ",
        "]]>",
        "&amp;",
        "&#10;",
        "<!--",
        "*",
        "\u{85}",
        "\u{2028}",
        "\u{feff}",
        "\u{fffd}",
        "\u{10ffff}",
        "é",
        "€",
    ];
    let legal = any::<char>().prop_filter(
        "legal in XML",
        |c| matches!(u32::from(*c), 0x9 | 0xa | 0xd | 0x20..=0xd7ff | 0xe000..=0xfffd | 0x10000..),
    );
    let piece = prop_oneof![
        prop::sample::select(AWKWARD).prop_map(String::from),
        legal.prop_map(String::from)
    ];
    prop::collection::vec(piece, 0..12).prop_map(|pieces| pieces.concat())
}

/// Legal text that is neither blank nor a wildcard.
pub(crate) fn name() -> impl Strategy<Value = String> {
    (legal_text(), legal_text()).prop_map(|(start, end)| format!("{start}n{end}"))
}

/// One of the ways in which a peer may write a document.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dialect {
    pub(crate) style: Style,
    encoding: Encoding,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Style {
    Attributes(char),
    Elements,
    Cdata,
}

#[derive(Clone, Copy, Debug)]
enum Encoding {
    Utf8 { mark: bool },
    Utf16 { mark: bool, big_endian: bool },
    Latin1,
    Legacy(&'static str),
}

pub(crate) fn dialect() -> impl Strategy<Value = Dialect> {
    const STYLES: &[Style] = &[
        Style::Attributes('"'),
        Style::Attributes('\''),
        Style::Elements,
        Style::Cdata,
    ];
    const LEGACY: &[&str] = &[
        "windows-1252",
        "ISO-8859-15",
        "KOI8-R",
        "Shift_JIS",
        "EUC-KR",
        "Big5",
    ];
    let encoding = prop_oneof![
        any::<bool>().prop_map(|mark| Encoding::Utf8 { mark }),
        any::<(bool, bool)>().prop_map(|(mark, big_endian)| Encoding::Utf16 { mark, big_endian }),
        Just(Encoding::Latin1),
        prop::sample::select(LEGACY).prop_map(Encoding::Legacy),
    ];
    (prop::sample::select(STYLES), encoding)
        .prop_map(|(style, encoding)| Dialect { style, encoding })
}

impl Dialect {
    /// A command that holds one item.
    pub(crate) fn write(self, command: &str, item: &str, fields: &[(&str, &str)]) -> Vec<u8> {
        let fields: String = fields
            .iter()
            .map(|(name, value)| self.field(name, value))
            .collect();
        let text = match self.style {
            Style::Attributes(_) => format!("<{command}><{item}{fields}/></{command}>"),
            _ => format!("<{command}>\r\n<{item}>{fields}</{item}>\r\n</{command}>"),
        };
        let declared = |label: &str| format!("<?xml version='1.0' encoding='{label}'?>{text}");
        match self.encoding {
            Encoding::Utf8 { mark } => [if mark { "\u{feff}" } else { "" }, &text]
                .concat()
                .into_bytes(),
            Encoding::Utf16 { mark, big_endian } => utf16(
                &[if mark { "\u{feff}" } else { "" }, &declared("UTF-16")].concat(),
                big_endian,
            ),
            Encoding::Latin1 => declared("ISO-8859-1")
                .chars()
                .map(|c| u8::try_from(c).unwrap())
                .collect(),
            Encoding::Legacy(label) => legacy(label).encode(&declared(label)).0.into_owned(),
        }
    }

    fn field(self, name: &str, value: &str) -> String {
        let write = |special: &str, around: [&str; 2]| -> String {
            let reference = |c: char| format!("{}&#x{:X};{}", around[0], u32::from(c), around[1]);
            value
                .chars()
                .map(|c| {
                    if special.contains(c) || !self.can_encode(c) {
                        reference(c)
                    } else {
                        c.into()
                    }
                })
                .collect()
        };
        match self.style {
            Style::Attributes(quote) => {
                format!(
                    " {name}={quote}{}{quote}",
                    write(&format!("<&\t\n\r{quote}"), ["", ""])
                )
            }
            Style::Elements => format!("\n  <{name}>{}</{name}>", write("<&>\r", ["", ""])),
            Style::Cdata => format!(
                "<{name}><![CDATA[{}]]></{name}>",
                write(">\r", ["]]>", "<![CDATA["])
            ),
        }
    }

    fn can_encode(self, c: char) -> bool {
        match self.encoding {
            Encoding::Latin1 => u32::from(c) < 256,
            Encoding::Legacy(label) => {
                let text = c.to_string();
                legacy(label)
                    .decode_without_bom_handling(&legacy(label).encode(&text).0)
                    .0
                    == text
            }
            _ => true,
        }
    }
}

fn legacy(label: &str) -> &'static encoding_rs::Encoding {
    encoding_rs::Encoding::for_label(label.as_bytes()).unwrap()
}

pub(crate) fn utf16(text: &str, big_endian: bool) -> Vec<u8> {
    text.encode_utf16()
        .flat_map(if big_endian {
            u16::to_be_bytes
        } else {
            u16::to_le_bytes
        })
        .collect()
}

/// The fields of each item of a reply, as an independent parser reads them.
pub(crate) fn items(reply: &str) -> Vec<Vec<(String, String)>> {
    let document = roxmltree::Document::parse(reply).unwrap();
    let fields = |item: roxmltree::Node<'_, '_>| {
        let attributes = item
            .attributes()
            .map(|attribute| (attribute.name(), attribute.value()));
        let elements = item
            .children()
            .map(|field| (field.tag_name().name(), field.text().unwrap_or_default()));
        attributes
            .chain(elements)
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect()
    };
    document.root_element().children().map(fields).collect()
}

pub(crate) fn directory(request: impl AsRef<[u8]>) -> Result<DirectoryRequest, Refusal> {
    DirectoryRequest::decode(&xml::decode(request.as_ref())?, "challenge")
}

pub(crate) fn event_manager(request: impl AsRef<[u8]>) -> Result<EventRequest, Refusal> {
    EventRequest::decode(&xml::decode(request.as_ref())?, NOW.parse().unwrap())
}

#[track_caller]
pub(crate) fn add_events(request: impl AsRef<[u8]>) -> AddEvents {
    match event_manager(request) {
        Ok(EventRequest::AddEvents(add)) => add,
        other => panic!("{other:?}"),
    }
}

/// What a directory that holds `locations` lists for a `get-` or a `del-`.
#[track_caller]
pub(crate) fn listing(request: impl AsRef<[u8]>, locations: &[Location]) -> String {
    match directory(request) {
        Ok(DirectoryRequest::Get(patterns) | DirectoryRequest::Delete(patterns)) => write_list(
            locations
                .iter()
                .filter_map(|location| Some((location, patterns.first_match(location)?))),
        ),
        other => panic!("{other:?}"),
    }
}

#[track_caller]
pub(crate) fn assert_refused(
    outcome: Result<impl Debug, Refusal>,
    kind: RefusalKind,
    naming: &str,
) {
    let refusal = outcome.expect_err(naming);
    assert_eq!(*refusal.kind(), kind, "{refusal}");
    assert!(
        refusal.message().contains(naming),
        "{refusal} does not name {naming}"
    );
}
