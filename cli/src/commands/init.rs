//! `init`: writes a new cluster's configuration, with its secret and certificates or its access
//! rules.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use sss_net::uid_of;

use crate::globals::Globals;
use crate::output::{Format, list, print, printable_lines};
use crate::setup::{
    self, Authority, CONFIG_FILE, DEFAULT_PORTS, NewFile, RULES_FILE, SECRET_FILE, VALID_DAYS,
    shell,
};

/// The user that the packages run the daemons as.
const PACKAGED_USER: &str = "sss";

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
    /// Use the munge wire, which needs no secret and lets every user in under names of their own
    #[arg(long, conflicts_with_all = ["tls", "keys"])]
    munge: bool,
    /// With --munge, the name or uid of the user that the daemons run as [default: for root sss, if
    /// there is such a user, and otherwise you]
    #[arg(long, value_name = "USER", requires = "munge", value_parser = parse_user)]
    daemon_user: Option<String>,
    /// Put the secret and the certificates in this folder, which may be relative to the first
    /// [default: the first]
    #[arg(long, value_name = "DIR")]
    keys: Option<String>,
}

impl Init {
    pub(super) fn run(self, globals: &Globals) -> Result<()> {
        let folder = std::path::absolute(&self.folder).context("cannot find the working folder")?;
        let files = if self.munge {
            setup::munge_configuration(&folder, &self.host, &self.daemon_user())?
        } else {
            self.files_with_keys(&folder)?
        };
        setup::create_all(&files)?;
        list(globals.format, &files)?;
        if globals.format == Format::Table {
            print(printable_lines(&self.next_steps(&folder)))?;
        }
        Ok(())
    }

    /// The files for the `challenge` wire, or with `--tls` for `ssl`.
    fn files_with_keys(&self, folder: &Path) -> Result<Vec<NewFile>> {
        let wire = if self.tls { "ssl" } else { "challenge" };
        let keys = Path::new(self.keys.as_deref().unwrap_or_default());
        let config_path = folder.join(CONFIG_FILE);
        let keys_folder = folder.join(keys);
        let mut files = vec![
            setup::configuration(&config_path, keys, &self.host, DEFAULT_PORTS, wire)?,
            setup::secret(&keys_folder),
        ];
        if self.tls {
            let certificates = self.certificates(&keys_folder);
            files.extend(certificates.context("cannot make the certificates")?);
        }
        Ok(files)
    }

    fn daemon_user(&self) -> String {
        if let Some(user) = &self.daemon_user {
            return user.clone();
        }
        let uid = rustix::process::geteuid();
        if !uid.is_root() {
            return uid.as_raw().to_string();
        }
        let is_packaged = matches!(uid_of(PACKAGED_USER), Ok(Some(_)));
        if is_packaged { PACKAGED_USER } else { "root" }.into()
    }

    fn certificates(&self, folder: &Path) -> Result<Vec<NewFile>> {
        let (authority, key) = Authority::create(folder)?;
        let loopback = ["localhost", "127.0.0.1", "::1"].map(String::from);
        let mut files = Vec::from(authority.issue(folder, &self.host, &loopback, VALID_DAYS)?);
        // The authority's key is listed right after its certificate.
        files.insert(1, key);
        Ok(files)
    }

    /// The commands to run next, as text for a person.
    fn next_steps(&self, folder: &Path) -> String {
        let ctl = shell::program("sss-ctl");
        let export = format!(
            "export SSS_CONF={}",
            shell::quote(&folder.join(CONFIG_FILE))
        );
        let as_user = if self.munge {
            format!(" as the user {}", self.daemon_user())
        } else {
            String::new()
        };
        if setup::is_loopback(&self.host) {
            return format!(
                "\nOnly this machine can reach {}; for a cluster, give --host. Run both daemons{as_user} with:\n\n  \
                 {export}\n  {ctl} up\n",
                self.host
            );
        }
        let [directory, events] =
            ["sss-service-directory", "sss-event-manager"].map(shell::program);
        let credentials = if self.tls {
            "its own files from `sss-ctl issue`, but not ca.key"
        } else if self.munge {
            RULES_FILE
        } else {
            SECRET_FILE
        };
        format!(
            "\nOn {}{as_user}, start both daemons and check on them:\n\n  \
             {export}\n  {directory} &\n  {events} &\n  {ctl} status\n\n\
             Every other machine needs {CONFIG_FILE} and {credentials}.\n",
            self.host
        )
    }
}

/// Checks a user's name. It goes into a list in the rules, where it must not be read as two users
/// or as a glob.
fn parse_user(text: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.@$".contains(c);
    if text.is_empty() || !text.chars().all(is_plain) {
        return Err("expected the name of one user, or a uid");
    }
    Ok(text.into())
}
