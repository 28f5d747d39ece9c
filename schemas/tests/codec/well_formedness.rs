//! The reader against roxmltree, on documents with random damage.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use sss_schemas::xml::{self, Node, Reader};
use sss_schemas::{RefusalKind, reply};

use crate::support::*;

/// None has a prefix or a declaration. On those the reader is lenient, as the last test shows.
const DOCUMENTS: &[&str] = &[
    r#"<add-location><location component="a&amp;b" host='h' port="1"/></add-location>"#,
    "<!-- c -->\n<get-location>\r\n <location><host match='false'/>\
     <port>&#55;<![CDATA[<0>]]></port></location></get-location> ",
    "<add-event><event component='c' msg = \"&lt;\t&#xA;\" data='>'></event ><!-- - --></add-event><!---->",
    "<a>x<b c='' d=\"'\"/>&quot;]]&gt;</a>",
    "<a/>",
];
const DAMAGE: &[&str] = &[
    "",
    "<",
    ">",
    "/",
    "&",
    ";",
    "#",
    "'",
    "\"",
    "=",
    " ",
    "\r",
    "\n",
    "\t",
    "-",
    "--",
    "!",
    "[",
    "]",
    "]]>",
    "a",
    "1",
    "x",
    ".",
    "é",
    "\0",
    "\u{b}",
    "\u{c}",
    "\u{ffff}",
    "<a>",
    "</a>",
    "<a/>",
    " c='1'",
    "&#0;",
    "&#x1;",
    "&#xFFFE;",
    "&nbsp;",
    "&amp;",
    "<!--",
    "-->",
    "<![CDATA[",
    "<!",
];

fn damaged() -> impl Strategy<Value = String> {
    let edits = prop::collection::vec((any::<Index>(), 0..3usize, select(DAMAGE)), 0..3);
    (select(DOCUMENTS), edits).prop_map(|(document, edits)| {
        let mut chars: Vec<char> = document.chars().collect();
        for (at, removed, inserted) in edits {
            let at = at.index(chars.len() + 1);
            chars.splice(at..(at + removed).min(chars.len()), inserted.chars());
        }
        String::from_iter(chars)
    })
}

/// All that a document says, in a form that both parsers can give.
fn our_outline(text: &str) -> String {
    let (mut reader, root) = Reader::open(text).unwrap();
    let mut outline = String::new();
    let mut node = Node::Open(root);
    let mut depth = 0;
    loop {
        match node {
            Node::Open(element) => {
                outline += &format!(
                    "({}{:?}",
                    element.name,
                    element.attributes.flatten().collect::<Vec<_>>()
                );
                depth += 1;
            }
            Node::Text(text) => outline += &text,
            Node::Close if depth == 1 => return outline + ")",
            Node::Close => {
                outline += ")";
                depth -= 1;
            }
        }
        node = reader.node().unwrap();
    }
}

fn their_outline(node: roxmltree::Node<'_, '_>) -> String {
    if !node.is_element() {
        return node
            .text()
            .filter(|_| node.is_text())
            .unwrap_or_default()
            .into();
    }
    let attributes: Vec<_> = node
        .attributes()
        .map(|attribute| (attribute.name(), attribute.value()))
        .collect();
    format!(
        "({}{attributes:?}{})",
        node.tag_name().name(),
        node.children().map(their_outline).collect::<String>()
    )
}

