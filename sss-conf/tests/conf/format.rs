//! What a correct file says.

use std::path::Path;

use crate::{as_people_save_it, parse};

const EXAMPLE: &str = r#"<locations>
  <!-- The spare is <not> always up. -->
  <location component="service-directory" host="Head1" port="7000" protocol="challenge"/>
  <location component="event-manager" host="head1" port="7001" protocol="challenge"/>
  <location component='service-directory' host='[fd00::2]' port='7000' proto='ssl' tier='2'></location>
  <wire protocol="challenge" secret-file="keys/clé"/>
  <wire protocol="ssl" ca-file="/pki/ca.pem" cert-file="host.pem" key-file="../host.key"/>
</locations>
"#;

#[test]
fn locations_keep_the_order_of_the_file() {
    let config = parse(EXAMPLE).unwrap();
    let directories: Vec<_> = config
        .locations_of("service-directory")
        .map(|at| (at.to_string(), at.tier()))
        .collect();

    assert_eq!(
        directories,
        [
            ("challenge://head1:7000".into(), 1),
            ("ssl://[fd00::2]:7000".into(), 2)
        ]
    );
    assert_eq!(config.locations().len(), 3);
    assert_eq!(config.locations_of("*").count(), 0);
}

#[test]
fn relative_paths_start_at_the_folder_of_the_file() {
    let config = parse(EXAMPLE).unwrap();
    let tls = config.tls_files().unwrap();

    assert_eq!(config.secret_file(), Path::new("/etc/sss/keys/clé"));
    assert_eq!(
        [tls.ca, tls.certificate, tls.key],
        ["/pki/ca.pem", "/etc/sss/host.pem", "/etc/sss/../host.key"].map(Path::new)
    );
}

#[test]
fn without_wire_elements_the_secret_is_sss_key_and_ssl_says_what_to_add() {
    let config = parse("<locations/>").unwrap();

    assert_eq!(config.secret_file(), Path::new("/etc/sss/sss.key"));
    assert!(
        config
            .tls_files()
            .unwrap_err()
            .to_string()
            .contains(r#"<wire protocol="ssl" ca-file="#)
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let expected = parse(EXAMPLE).unwrap();
    for start in [
        "",
        "\n\n<?xml version='1.0' encoding='UTF-16'?>\n",
        "<!-- head1 -->\n<?xml version='1.0'?>",
    ] {
        for file in as_people_save_it(&format!("{start}{EXAMPLE}<!-- end -->\n\n")) {
            let config = parse(file).unwrap();
            assert_eq!(
                (config.locations(), config.secret_file()),
                (expected.locations(), expected.secret_file())
            );
        }
    }
}

#[test]
fn a_declared_legacy_encoding_is_honoured() {
    let text = format!("\n<?xml version='1.0' encoding='ISO-8859-1'?>{EXAMPLE}");
    let config = parse(
        text.chars()
            .map(|c| u8::try_from(c).unwrap())
            .collect::<Vec<_>>(),
    )
    .unwrap();
    assert_eq!(config.secret_file(), Path::new("/etc/sss/keys/clé"));
}

#[test]
fn a_location_may_have_its_fields_as_child_elements() {
    let fields = "<component>c</component><host>h</host><port>1</port><protocol>sssbase</protocol>";
    let config = parse(format!(
        "<locations xmlns='urn:sss'><location>{fields}</location></locations>"
    ))
    .unwrap();
    assert_eq!(config.locations()[0].to_string(), "basic://h:1");
}

#[test]
fn any_wire_finds_its_settings_under_any_spelling_of_its_name() {
    let wires =
        "<wire protocol='Munge' socket='run/munge'/><wire protocol='SSSRMAP' dialect='chunked'/>";
    let config = parse(format!("<locations>{wires}</locations>")).unwrap();

    assert_eq!(config.wire_option("sssrmap", "dialect"), Some("chunked"));
    assert_eq!(config.wire_option("munge", "other"), None);
    for name in ["Munge", "munge"] {
        assert_eq!(
            config.wire_path(name, "socket").unwrap(),
            Path::new("/etc/sss/run/munge")
        );
    }
}
