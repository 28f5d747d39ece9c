//! What each certificate may do on the `ssl` wire.

use std::fmt;

use sss_schemas::Quoted;
use sss_schemas::pattern::Glob;

/// Stands for the name in the peer's certificate.
const PLACEHOLDER: &str = "{certificate}";

/// Something that is done under a component's name. Reading is not among them, since everyone may.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Act {
    /// Adding or deleting its locations.
    Register,
    /// Publishing its events.
    Publish,
    /// Adding or deleting its subscriptions.
    Subscribe,
}

impl Act {
    const ALL: [Self; 3] = [Self::Register, Self::Publish, Self::Subscribe];

    fn name(self) -> &'static str {
        ["register", "publish", "subscribe"][self as usize]
    }
}

impl fmt::Display for Act {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// What one certificate may do.
#[derive(Clone, Copy, Debug)]
pub struct Rights<'a> {
    certificate: &'a str,
    /// With none it may only read.
    rule: Option<&'a Rule>,
}

impl<'a> Rights<'a> {
    /// The first rule that names the certificate counts. As with hosts, case does not.
    pub(crate) fn of(certificate: &'a str, rules: &'a [Rule]) -> Self {
        let lower = certificate.to_ascii_lowercase();
        let names_it = |rule: &&Rule| {
            rule.certificates
                .iter()
                .any(|name| name.matches(&lower, &lower))
        };
        Self {
            certificate,
            rule: rules.iter().find(names_it),
        }
    }

    /// Whether it may do `act` as `component`.
    pub fn allow(&self, act: Act, component: &str) -> bool {
        self.components(act)
            .iter()
            .any(|name| name.matches(component, self.certificate))
    }

    /// Whether it may do `act` under any name at all.
    pub fn allow_any(&self, act: Act) -> bool {
        !self.components(act).is_empty()
    }

    fn components(&self, act: Act) -> &[Name] {
        self.rule.map_or(&[], |rule| &rule.components[act as usize])
    }
}

/// An `<access>` element.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rule {
    certificates: Vec<Name>,
    components: [Vec<Name>; Act::ALL.len()],
}

impl Rule {
    pub(crate) fn parse<'a>(
        attributes: impl Iterator<Item = (&'a str, impl AsRef<str>)>,
    ) -> Result<Self, String> {
        let mut rule = Self::default();
        for (attribute, value) in attributes {
            let value = if attribute == "certificate" {
                value.as_ref().to_ascii_lowercase()
            } else {
                value.as_ref().into()
            };
            let names: Vec<Name> = value
                .split_whitespace()
                .map(Name::parse)
                .collect::<Result<_, _>>()?;
            match (
                attribute,
                Act::ALL.into_iter().find(|act| act.name() == attribute),
            ) {
                (_, Some(act)) => rule.components[act as usize].extend(names),
                ("as", _) => rule
                    .components
                    .iter_mut()
                    .for_each(|list| list.extend_from_slice(&names)),
                ("certificate", _) => rule.certificates = names,
                _ => {
                    let known = "certificate, register, publish, subscribe and as";
                    return Err(format!(
                        "<access> has no attribute {}; it has {known}",
                        Quoted(attribute)
                    ));
                }
            }
        }
        if rule.certificates.is_empty() {
            return Err(
                "<access> needs the attribute certificate, with the names that it is for".into(),
            );
        }
        Ok(rule)
    }
}

#[derive(Clone, Debug)]
enum Name {
    Exact(String),
    Glob(Glob),
    /// The text before and after the certificate's name, which is never read as a glob.
    Own(String, String),
}

impl Name {
    fn parse(word: &str) -> Result<Self, String> {
        let glob = Glob::parse(word).map_err(|why| format!("{} {why}", Quoted(word)))?;
        let outside = word.replacen(PLACEHOLDER, "", 1);
        if outside.contains(['{', '}']) || glob.is_some() && outside != word {
            return Err(format!(
                "{} may have either {PLACEHOLDER} once, or *, ? and host ranges",
                Quoted(word)
            ));
        }
        if outside.split('[').any(|part| {
            part.split_once(']')
                .map_or(part, |(_, after)| after)
                .contains(',')
        }) {
            return Err(format!(
                "{} has a comma; put spaces between names",
                Quoted(word)
            ));
        }
        Ok(match (glob, word.split_once(PLACEHOLDER)) {
            (Some(glob), _) => Self::Glob(glob),
            (None, Some((before, after))) => Self::Own(before.into(), after.into()),
            (None, None) => Self::Exact(word.into()),
        })
    }

    fn matches(&self, text: &str, certificate: &str) -> bool {
        match self {
            Self::Exact(name) => name == text,
            Self::Glob(glob) => glob.matches(text),
            Self::Own(before, after) => {
                text.strip_prefix(before)
                    .and_then(|rest| rest.strip_suffix(after))
                    == Some(certificate)
            }
        }
    }
}
