use std::fs;

use sss_tests::{Answer, Cluster, DIRECTORY, Element, Subscriber};
use sss_wire::Request;
use sss_wire::server::{Listener, Server};

use crate::support::{Home, Run, Terminal, directory};

const REQUEST: &str = "<greet who='Zoë'/>";

/// Registers the component `echo`, which answers with the very bytes that it is sent.
fn start_echo(cluster: &Cluster) -> Server {
    let listener = Listener::bind(
        cluster.client().wires(),
        "basic",
        ([127, 0, 0, 1], 0).into(),
        &["echo"],
    )
    .unwrap();
    cluster.run(&format!(
        "add-location echo --host 127.0.0.1 --port {} --protocol basic",
        listener.address().port()
    ));
    Server::start([listener], |request: Request| async move {
        String::from_utf8(request.body().to_vec()).unwrap()
    })
}

#[test]
fn a_request_comes_from_a_file_or_standard_input() {
    let cluster = directory();
    let file = cluster.folder().join("request.xml");
    fs::write(&file, "<get-info/>\n").unwrap();
    for printed in [
        cluster.run_with("send service-directory", &[file.to_str().unwrap()]),
        cluster
            .feed("send service-directory", "<get-info/>")
            .exits(0),
        cluster
            .feed("send service-directory -", "<get-info/>")
            .exits(0),
    ] {
        assert_eq!(
            Element::parse(printed.stdout).get("component"),
            Some(DIRECTORY)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_arrives_as_bare_utf8_however_it_was_saved() {
    let cluster = directory();
    let _echo = start_echo(&cluster);
    let declared = |encoding| {
        format!(
            "\r\n\r\n<?xml version='1.0' encoding='{encoding}'?>\r\n<!-- é -->\r\n{REQUEST}\r\n"
        )
    };
    let utf16 = |text: String, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let single_byte = |text: String| {
        text.chars()
            .map(|c| u8::try_from(c).unwrap())
            .collect::<Vec<u8>>()
    };
    for saved in [
        format!("\u{feff}{REQUEST}").into_bytes(),
        declared("UTF-8").into_bytes(),
        format!("<!-- first -->\n{}", declared("UTF-8")).into_bytes(),
        utf16(format!("\u{feff}{}", declared("UTF-16")), u16::to_le_bytes),
        utf16(format!("\u{feff}{}", declared("UTF-8")), u16::to_be_bytes),
        utf16(REQUEST.into(), u16::to_le_bytes),
        single_byte(declared("ISO-8859-1")),
        single_byte(declared("windows-1252")),
    ] {
        assert_eq!(
            cluster.feed("send echo", &saved).exits(0).stdout,
            format!("{REQUEST}\n"),
            "{saved:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn other_components_may_be_sent_deeper_nesting_than_the_daemons_take() {
    let cluster = directory();
    let _echo = start_echo(&cluster);
    let deep = format!("{}{}\n", "<a>".repeat(20), "</a>".repeat(20));
    assert_eq!(cluster.feed("send echo", &deep).exits(0).stdout, deep);
}

#[test]
fn a_mistake_is_reported_with_its_file_and_line_and_nothing_is_sent() {
    let cluster = directory();
    let home = Home::new();
    let component = Subscriber::start(&cluster, "pm");
    let file = home.path().join("job.xml");
    let unclosed = "\u{feff}<job>\r\n<task></job>";
    for (content, position, cause) in [
        (unclosed.as_bytes().to_vec(), "job.xml, line 2", "task"),
        (
            unclosed.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "job.xml, line 2",
            "task",
        ),
        (
            b"<job>\n<user name='Zo\xeb'/></job>".to_vec(),
            "job.xml, line 2",
            "declare the encoding",
        ),
        (b"<job a='1' a='2'/>".to_vec(), "job.xml, line 1", "twice"),
        (Vec::new(), "job.xml, line 1", "no XML element"),
    ] {
        home.write("job.xml", content);
        Run::start(cluster.command("send pm").arg(&file))
            .exits(1)
            .says(&[position, cause]);
    }
    cluster
        .feed("send pm", "\nhello")
        .exits(1)
        .says(&["standard input, line 2"]);
    cluster
        .exits(1, "send pm absent.xml")
        .says(&["cannot read absent.xml"]);
    cluster.exits(1, "send pm /dev/zero").says(&["16 MiB"]);
    assert_eq!(component.attempts(), 0);
}

#[test]
fn an_error_reply_is_printed_and_exits_1() {
    let cluster = directory();
    let printed = cluster
        .feed("send service-directory", "<dance/>")
        .exits(1)
        .says(&["dance", "unknown-command"]);
    assert_eq!(
        Element::parse(printed.stdout).get("type"),
        Some("unknown-command")
    );
}

#[test]
fn a_reply_that_is_not_xml_is_printed_as_it_is() {
    let cluster = directory();
    let component = Subscriber::start(&cluster, "pm");
    component.answer(Answer::Say("done & dusted"));
    assert_eq!(
        cluster.feed("send pm", "<job/>").exits(0).stdout,
        "done & dusted\n"
    );
}