proptest! {
    #![proptest_config(seeded(20_000))]

    #[test]
    fn both_parsers_accept_the_same_documents_and_read_the_same_from_them(text in damaged()) {
        // XML normalises line ends before all else. roxmltree misses a CR that stands before an
        // entity.
        let normalised = text.replace("\r\n", "\n").replace('\r', "\n");
        match (xml::root_name(&text), roxmltree::Document::parse(&normalised)) {
            (Ok(_), Ok(document)) => prop_assert_eq!(our_outline(&text), their_outline(document.root_element())),
            (Err(error), Err(_)) => prop_assert!(text.is_char_boundary(error.offset())),
            (ours, theirs) => prop_assert!(false, "we say {ours:?}, and roxmltree {:?}", theirs.map(drop)),
        }
    }

    #[test]
    fn a_request_is_malformed_exactly_when_it_is_not_xml(text in damaged()) {
        let is_xml = roxmltree::Document::parse(text.trim_end_matches(['\0', ' ', '\t', '\r', '\n'])).is_ok();
        for refusal in [directory(&text).err(), event_manager(&text).err()] {
            prop_assert_eq!(refusal.is_none_or(|refusal| *refusal.kind() != RefusalKind::Malformed), is_xml);
        }
    }

    #[test]
    fn any_bytes_are_read_or_refused_with_a_well_formed_error(
        text in damaged(), noise in prop::collection::vec(any::<(Index, u8)>(), 0..4), wide: bool,
    ) {
        let mut bytes = if wide { utf16(&text, false) } else { text.into_bytes() };
        for (at, byte) in noise {
            bytes.insert(at.index(bytes.len() + 1), byte);
        }
        for refusal in [directory(&bytes).err(), event_manager(&bytes).err()].into_iter().flatten() {
            prop_assert_eq!(reply::refusal(&refusal.to_xml()), Some(refusal));
        }
    }
}

#[test]
fn what_is_harmless_around_the_root_and_in_names_is_let_through() {
    for text in [
        "\n\n<?xml version='1.0'?><a/>",
        "<!-- licence --><?xml version='1.0'?><a/>",
        "<?xml encoding='UTF-8'?><a/>",
        "<undeclared:a/>",
        "<a ×='any non-ASCII character in a name'/>",
    ] {
        assert!(
            roxmltree::Document::parse(text).is_err(),
            "{text} is well-formed"
        );
        assert_eq!(xml::root_name(text), Ok("a"), "{text}");
    }
}

#[test]
fn references_to_what_is_no_character_are_refused() {
    for reference in [
        "&#xD800;",
        "&#x110000;",
        "&#99999999999;",
        "&#X41;",
        "&#+65;",
        "&#-1;",
        "&#;",
        "&#x;",
        "&;",
    ] {
        assert!(
            xml::root_name(&format!("<a>{reference}</a>")).is_err(),
            "{reference}"
        );
        assert!(
            xml::root_name(&format!("<a b='{reference}'/>")).is_err(),
            "{reference}"
        );
    }
}

#[test]
fn what_expat_takes_is_taken_in_the_same_sense() {
    use sss_schemas::{Location, xml};

    let schema = "http://www.w3.org/2001/XMLSchema-instance";
    let location = |more: &str| {
        Location::from_xml(&format!(
            "<location {more} component='c' host='h' port='1' protocol='p'/>"
        ))
    };
    assert!(location(&format!("i:type='t' xmlns:i='{schema}'")).is_ok());
    assert!(location("i:type='t' xmlns:i='other'").is_err());
    let nested =
        format!("<get-location xmlns:i='{schema}'><location i:nil='false'/></get-location>");
    assert!(sss_schemas::request::DirectoryRequest::decode(&nested, "basic").is_ok());

    assert_eq!(
        xml::root_name("<!DOCTYPE a SYSTEM 'a[1].dtd'><a/>"),
        Ok("a")
    );
    assert!(xml::root_name("<!DOCTYPE a SYSTEM 'a[1].dtd' [<!ENTITY b 'c'>]><a/>").is_err());

    for (label, ending) in [
        ("l1", "\u{80}ð"),
        ("ISO-8859-9", "\u{80}ğ"),
        ("windows-1252", "€ð"),
        ("cp1254", "€ğ"),
    ] {
        let bytes = [
            format!("<?xml version='1.0' encoding='{label}'?>").as_bytes(),
            b"\x80\xf0",
        ]
        .concat();
        assert!(xml::decode(&bytes).unwrap().ends_with(ending), "{label}");
    }
}
