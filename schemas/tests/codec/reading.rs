//! The forms in which a request may be written, and those in which it may not.

use sss_schemas::RefusalKind::*;
use sss_schemas::request::{DirectoryRequest, EventRequest};
use sss_schemas::{Location, limits, xml};

use crate::support::*;

const GET: &str = "<get-location><location component='café' port='*'/></get-location>";

#[track_caller]
fn assert_reads_as_get(request: impl AsRef<[u8]>) {
    let held =
        ["café", "other"].map(|component| Location::new(component, "h", 7, "basic").unwrap());
    assert_eq!(
        listing(request, &held),
        r#"<locations><location component="café" port="7"/></locations>"#
    );
}

#[test]
fn either_quote_and_white_space_within_tags_are_accepted() {
    assert_reads_as_get(GET.replace('\'', "\""));
    assert_reads_as_get(
        "<get-location\n><location\r\n\tcomponent = \"café\" port\n='*' ></location\n></get-location >",
    );
}

#[test]
fn declarations_comments_and_processing_instructions_are_passed_over() {
    for start in [
        "<?xml version='1.0'?>",
        "\r\n\r\n<?xml version=\"1.0\" encoding=\"utf-8\" standalone=\"yes\"?>\r\n",
        "<?xml-stylesheet href='a.xsl'?><!-- <del-location> -->",
    ] {
        assert_reads_as_get(format!(
            "{start}{}<!-- end -->",
            GET.replace("><l", "><!-- <location/> --><?pi ?><l")
        ));
    }
}

#[test]
fn namespace_declarations_and_prefixes_are_passed_over() {
    assert_reads_as_get(
        "<s:get-location xmlns:s='urn:sss' xmlns:xsi='urn:xsi' xsi:schemaLocation='a b' xml:lang='en'>\
         <location xmlns='urn:sss' s:component='café' port='*'/></s:get-location>",
    );
}

#[test]
fn white_space_and_nul_may_follow_in_every_encoding() {
    for end in ["", "\0", "\r\n", " \n\0\0"] {
        for mark in ["", "\u{feff}"] {
            let text = [mark, GET, end].concat();
            assert_reads_as_get(&text);
            for big_endian in [false, true] {
                for last_byte in ["", "\0", "\n"] {
                    assert_reads_as_get([&utf16(&text, big_endian), last_byte.as_bytes()].concat());
                }
            }
        }
    }
}

#[test]
fn latin_1_is_not_taken_for_windows_1252() {
    let data = |label: &str| {
        let start = format!(
            "<?xml version='1.0' encoding='{label}'?><add-event><event component='c' msg='m' data='"
        );
        add_events([start.as_bytes(), b"\x80\xe9'/></add-event>"].concat())
            .events
            .iter()
            .next()
            .unwrap()
            .data
            .to_owned()
    };
    assert_eq!(data("ISO-8859-1"), "\u{80}é");
    assert_eq!(data("windows-1252"), "€é");
}

#[test]
fn a_file_that_was_converted_to_utf_8_may_still_declare_utf_16() {
    assert_reads_as_get(format!("<?xml version='1.0' encoding='UTF-16'?>{GET}"));
}

#[test]
fn a_wrong_or_unknown_encoding_is_named() {
    assert_refused(
        directory("<?xml version='1.0' encoding='EBCDIC-X'?><get-info/>"),
        Malformed,
        "EBCDIC-X",
    );
    assert_refused(directory(b"<get-info a='\xe9'/>"), Malformed, "UTF-8");
    assert_refused(directory(b"\xff\xfe\0\0<\0\0\0"), Malformed, "UTF-32");
    assert_refused(directory(b"\xff\xfe<\0\0\xd8>\0"), Malformed, "UTF-16");
}

#[test]
fn an_encoding_error_points_at_its_byte() {
    let offset = |bytes: &[u8]| xml::decode(bytes).unwrap_err().offset();
    assert_eq!(offset(b"<a>\xe9</a>"), 3);
    assert_eq!(offset(b"\xef\xbb\xbf<a>\xe9</a>"), 6);
    assert_eq!(offset(b"\xff\xfe<\0\0\xd8>\0"), 4);
}

