//! `init`.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;

use crate::globals::Globals;
use crate::output::{Format, list, print, printable_lines};
use crate::setup::{self, CONFIG_FILE, DEFAULT_PORTS, SECRET_FILE, shell};

#[derive(Debug, Args)]
pub(crate) struct Init {
    /// The folder to write to. It is created if missing, and nothing in it is overwritten
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The name or address by which the cluster reaches the daemons' machine
    #[arg(long, default_value = "127.0.0.1", value_parser = parse_host)]
    host: String,
    /// Use the ssl wire, with a new certificate authority and a certificate for the host
    #[arg(long)]
    tls: bool,
}

impl Init {
    pub(super) fn run(self, globals: &Globals) -> Result<()> {
        let folder = std::path::absolute(&self.folder).context("cannot find the working folder")?;
        let wire = if self.tls { "ssl" } else { "challenge" };
        let mut files = vec![setup::configuration(&folder.join(CONFIG_FILE), &self.host, DEFAULT_PORTS, wire)?];
        files.push(setup::secret(&folder));
        if self.tls {
            files.extend(setup::certificates(&folder, &self.host).context("cannot make the certificates")?);
        }
        setup::create_all(&files)?;
        list(globals.format, &files)?;
        if globals.format == Format::Table {
            print(printable_lines(&self.next_steps(&folder)))?;
        }
        Ok(())
    }

    fn next_steps(&self, folder: &Path) -> String {
        let ctl = shell::program("sss-ctl");
        let export = format!("export SSS_CONF={}", shell::quote(&folder.join(CONFIG_FILE)));
        if setup::is_loopback(&self.host) {
            return format!(
                "\nOnly this machine can reach {}; for a cluster, give --host. Run both daemons with:\n\n  \
                 {export}\n  {ctl} up\n",
                self.host
            );
        }
        let [directory, events] = ["sss-service-directory", "sss-event-manager"].map(shell::program);
        let credentials = if self.tls { "ca.pem, host.pem and host.key, but not ca.key" } else { SECRET_FILE };
        format!(
            "\nOn {}, start both daemons and check on them:\n\n  \
             {export}\n  {directory} &\n  {events} &\n  {ctl} status\n\n\
             Every other machine needs {CONFIG_FILE} and, beside it, {credentials}.\n",
            self.host
        )
    }
}

fn parse_host(text: &str) -> Result<String, &'static str> {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    match text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        Ok(address) if address.is_unspecified() => Err("clients cannot connect to it; give the machine's name"),
        Ok(address) => Ok(address.to_string()),
        Err(_) if text.split('.').all(is_label) => Ok(text.to_ascii_lowercase()),
        Err(_) => Err("expected a host name or an address, with no port"),
    }
}
