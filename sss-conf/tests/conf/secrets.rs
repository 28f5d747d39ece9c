//! The shared secret is read late, read the same everywhere, and never shown.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use sss_conf::{Config, ConfigError, Secret};
use tempfile::NamedTempFile;

use crate::parse;

fn secret(content: impl AsRef<[u8]>) -> Result<Secret, ConfigError> {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, content).unwrap();
    Secret::load(file.path())
}

#[test]
fn a_secret_loses_one_line_ending_and_nothing_else() {
    for content in ["foo", "foo\n", "foo\r\n"] {
        assert_eq!(secret(content).unwrap().expose(), b"foo");
    }
    assert_eq!(
        secret(b" f\no\xff\0 \n\n").unwrap().expose(),
        b" f\no\xff\0 \n"
    );
}

#[test]
fn an_empty_secret_is_refused() {
    for content in ["", "\n", "\r\n"] {
        assert!(
            secret(content)
                .unwrap_err()
                .to_string()
                .contains("the secret is empty")
        );
    }
}

#[test]
fn a_secret_is_read_only_when_it_is_asked_for() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("sss.conf");
    let key = folder.path().join("sss.key");
    fs::write(&path, "<locations><wire protocol='ssl' ca-file='no' cert-file='such' key-file='files'/></locations>")
        .unwrap();
    let config = Config::load(path).unwrap();

    assert!(
        config
            .secret()
            .unwrap_err()
            .to_string()
            .starts_with(key.to_str().unwrap())
    );
    let file = NamedTempFile::new_in(&folder).unwrap();
    fs::write(&file, "late\n").unwrap();
    file.persist(key).unwrap();
    assert_eq!(config.secret().unwrap().expose(), b"late");
}

#[test]
fn a_secret_shows_neither_in_debug_output_nor_in_errors() {
    let shown = [
        format!("{:?}", secret("hunter2")),
        format!(
            "{:?}",
            parse("<locations><wire protocol='third-party' password='hunter2'/></locations>")
                .unwrap()
        ),
        format!("{:?}", parse("hunter2\n").unwrap_err()),
        format!(
            "{:?}",
            parse("<locations><wire protocol='challenge' secret='hunter2'/></locations>")
                .unwrap_err()
        ),
        format!(
            "{:?}",
            parse("<locations><wire protocol='challenge'>hunter2</wire></locations>").unwrap_err()
        ),
    ];
    for text in shown {
        assert!(
            !text.contains("hunter2") && !text.contains("104, 117"),
            "{text}"
        );
    }
}

#[test]
fn a_secret_that_everyone_can_read_draws_a_warning() {
    let logged = |mode| {
        let key = NamedTempFile::new().unwrap();
        let log = NamedTempFile::new().unwrap();
        fs::write(&key, "hunter2").unwrap();
        fs::set_permissions(&key, Permissions::from_mode(mode)).unwrap();
        let logger = tracing_subscriber::fmt()
            .with_writer(File::create(&log).unwrap())
            .finish();
        tracing::subscriber::with_default(logger, || Secret::load(key.path()).unwrap());
        fs::read_to_string(log).unwrap()
    };
    assert_eq!(logged(0o640), "");
    let warning = logged(0o644);
    assert!(
        warning.contains("WARN") && warning.contains("chmod") && !warning.contains("hunter2"),
        "{warning}"
    );
}