#[test]
fn a_doctype_is_refused_if_it_declares_anything() {
    for harmless in [
        "<!DOCTYPE get-location>",
        "<!DOCTYPE get-location [ ]>",
        "<!DOCTYPE get-location SYSTEM 'sss.dtd'>",
    ] {
        assert_reads_as_get([harmless, GET].concat());
    }
    for subset in [
        "<!ENTITY a 'b'>",
        "<!ENTITY % a SYSTEM 'sss.key'>%a;",
        "<!ATTLIST location host CDATA '*'>",
    ] {
        assert_refused(
            directory(format!("<!DOCTYPE get-location [{subset}]>{GET}")),
            Malformed,
            "DOCTYPE",
        );
    }
}

#[test]
fn what_is_not_one_xml_document_is_malformed() {
    for text in [
        "",
        " \0",
        "hello",
        "<get-info>",
        "<get-info/><get-info/>",
        "<get-info/>\0x",
        "<get-info/><?xml version='1.0'?>",
    ] {
        assert_refused(directory(text), Malformed, "");
    }
}

#[test]
fn broken_xml_is_reported_before_an_earlier_mistake_of_meaning() {
    assert_refused(
        directory("<no-such-command><a></no-such-command>"),
        Malformed,
        "not closed",
    );
    assert_refused(
        directory("<del-location><location hots='a'/><location host=a/></del-location>"),
        Malformed,
        "host",
    );
}

#[test]
fn every_command_may_end_in_s() {
    let location = "<location component='c' host='h' port='1'/>";
    let event = "<event component='c' msg='m' data='d'/>";
    let subscription = "<subscription component='c' msg='m' data='d' notify='n'/>";
    for s in ["", "s"] {
        let request = |command: &str, item: &str| format!("<{command}{s}>{item}</{command}{s}>");
        assert!(matches!(
            directory(request("add-location", location)),
            Ok(DirectoryRequest::Add(_))
        ));
        assert!(matches!(
            directory(request("get-location", location)),
            Ok(DirectoryRequest::Get(_))
        ));
        assert!(matches!(
            directory(request("del-location", location)),
            Ok(DirectoryRequest::Delete(_))
        ));
        assert!(matches!(
            directory(request("get-info", "")),
            Ok(DirectoryRequest::Info)
        ));
        let read = |command, item| event_manager(request(command, item)).unwrap();
        assert!(matches!(
            read("add-event", event),
            EventRequest::AddEvents(_)
        ));
        assert!(matches!(
            read("get-event", event),
            EventRequest::GetEvents(_)
        ));
        assert!(matches!(
            read("add-subscription", subscription),
            EventRequest::AddSubscriptions(_)
        ));
        assert!(matches!(
            read("get-subscription", subscription),
            EventRequest::GetSubscriptions(_)
        ));
        assert!(matches!(
            read("del-subscription", subscription),
            EventRequest::DeleteSubscriptions(_)
        ));
        assert!(matches!(read("get-info", ""), EventRequest::Info));
    }
}

#[test]
fn an_unknown_command_is_named() {
    assert_refused(
        directory("<get-event><event/></get-event>"),
        UnknownCommand,
        "get-event",
    );
    assert_refused(
        event_manager("<del-event><event/></del-event>"),
        UnknownCommand,
        "del-event",
    );
    assert_refused(
        directory("<get-locationss/>"),
        UnknownCommand,
        "get-locationss",
    );
}

#[test]
fn anything_unknown_in_a_delete_is_refused_by_name() {
    for (content, naming) in [
        ("<location component='c' hots='h'/>", "hots"),
        ("<location component='c' Host='h'/>", "Host"),
        ("<location component='c' match='false'/>", "match"),
        ("<location component='c'><hots>h</hots></location>", "hots"),
        (
            "<location component='c'><hots match='false'/></location>",
            "hots",
        ),
        (
            "<location component='c'><host op='ne'>h</host></location>",
            "op",
        ),
        (
            "<location component='c'><host match='no'>h</host></location>",
            "match",
        ),
        (
            "<location component='c'><host><name>h</name></host></location>",
            "name",
        ),
        ("<location component='c'>node7</location>", "node7"),
        (
            "<location component='c'/><locaton component='d'/>",
            "locaton",
        ),
        ("<location component='c' syntax='regex'/>", "regex"),
    ] {
        assert_refused(
            directory(format!("<del-location>{content}</del-location>")),
            Invalid,
            naming,
        );
    }
    assert_refused(
        directory("<del-location host='h'><location component='c'/></del-location>"),
        Invalid,
        "host",
    );
}

