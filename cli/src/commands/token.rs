//! `token`: makes a bearer token for the gateway.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use sss_gateway::{Grant, default_tokens_path, issue_token};
use sss_wire::Config;

use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::{Fields, Format, Row, list, note, print};

#[derive(Debug, Args)]
pub(crate) struct Token {
    /// Who it is for. An earlier token of this name stops working
    name: String,
    /// The gateway's file of tokens [default: sss.tokens, beside the configuration]
    #[arg(long, env = "SSS_TOKENS", value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// Let it publish as these components, such as 'alert-* redfish'. Every token may read
    #[arg(long, value_name = "GLOBS")]
    publish: Vec<String>,
    /// Let it add and delete the locations of these components
    #[arg(long, value_name = "GLOBS")]
    register: Vec<String>,
    /// Let it do both
    #[arg(long = "as", value_name = "GLOBS")]
    both: Vec<String>,
}

struct Issued {
    name: String,
    token: String,
}

impl Token {
    pub(super) fn run(self, globals: &Globals) -> Result<()> {
        let grant = Grant {
            publish: self.globs(&self.publish),
            register: self.globs(&self.register),
            name: self.name,
        };
        grant
            .check()
            .map_err(|error| Failure::Usage(error.to_string()))?;
        let path = match self.tokens {
            Some(path) => path,
            None => default_tokens_path(&Config::find(globals.config.as_deref())?),
        };
        let (token, has_replaced) = issue_token(&path, &grant)?;
        let name = grant.name;
        if has_replaced {
            note(format_args!("the earlier token of {name} no longer works"));
        }
        match globals.format {
            // Only the token is printed, so that a script can use the output as it is.
            Format::Table => print(token + "\n"),
            format => list(format, &[Issued { name, token }]),
        }
    }

    /// The globs in `lists`, followed by those in `--as`.
    fn globs(&self, lists: &[String]) -> Vec<String> {
        let words = lists
            .iter()
            .chain(&self.both)
            .flat_map(|list| list.split_whitespace());
        words.map(|word| word.trim_matches(',').into()).collect()
    }
}

impl Row for Issued {
    const ELEMENT: &str = "token";
    const LIST: &str = "tokens";
    const COLUMNS: &[&str] = &["name", "token"];

    fn fields(&self) -> Fields<'_> {
        vec![
            ("name", (&self.name).into()),
            ("token", (&self.token).into()),
        ]
    }
}
