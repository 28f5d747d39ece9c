use std::path::Path;

use sss_tests::{DIRECTORY, SECRET};

use crate::support::{Home, Run, Terminal, column, directory};

#[test]
fn the_option_comes_before_the_variable_and_that_before_the_users_file() {
    let home = Home::new();
    for name in [
        "option.conf",
        "variable.conf",
        "xdg/sss/sss.conf",
        ".config/sss/sss.conf",
    ] {
        home.write(name, "<locations/>");
    }
    let xdg = ("XDG_CONFIG_HOME", "xdg");
    let variable = ("SSS_CONF", "variable.conf");
    for (line, variables, expected) in [
        (
            "--config option.conf status",
            &[xdg, variable][..],
            "option.conf",
        ),
        (
            "status --config option.conf",
            &[xdg, variable],
            "option.conf",
        ),
        ("status", &[xdg, variable], "variable.conf"),
        ("status", &[xdg], "xdg/sss/sss.conf"),
        ("status", &[], ".config/sss/sss.conf"),
    ] {
        let variables = variables
            .iter()
            .map(|(name, path)| (name, home.path().join(path)));
        let printed = Run::start(home.command(line).args(["-o", "json"]).envs(variables)).exits(1);
        assert_eq!(
            Path::new(&column(&printed.json(), "config")[0]),
            home.path().join(expected)
        );
    }
}

#[test]
fn a_missing_configuration_says_how_to_make_one() {
    Home::new()
        .exits(1, "get-locations --config absent.conf")
        .says(&["absent.conf", "sss-ctl init"]);
}

#[test]
fn a_mistake_is_reported_with_its_path_and_line() {
    let home = Home::new();
    home.write(
        "sss.conf",
        "<locations>\n\n<location component='a' host='b' prot='1'/>\n</locations>",
    );
    home.exits(1, "get-locations --config sss.conf")
        .says(&["sss.conf, line 3", "prot"]);
}

#[test]
fn it_works_as_a_windows_editor_saves_it() {
    let cluster = directory();
    let home = Home::new();
    let plain = std::fs::read_to_string(cluster.config_path()).unwrap();
    let text = format!("\u{feff}\n<?xml version='1.0' encoding='UTF-16'?>\n<!-- tête -->\n{plain}")
        .replace('\n', "\r\n");
    home.write("sss.key", format!("{SECRET}\r\n"));
    for bytes in [
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.into_bytes(),
    ] {
        home.write("sss.conf", bytes);
        assert_eq!(
            home.column("get-locations service-* --config sss.conf", "component"),
            [DIRECTORY]
        );
    }
}

#[test]
fn a_misspelt_wire_and_white_space_in_the_secret_are_named() {
    let cluster = crate::support::directory();
    let home = Home::new();
    let text = std::fs::read_to_string(cluster.config_path()).unwrap();
    let wires =
        "<wire protocol='chalenge' secret-file='k'/><wire protocol='pigeon' loft='7'/></locations>";
    home.write("sss.conf", text.replace("</locations>", wires));
    home.write("sss.key", format!("{} \n", sss_tests::SECRET));
    let printed = home.exits(1, "get-locations --config sss.conf").says(&[
        r#"the wire "chalenge", which is not built in; did you mean challenge?"#,
        "sss.key, which starts or ends with white space",
    ]);
    assert!(!printed.stderr.contains("pigeon"));
}
