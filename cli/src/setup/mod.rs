//! What a new cluster needs: its configuration, its secret and its certificates.

mod certificates;
mod files;

pub(crate) mod shell;

use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;
use sss_wire::{EVENT_MANAGER, Location, SERVICE_DIRECTORY};

pub(crate) use certificates::certificates;
pub(crate) use files::{NewFile, create_all, exists};

pub(crate) const CONFIG_FILE: &str = "sss.conf";
pub(crate) const SECRET_FILE: &str = "sss.key";
/// The directory's and the event manager's.
pub(crate) const DEFAULT_PORTS: [u16; 2] = [7000, 7001];

/// A configuration that puts both daemons on `host`.
pub(crate) fn configuration(path: &Path, host: &str, ports: [u16; 2], wire: &str) -> Result<NewFile> {
    let mut text = String::from("<locations>\n");
    for (daemon, port) in [SERVICE_DIRECTORY, EVENT_MANAGER].into_iter().zip(ports) {
        text += &format!("  {}\n", Location::new(daemon, host, port, wire)?.to_xml());
    }
    text += &format!("  <wire protocol=\"challenge\" secret-file=\"{SECRET_FILE}\"/>\n");
    if wire == "ssl" {
        text += &format!("  {}\n", certificates::WIRE_ELEMENT);
    }
    Ok(NewFile::public(path.into(), "where the daemons listen", text + "</locations>\n"))
}

/// A secret of 256 random bits.
pub(crate) fn secret(folder: &Path) -> NewFile {
    let [high, low] = rand::random::<[u128; 2]>();
    NewFile::private(folder.join(SECRET_FILE), "the secret of the challenge wire", format!("{high:032x}{low:032x}\n"))
}

/// Whether a daemon at `host` is out of other machines' reach. Any other name makes it bind every interface.
pub(crate) fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}
