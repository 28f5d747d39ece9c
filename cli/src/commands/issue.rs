//! `issue`: makes certificates for hosts and users, signed by the cluster's authority.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, value_parser};
use sss_schemas::pattern::HostList;
use sss_wire::Config;

use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::list;
use crate::setup::{self, AUTHORITY_KEY_FILE, Authority, VALID_DAYS};

const MAX_NAMES: usize = 200_000;
const MAX_LIST_BYTES: usize = 16 << 20;

#[derive(Debug, Args)]
pub(crate) struct Issue {
    /// The hosts or users to issue for, such as node[001-128]. Access rules know a certificate by
    /// this name
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    /// Each gets a folder in this one, with ca.pem, host.pem and host.key. Nothing is overwritten
    #[arg(long, value_name = "DIR", default_value = ".")]
    into: PathBuf,
    /// Another name or address under which its holder serves; may be repeated
    #[arg(long, value_parser = setup::parse_host)]
    host: Vec<String>,
    /// How long it is valid
    #[arg(long, default_value_t = VALID_DAYS, value_parser = value_parser!(u32).range(1..=36_500))]
    days: u32,
    /// The authority's key [default: ca.key, beside the configuration's ca-file]
    #[arg(long, value_name = "FILE")]
    ca_key: Option<PathBuf>,
}

impl Issue {
    pub(super) fn run(self, globals: &Globals) -> Result<()> {
        let names = self.names()?;
        let trusted = Config::find(globals.config.as_deref())?.tls_files()?.ca;
        let key_file = self
            .ca_key
            .unwrap_or_else(|| trusted.with_file_name(AUTHORITY_KEY_FILE));
        let authority = Authority::load(&trusted, &key_file)?;
        let mut files = Vec::new();
        for name in &names {
            let issued = authority.issue(&self.into.join(name), name, &self.host, self.days);
            files.extend(issued.with_context(|| format!("cannot make a certificate for {name}"))?);
        }
        setup::create_all(&files)?;
        list(globals.format, &files)
    }

    /// Expands the host lists into sorted, distinct names.
    fn names(&self) -> Result<Vec<String>, Failure> {
        let mut names = Vec::new();
        for list in &self.names {
            let hosts = HostList::parse(list).and_then(|list| list.expand(MAX_LIST_BYTES));
            for name in hosts.map_err(Failure::usage)? {
                let invalid = |why| Failure::Usage(format!("{name:?} cannot be a name: {why}"));
                names.push(setup::parse_host(&name).map_err(invalid)?);
            }
            if names.len() > MAX_NAMES {
                return Err(Failure::Usage(
                    "that is more than 200,000 names; issue them in parts".into(),
                ));
            }
        }
        names.sort();
        names.dedup();
        Ok(names)
    }
}
