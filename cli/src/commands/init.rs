//! `init`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;

use crate::globals::Globals;
use crate::output::{Format, list, print, printable_lines};
use crate::setup::{
    self, Authority, CONFIG_FILE, DEFAULT_PORTS, NewFile, SECRET_FILE, VALID_DAYS, shell,
};

#[derive(Debug, Args)]
pub(crate) struct Init {
    /// The folder to write to. It is created if missing, and nothing in it is overwritten
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The name or address by which the cluster reaches the daemons' machine
    #[arg(long, default_value = "127.0.0.1", value_parser = setup::parse_host)]
    host: String,
    /// Use the ssl wire, with a new certificate authority and a certificate for the host
    #[arg(long)]
    tls: bool,
    /// Put the secret and the certificates in this folder, which may be relative to the first [default: the first]
    #[arg(long, value_name = "DIR")]
    keys: Option<String>,
}

impl Init {
    pub(super) fn run(self, globals: &Globals) -> Result<()> {
        let folder = std::path::absolute(&self.folder).context("cannot find the working folder")?;
        let wire = if self.tls { "ssl" } else { "challenge" };
        let keys = Path::new(self.keys.as_deref().unwrap_or_default());
        let mut files = vec![setup::configuration(
            &folder.join(CONFIG_FILE),
            keys,
            &self.host,
            DEFAULT_PORTS,
            wire,
        )?];
        files.push(setup::secret(&folder.join(keys)));
        if self.tls {
            files.extend(
                self.certificates(&folder.join(keys))
                    .context("cannot make the certificates")?,
            );
        }
        setup::create_all(&files)?;
        list(globals.format, &files)?;
        if globals.format == Format::Table {
            print(printable_lines(&self.next_steps(&folder)))?;
        }
        Ok(())
    }

    fn certificates(&self, folder: &Path) -> Result<Vec<NewFile>> {
        let (authority, key) = Authority::create(folder)?;
        let loopback = ["localhost", "127.0.0.1", "::1"].map(String::from);
        let mut files = Vec::from(authority.issue(folder, &self.host, &loopback, VALID_DAYS)?);
        files.insert(1, key);
        Ok(files)
    }

    fn next_steps(&self, folder: &Path) -> String {
        let ctl = shell::program("sss-ctl");
        let export = format!(
            "export SSS_CONF={}",
            shell::quote(&folder.join(CONFIG_FILE))
        );
        if setup::is_loopback(&self.host) {
            return format!(
                "\nOnly this machine can reach {}; for a cluster, give --host. Run both daemons with:\n\n  \
                 {export}\n  {ctl} up\n",
                self.host
            );
        }
        let [directory, events] =
            ["sss-service-directory", "sss-event-manager"].map(shell::program);
        let credentials = if self.tls {
            "its own files from `sss-ctl issue`, but not ca.key"
        } else {
            SECRET_FILE
        };
        format!(
            "\nOn {}, start both daemons and check on them:\n\n  \
             {export}\n  {directory} &\n  {events} &\n  {ctl} status\n\n\
             Every other machine needs {CONFIG_FILE} and {credentials}.\n",
            self.host
        )
    }
}