#[test]
fn a_field_may_be_given_once_under_any_of_its_names() {
    for twice in [
        "proto='a' protocol='b'>",
        "protocol='a'><protocol>b</protocol>",
        "><proto/><proto/>",
    ] {
        assert_refused(
            directory(format!(
                "<get-location><location {twice}</location></get-location>"
            )),
            Invalid,
            "protocol",
        );
    }
    assert_refused(
        directory("<get-location><location host='a' host='b'/></get-location>"),
        Malformed,
        "host",
    );
}

#[test]
fn a_command_needs_an_item() {
    assert_refused(directory("<del-location/>"), Invalid, "location");
    assert_refused(event_manager("<add-event> </add-event>"), Invalid, "event");
}

#[test]
fn literal_line_ends_are_normalised_as_xml_requires() {
    let add = add_events(
        "<add-event><event component='c' msg='a\r\n\tb'><data>a\r\nb\rc</data></event></add-event>",
    );
    let event = add.events.iter().next().unwrap();
    assert_eq!((event.msg, event.data), ("a  b", "a\nb\nc"));
}

#[test]
fn elements_nest_eight_deep_and_no_deeper() {
    let nested = |depth: usize| ["<a>".repeat(depth), "</a>".repeat(depth)].concat();
    assert_eq!(xml::root_name(&nested(8)), Ok("a"));
    assert_refused(directory(nested(9)), Malformed, "nested");
    assert_refused(directory(nested(1_000_000)), Malformed, "nested");
}

#[test]
fn a_field_is_measured_in_bytes_once_it_is_unescaped() {
    let add = |field: &str, value: String| {
        event_manager(format!(
            "<add-event><event component='c' msg='m' data='d' {field}='{value}'/></add-event>"
        ))
    };
    assert!(add("time", "&lt;".repeat(limits::FIELD_BYTES)).is_ok());
    assert_refused(
        add("time", "é".repeat(limits::FIELD_BYTES / 2) + "x"),
        TooLarge,
        "time",
    );
    assert!(add("body", "x".repeat(limits::BODY_BYTES)).is_ok());
    assert_refused(
        add("body", "x".repeat(limits::BODY_BYTES + 1)),
        TooLarge,
        "body",
    );
}

#[test]
fn an_error_stays_short_however_long_the_mistake() {
    let long = "é".repeat(50_000);
    for request in [
        format!("<{long}/>"),
        format!("<{long}>"),
        format!("<a></{long}>"),
        format!("<a>&{long};</a>"),
        format!("<get-info {long}='1'/>"),
        format!("<get-info>{long}</get-info>"),
        format!("<get-location><location {long}='1'/></get-location>"),
        format!("<get-location><location syntax='{long}'/></get-location>"),
        format!("<?xml version='1.0' encoding='{long}'?><a/>"),
    ] {
        assert!(directory(request).unwrap_err().message().len() < 500);
    }
}

#[test]
fn an_attribute_that_is_no_field_may_not_be_given_twice_either() {
    for request in [
        "<del-location xmlns:s='1' xmlns:s='2'><location host='h'/></del-location>",
        "<del-location><location xml:lang='en' host='h' xml:lang='fr'/></del-location>",
        "<del-location><location><host match='true' match='false'>h</host></location></del-location>",
    ] {
        let refusal = DirectoryRequest::decode(request, "basic").unwrap_err();
        assert!(
            *refusal.kind() == Malformed && refusal.message().contains("given twice"),
            "{request}: {refusal}"
        );
    }
}
