//! The tokens that count just now.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::file;
use super::grant::{Grant, Rights, Token};
use crate::watched::Reread;

pub(crate) struct Tokens {
    path: PathBuf,
    by_hash: HashMap<String, Arc<Rights>>,
    /// The hash and the rights of a token that is in no file.
    temporary: Option<(String, Arc<Rights>)>,
    is_readable: bool,
    problem: Option<String>,
}

impl Tokens {
    /// At the start somebody is watching, so any mistake in the file is refused.
    pub(crate) fn load(path: PathBuf, temporary: Option<&Token>) -> Result<Self> {
        ensure!(
            temporary.is_some() || path.try_exists().unwrap_or(true),
            "there is no {}; make a token with `sss-ctl token NAME`, or give --tokens",
            path.display()
        );
        let everything = Arc::new(Rights::new(Grant::everything("temporary"))?);
        let tokens = Self::read(path, temporary.map(|token| (token.hash(), everything)));
        match tokens.problem {
            Some(problem) => bail!(problem),
            None => Ok(tokens),
        }
    }

    pub(crate) fn rights_of(&self, hash: &str) -> Option<Arc<Rights>> {
        self.by_hash.get(hash).cloned()
    }

    /// Why no token can be checked, if the file cannot be read at all.
    pub(crate) fn fault(&self) -> Option<&str> {
        self.problem().filter(|_| !self.is_readable)
    }

    /// Reads the file. A wrong line costs only its own token: keeping the old table instead would
    /// keep the tokens that the same edit revokes.
    fn read(path: PathBuf, temporary: Option<(String, Arc<Rights>)>) -> Self {
        let text = file::read(&path);
        let mut problem = text.as_ref().err().map(|error| {
            let advice = "check that the gateway's user may read it";
            format!("cannot read {}: {error}; {advice}", path.display())
        });
        let mut by_hash: HashMap<_, _> = temporary.iter().cloned().collect();
        for (line, number) in text.as_deref().unwrap_or_default().lines().zip(1..) {
            match read_line(line) {
                Ok(entry) => by_hash.extend(entry),
                Err(error) => {
                    problem.get_or_insert(format!("{}, line {number}: {error}", path.display()));
                }
            }
        }
        Self {
            path,
            by_hash,
            temporary,
            is_readable: text.is_ok(),
            problem,
        }
    }
}

impl Reread for Tokens {
    fn paths(&self) -> Vec<PathBuf> {
        vec![self.path.clone()]
    }

    fn reread(&self) -> Self {
        Self::read(self.path.clone(), self.temporary.clone())
    }

    fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }
}

fn read_line(line: &str) -> Result<Option<(String, Arc<Rights>)>> {
    let Some((hash, grant)) = Grant::from_line(line)? else {
        return Ok(None);
    };
    Ok(Some((hash, Rights::new(grant)?.into())))
}
