//! The order in which the configuration is looked for.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use sss_conf::Config;

const THIS_TEST: &str =
    "search::the_option_comes_before_the_variable_and_that_before_the_users_folder";
/// Set in the child process, to the path given as `--config` or to nothing.
const OPTION: &str = "SSS_TEST_OPTION";

/// A test cannot safely change its own environment, so this one runs itself again in another.
#[test]
fn the_option_comes_before_the_variable_and_that_before_the_users_folder() {
    if let Some(option) = env::var_os(OPTION) {
        let found = Config::find(Some(Path::new(&option)).filter(|_| !option.is_empty()));
        match found {
            Ok(config) => eprint!("{}", config.path().display()),
            Err(error) => eprint!("{error}"),
        }
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let home = folder.path().canonicalize().unwrap();
    let at = |name: &str| home.join(name).to_str().unwrap().to_owned();
    for name in [
        "option.conf",
        "variable.conf",
        "xdg/sss/sss.conf",
        ".config/sss/sss.conf",
    ] {
        fs::create_dir_all(home.join(name).parent().unwrap()).unwrap();
        fs::write(home.join(name), "<locations/>").unwrap();
    }
    let find = |option: &str, variable: &str, xdg: &str| {
        let mut child = Command::new(env::current_exe().unwrap());
        child
            .args(["--exact", THIS_TEST, "--nocapture"])
            .current_dir(&home)
            .env("HOME", &home);
        child.envs([
            (OPTION, option),
            ("SSS_CONF", variable),
            ("XDG_CONFIG_HOME", xdg),
        ]);
        String::from_utf8(child.output().unwrap().stderr).unwrap()
    };

    assert_eq!(
        find("option.conf", "variable.conf", &at("xdg")),
        at("option.conf")
    );
    assert_eq!(find("", "variable.conf", &at("xdg")), at("variable.conf"));
    assert_eq!(find("", "", &at("xdg")), at("xdg/sss/sss.conf"));
    assert_eq!(find("", "", ""), at(".config/sss/sss.conf"));
    assert_eq!(
        find("", "", "xdg"),
        at(".config/sss/sss.conf"),
        "a relative XDG folder is ignored"
    );

    // A file that was named and is missing is never passed over, since the next may be another
    // cluster's.
    assert!(find("missing.conf", "variable.conf", "").starts_with("missing.conf: cannot read"));
    assert!(find("", "missing.conf", "").starts_with("missing.conf: cannot read"));
    fs::remove_file(at("xdg/sss/sss.conf")).unwrap();
    std::os::unix::fs::symlink("gone", at("xdg/sss/sss.conf")).unwrap();
    assert!(find("", "", &at("xdg")).starts_with(&at("xdg/sss/sss.conf: cannot read")));
}
