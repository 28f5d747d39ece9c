//! A mistake is reported with its path, line and cause.

use sss_conf::Config;

use crate::{PATH, as_people_save_it, parse};

#[track_caller]
fn assert_mistake(file: impl AsRef<[u8]>, line: usize, naming: &str) {
    let message = parse(file).expect_err(naming).to_string();
    let cause = message.strip_prefix(&format!("{PATH}, line {line}: "));
    assert!(
        cause.is_some_and(|cause| cause.contains(naming)),
        "expected line {line} and {naming}: {message}"
    );
}

#[test]
fn a_wrong_entry_is_reported_on_its_line_however_the_file_was_saved() {
    let good = "<location component='c' host='h' port='1' protocol='basic'/>";
    for (entry, naming) in [
        (
            "<location component='c' host='h' protocol='basic'/>",
            "port",
        ),
        ("<location component='c' host='h' port='1'/>", "protocol"),
        (
            "<location component='c' host='h' port='70000' protocol='basic'/>",
            "70000",
        ),
        (
            "<location component='c' host='0.0.0.0' port='1' protocol='basic'/>",
            "0.0.0.0",
        ),
        (
            "<location component='c' hots='h' port='1' protocol='basic'/>",
            "hots",
        ),
        (
            "<location component='c' host='h' port='1' protocol='basic' ttl='5'/>",
            "ttl",
        ),
        (
            "<location component='c' host='h' port='1' protocol='basic'>",
            "not closed",
        ),
        (
            "<location component='c' host='h' port=1 protocol='basic'/>",
            "quotes",
        ),
        ("<location component=“c”/>", "straight quotes"),
        ("<location component='c'host='h'/>", "white space"),
        ("<location component='c' component='d'/>", "twice"),
        ("<location component='R&D'/>", "&amp;"),
        ("<location component='c/>", "not closed"),
        ("<!-- never ended", "not closed"),
        ("<locaton/>", "locaton"),
        ("# a comment\n# of two lines", "<!--"),
        ("<wire secret-file='k'/>", "protocol"),
        (
            "<wire protocol='challenge' secret_file='k'/>",
            "secret_file",
        ),
        ("<wire protocol='challenge' secret-file=''/>", "empty"),
        (
            "<wire protocol='challenge'><secret-file>k</secret-file></wire>",
            "attributes",
        ),
        (
            "<wire protocol='ssl' ca-file='a' cert-file='b'/>",
            "key-file",
        ),
        ("<wire protocol='sssrmap' dialect='gold'/>", "gold"),
        ("<wire protocol='basic' dialect='chunked'/>", "dialect"),
        ("<wire protocol='HTTP'/>", "twice"),
        ("<access as='*'/>", "certificate"),
        ("<access certificate='a' publsh='b'/>", "publsh"),
        ("<access certificate='a,b' as='*'/>", "spaces"),
        ("<access certificate='a' as='x-{name}'/>", "{certificate}"),
        ("<access certificate='a' as='*-{certificate}'/>", "either"),
        (
            "<access certificate='a'><publish>b</publish></access>",
            "attributes",
        ),
    ] {
        let text = format!(
            "\n<locations>\n  <wire protocol='http'/><!-- é -->\n  {entry}\n  {good}\n</locations>\n"
        );
        for file in as_people_save_it(&text) {
            assert_mistake(file, 4, naming);
        }
    }
}

#[test]
fn a_wrong_root_is_reported() {
    assert_mistake("", 1, "no XML element");
    assert_mistake("\n[directory]\nhost = head1\n", 2, "expected XML");
    assert_mistake("\n<config/>", 2, "<locations>");
    assert_mistake("<locations version='2'/>", 1, "version");
    assert_mistake("<locations/>\n<locations/>", 2, "more than one root");
    assert_mistake("\n<locations>\n\n", 2, "not closed");
    assert_mistake(
        "\n<!DOCTYPE locations [<!ENTITY a 'b'>]><locations/>",
        2,
        "DOCTYPE",
    );
}

#[test]
fn a_byte_in_the_wrong_encoding_is_reported_on_its_line() {
    assert_mistake(b"<locations><!--\n\xe9 --></locations>", 2, "UTF-8");
    assert_mistake(
        b"\xef\xbb\xbf<locations><!--\n\xe9 --></locations>",
        2,
        "UTF-8",
    );
}

#[test]
fn a_file_that_cannot_be_read_is_named_with_advice() {
    let folder = tempfile::tempdir().unwrap();
    let endless = folder.path().join("huge.conf");
    std::fs::File::create(&endless)
        .unwrap()
        .set_len(1 << 30)
        .unwrap();
    for path in [
        folder.path().join("missing.conf"),
        folder.path().into(),
        endless,
    ] {
        let message = Config::load(&path).unwrap_err().to_string();
        assert!(
            message.starts_with(path.to_str().unwrap()) && message.contains("sss-ctl init"),
            "{message}"
        );
    }
}
