//! Makes the files that a new cluster needs, for `init`, `issue` and `up`.
//!
//! The functions here only build [`NewFile`] values. Nothing is written until [`create_all`] gets
//! the whole set, so a failure leaves no half-made cluster behind.

mod certificates;
mod files;

pub(crate) mod shell;

use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;
use sss_schemas::xml;
use sss_wire::wire::MUNGE;
use sss_wire::{EVENT_MANAGER, Location, SERVICE_DIRECTORY};

pub(crate) use certificates::{AUTHORITY_KEY_FILE, Authority, VALID_DAYS};
pub(crate) use files::{NewFile, create_all, exists};

pub(crate) const CONFIG_FILE: &str = "sss.conf";
pub(crate) const SECRET_FILE: &str = "sss.key";
pub(crate) const RULES_FILE: &str = "sss-users.xml";
/// The ports of the service directory and the event manager, in that order.
pub(crate) const DEFAULT_PORTS: [u16; 2] = [7000, 7001];

/// A configuration that puts both daemons on `host`. `keys_folder` holds the secret and the
/// certificates, and may be relative to the configuration's folder.
pub(crate) fn configuration(
    path: &Path,
    keys_folder: &Path,
    host: &str,
    ports: [u16; 2],
    wire: &str,
) -> Result<NewFile> {
    let key_path = |file: &str| keys_folder.join(file).to_string_lossy().into_owned();
    let mut wires = wire_element("challenge", [("secret-file", key_path(SECRET_FILE))]);
    if wire == "ssl" {
        let settings = ["ca-file", "cert-file", "key-file"].into_iter();
        wires += &wire_element("ssl", settings.zip(certificates::HOST_FILES.map(key_path)));
    }
    configuration_with(path, host, ports, wire, &wires)
}

/// A configuration for the `munge` wire, and a file of access rules to go beside it.
pub(crate) fn munge_configuration(
    folder: &Path,
    host: &str,
    daemon_user: &str,
) -> Result<Vec<NewFile>> {
    let settings = [("daemon-user", daemon_user), ("rules-file", RULES_FILE)];
    let wire = wire_element(MUNGE, settings);
    let path = folder.join(CONFIG_FILE);
    let mut administrators = String::new();
    let users = match daemon_user {
        "root" => "root".into(),
        other => format!("root {other}"),
    };
    xml::write_attribute(&mut administrators, "user", &users);
    let rules = format!(
        r#"<!-- The first rule that matches a user counts. Everyone may read everything. -->
<rules>
  <access{administrators} as="*"/>
  <access user="slurm" publish="slurm slurmd" quota="none"/>
  <access user="*" as="{{user}}/* saga/{{user}}/* grid/{{user}}/*"/>
</rules>
"#
    );
    Ok(vec![
        configuration_with(&path, host, DEFAULT_PORTS, MUNGE, &wire)?,
        NewFile::public(folder.join(RULES_FILE), "what each user may do", rules),
    ])
}

fn configuration_with(
    path: &Path,
    host: &str,
    ports: [u16; 2],
    wire: &str,
    wire_elements: &str,
) -> Result<NewFile> {
    let mut text = String::from("<locations>\n");
    for (daemon, port) in [SERVICE_DIRECTORY, EVENT_MANAGER].into_iter().zip(ports) {
        text += &format!("  {}\n", Location::new(daemon, host, port, wire)?.to_xml());
    }
    Ok(NewFile::public(
        path.into(),
        "where the daemons listen",
        text + wire_elements + "</locations>\n",
    ))
}

fn wire_element<'a>(
    protocol: &str,
    settings: impl IntoIterator<Item = (&'a str, impl AsRef<str>)>,
) -> String {
    let mut text = format!("  <wire protocol=\"{protocol}\"");
    for (name, value) in settings {
        xml::write_attribute(&mut text, name, value.as_ref());
    }
    text + "/>\n"
}

/// A secret of 256 random bits.
pub(crate) fn secret(folder: &Path) -> NewFile {
    let [high, low] = rand::random::<[u128; 2]>();
    NewFile::private(
        folder.join(SECRET_FILE),
        "the secret of the challenge wire",
        format!("{high:032x}{low:032x}\n"),
    )
}

/// Whether a daemon at `host` is out of other machines' reach. Any name but `localhost` makes a
/// daemon bind every interface.
pub(crate) fn is_loopback(host: &str) -> bool {
    host == "localhost"
        || host
            .parse()
            .is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Parses a host name or an address into the form that a certificate needs.
pub(crate) fn parse_host(text: &str) -> Result<String, &'static str> {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let unbracketed = text.trim_start_matches('[').trim_end_matches(']');
    match unbracketed.parse::<IpAddr>() {
        Ok(address) if address.is_unspecified() => {
            Err("clients cannot connect to it; give the machine's name")
        }
        Ok(address) => Ok(address.to_string()),
        Err(_) if text.split('.').all(is_label) => Ok(text.to_ascii_lowercase()),
        Err(_) => Err("expected a host name or an address, with no port"),
    }
}
