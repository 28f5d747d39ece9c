//! One token, and what it may do.

use std::fmt::Write;

use anyhow::{Context, Result, bail, ensure};
use ring::digest::{SHA256, digest};
use sss_json::quoted;
use sss_wire::{Event, EventFilter, EventMatcher, Location, LocationFilter, LocationMatcher};

use crate::problem::Problem;

/// Tells a token from other secrets at a glance, and keeps it from looking like an option.
const TOKEN_PREFIX: &str = "sss_";
const HASH_PREFIX: &str = "sha256:";
const HASH_DIGITS: usize = 64;
const MAX_NAME_BYTES: usize = 255;

/// A secret. It has no `Debug`, so that it cannot get into a log.
pub(crate) struct Token(pub(crate) String);

impl Token {
    pub(crate) fn generate() -> Self {
        Self(format!(
            "{TOKEN_PREFIX}{}",
            hex(&rand::random::<[u8; 32]>())
        ))
    }

    pub(crate) fn hash(&self) -> String {
        hex(digest(&SHA256, self.0.as_bytes()).as_ref())
    }
}

/// A token's name, and the globs of the components that it may act as.
#[derive(Clone, Debug, Default)]
pub struct Grant {
    /// Says who has the token.
    pub name: String,
    /// The components as which it may publish events.
    pub publish: Vec<String>,
    /// The components whose locations it may add and delete.
    pub register: Vec<String>,
}

impl Grant {
    /// Refuses what its line could not hold, or the gateway could not use.
    pub fn check(&self) -> Result<()> {
        let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '-' | '_' | '.' | '@');
        ensure!(
            (1..=MAX_NAME_BYTES).contains(&self.name.len()) && self.name.chars().all(is_plain),
            "a token's name has up to {MAX_NAME_BYTES} letters, digits and any of - _ . @"
        );
        let is_separator = |c: char| c.is_whitespace() || c.is_control();
        for glob in self.publish.iter().chain(&self.register) {
            ensure!(
                !glob.is_empty() && !glob.contains(is_separator),
                "{} is no glob of components",
                quoted(glob)
            );
        }
        Rights::new(self.clone()).map(drop)
    }

    pub(super) fn everything(name: &str) -> Self {
        Self {
            name: name.into(),
            publish: vec!["*".into()],
            register: vec!["*".into()],
        }
    }

    pub(super) fn to_line(&self, token: &Token) -> String {
        let mut line = format!("{} {HASH_PREFIX}{}", self.name, token.hash());
        for (act, globs) in [("publish", &self.publish), ("register", &self.register)] {
            for glob in globs {
                _ = write!(line, " {act}={glob}");
            }
        }
        line
    }

    /// The hash and the grant, unless the line is blank or a comment.
    ///
    /// An error quotes no word that might be a token, in case somebody has pasted one.
    pub(super) fn from_line(line: &str) -> Result<Option<(String, Self)>> {
        let mut words = line
            .split_whitespace()
            .take_while(|word| !word.starts_with('#'));
        let Some(name) = words.next() else {
            return Ok(None);
        };
        let hash = words
            .next()
            .and_then(|word| word.strip_prefix(HASH_PREFIX))
            .filter(|hash| hash.len() == HASH_DIGITS)
            .filter(|hash| hash.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .context("its second word is not sha256: and a hash, as `sss-ctl token` writes it")?;
        let mut grant = Self {
            name: name.into(),
            ..Self::default()
        };
        for word in words {
            match word.split_once('=') {
                Some(("publish", glob)) => grant.publish.push(glob.into()),
                Some(("register", glob)) => grant.register.push(glob.into()),
                _ => bail!("after the hash, each word must be publish=GLOB or register=GLOB"),
            }
        }
        Ok(Some((hash.to_ascii_lowercase(), grant)))
    }
}

/// A grant that is ready to be checked against.
#[derive(Debug)]
pub(crate) struct Rights {
    grant: Grant,
    events: EventMatcher,
    locations: LocationMatcher,
}

impl Rights {
    pub(super) fn new(grant: Grant) -> Result<Self> {
        let mut events = Vec::new();
        for glob in &grant.publish {
            events.extend(EventFilter::all().component(glob).expand_host_lists()?);
        }
        let mut locations = Vec::new();
        for glob in &grant.register {
            locations.extend(LocationFilter::all().component(glob).expand_host_lists()?);
        }
        Ok(Self {
            events: EventMatcher::new(&events)?,
            locations: LocationMatcher::new(&locations)?,
            grant,
        })
    }

    pub(crate) fn check_publishing(&self, events: &[Event]) -> Result<(), Problem> {
        match events.iter().find(|event| !self.events.matches(*event)) {
            Some(event) => Err(self.refuse("publish", event.component())),
            None => Ok(()),
        }
    }

    pub(crate) fn check_registering(&self, locations: &[Location]) -> Result<(), Problem> {
        match locations.iter().find(|one| !self.locations.matches(*one)) {
            Some(location) => Err(self.refuse("register", location.component())),
            None => Ok(()),
        }
    }

    /// Refuses a token that may publish under no name at all, before its body costs anything.
    pub(crate) fn check_publishing_any(&self) -> Result<(), Problem> {
        self.check_any("publish", &self.grant.publish)
    }

    /// The same for locations.
    pub(crate) fn check_registering_any(&self) -> Result<(), Problem> {
        self.check_any("register", &self.grant.register)
    }

    pub(crate) fn may_register_all(&self) -> bool {
        self.grant.register.iter().any(|glob| glob == "*")
    }

    fn check_any(&self, act: &str, globs: &[String]) -> Result<(), Problem> {
        if !globs.is_empty() {
            return Ok(());
        }
        let name = quoted(&self.grant.name);
        Err(Problem::forbidden(format!(
            "the token {name} may not {act} under any name; make it again with --{act}"
        )))
    }

    fn refuse(&self, act: &str, component: &str) -> Problem {
        Problem::forbidden(format!(
            "the token {} may not {act} as {}; make it again with --{act}",
            quoted(&self.grant.name),
            quoted(component)
        ))
    }
}

fn hex(bytes: &[u8]) -> String {
    let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
    nibbles
        .filter_map(|nibble| char::from_digit(nibble.into(), 16))
        .collect()
}
