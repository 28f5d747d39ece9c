//! Access rules: under which component names a certificate or a user may change things.

use std::borrow::Cow;
use std::fmt;

use sss_schemas::pattern::Glob;
use sss_schemas::{EVENT_MANAGER, Quoted, SERVICE_DIRECTORY};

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

/// What one certificate or user may do.
#[derive(Clone, Copy, Debug)]
pub struct Rights<'a>(Scope<'a>);

#[derive(Clone, Copy, Debug)]
enum Scope<'a> {
    Everything,
    Reading,
    Rule {
        rule: &'a Rule,
        /// What the rule's placeholder stands for. With none, names that have it match nothing.
        holder: Option<&'a str>,
    },
}

impl<'a> Rights<'a> {
    /// Anything, under any name.
    pub const EVERYTHING: Self = Self(Scope::Everything);

    /// Those that `rule` gives to `holder`. With no rule, that is only to read.
    pub(crate) fn under(rule: Option<&'a Rule>, holder: Option<&'a str>) -> Self {
        Self(rule.map_or(Scope::Reading, |rule| Scope::Rule { rule, holder }))
    }

    /// The first rule that names the certificate counts. As with hosts, case does not.
    pub(crate) fn of_certificate(name: &'a str, rules: &'a [Rule]) -> Self {
        if rules.is_empty() {
            return Self::EVERYTHING;
        }
        let lower = name.to_ascii_lowercase();
        Self::under(rules.iter().find(|rule| rule.is_for(&lower)), Some(name))
    }

    /// Whether it may do `act` as `component`.
    pub fn allow(&self, act: Act, component: &str) -> bool {
        self.first_refused(act, [component]).is_none()
    }

    /// The first of `components` as which it may not do `act`.
    pub fn first_refused<'c>(
        &self,
        act: Act,
        components: impl IntoIterator<Item = &'c str>,
    ) -> Option<&'c str> {
        let mut components = components.into_iter();
        let (rule, holder) = match self.0 {
            Scope::Everything => return None,
            Scope::Reading => return components.next(),
            Scope::Rule { rule, holder } => (rule, holder),
        };
        let names = rule.components[act as usize].iter();
        let names: Vec<_> = names.filter_map(|name| name.filled_in(holder)).collect();
        components.find(|component| !names.iter().any(|name| name.matches(component, holder)))
    }

    /// Whether it may do `act` under any name at all.
    pub fn allow_any(&self, act: Act) -> bool {
        match self.0 {
            Scope::Everything => true,
            Scope::Reading => false,
            Scope::Rule { rule, .. } => !rule.components[act as usize].is_empty(),
        }
    }

    /// Whether it may do anything under any name.
    pub fn are_unrestricted(&self) -> bool {
        let samples = ["*", SERVICE_DIRECTORY, EVENT_MANAGER];
        Act::ALL
            .into_iter()
            .all(|act| self.first_refused(act, samples).is_none())
    }

    /// The names and globs that are its own for `act`, as opposed to those that it shares.
    pub fn own_names(&self, act: Act) -> Vec<String> {
        let Scope::Rule {
            rule,
            holder: Some(holder),
        } = self.0
        else {
            return Vec::new();
        };
        let own = |name: &Name| match name {
            Name::Own(before, after) | Name::OwnGlob(before, after) => {
                Some(format!("{before}{holder}{after}"))
            }
            Name::Exact(_) | Name::Glob(_) => None,
        };
        rule.components[act as usize]
            .iter()
            .filter_map(own)
            .collect()
    }
}

/// What a file's rules are for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Holder {
    Certificate,
    User,
}

impl Holder {
    fn attribute(self) -> &'static str {
        match self {
            Self::Certificate => "certificate",
            Self::User => "user",
        }
    }

    fn placeholder(self) -> &'static str {
        match self {
            Self::Certificate => "{certificate}",
            Self::User => "{user}",
        }
    }

    fn unknown_attribute(self, attribute: &str) -> String {
        let known = match (self, attribute) {
            (Self::Certificate, "user") => {
                return "rules for users belong in the rules-file of the munge wire".into();
            }
            (Self::User, "certificate") => {
                return "rules for certificates belong in sss.conf".into();
            }
            (Self::Certificate, _) => "certificate, register, publish, subscribe and as",
            (Self::User, _) => {
                "user, register, publish, subscribe, as, quota, max-connections, max-locations, \
                 max-subscriptions and max-bytes-per-second"
            }
        };
        format!(
            "<access> has no attribute {}; it has {known}",
            Quoted(attribute)
        )
    }
}

/// An `<access>` element.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rule {
    holders: Vec<Name>,
    components: [Vec<Name>; Act::ALL.len()],
}

impl Rule {
    pub(crate) fn parse<'a>(
        holder: Holder,
        attributes: impl Iterator<Item = (&'a str, impl AsRef<str>)>,
    ) -> Result<Self, String> {
        let mut rule = Self::default();
        for (attribute, value) in attributes {
            let names = |value: &str| -> Result<Vec<Name>, String> {
                let words = value.split_whitespace();
                words.map(|word| Name::parse(word, holder)).collect()
            };
            let value = value.as_ref();
            if let Some(act) = Act::ALL.into_iter().find(|act| act.name() == attribute) {
                rule.components[act as usize].extend(names(value)?);
            } else if attribute == "as" {
                for list in &mut rule.components {
                    list.extend(names(value)?);
                }
            } else if attribute != holder.attribute() {
                return Err(holder.unknown_attribute(attribute));
            } else if holder == Holder::Certificate {
                rule.holders = names(&value.to_ascii_lowercase())?;
            } else {
                rule.holders = names(value)?;
            }
        }
        if rule.holders.is_empty() {
            return Err(format!(
                "<access> needs the attribute {}, with the names that it is for",
                holder.attribute()
            ));
        }
        Ok(rule)
    }

    /// Whether it lists this name, or a glob that matches it.
    pub(crate) fn is_for(&self, name: &str) -> bool {
        self.holders.iter().any(|one| one.matches(name, Some(name)))
    }

    /// Whether it lists this uid. Globs are for names alone.
    pub(crate) fn is_for_uid(&self, uid: u32) -> bool {
        let is_uid = |one: &Name| matches!(one, Name::Exact(word) if word.parse() == Ok(uid));
        self.holders.iter().any(is_uid)
    }
}

#[derive(Clone, Debug)]
enum Name {
    Exact(String),
    Glob(Glob),
    /// The text before and after the holder's name, which is never read as a glob.
    Own(String, String),
    /// The same where that text is a glob. Only users have these, and their names hold no glob.
    OwnGlob(String, String),
}

impl Name {
    fn parse(word: &str, holder: Holder) -> Result<Self, String> {
        let placeholder = holder.placeholder();
        let glob = Glob::parse(word).map_err(|why| format!("{} {why}", Quoted(word)))?;
        let outside = word.replacen(placeholder, "", 1);
        let has_braces = outside.contains(['{', '}']);
        match holder {
            Holder::Certificate if has_braces || glob.is_some() && outside != word => {
                return Err(format!(
                    "{} may have either {placeholder} once, or *, ? and host ranges",
                    Quoted(word)
                ));
            }
            Holder::User if has_braces => {
                return Err(format!(
                    "{} may have {placeholder} once, and no other braces",
                    Quoted(word)
                ));
            }
            _ => {}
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
        Ok(match (glob, word.split_once(placeholder)) {
            (Some(_), Some((before, after))) => Self::OwnGlob(before.into(), after.into()),
            (Some(glob), None) => Self::Glob(glob),
            (None, Some((before, after))) => Self::Own(before.into(), after.into()),
            (None, None) => Self::Exact(word.into()),
        })
    }

    /// The form in which it can be matched for `holder`.
    fn filled_in(&self, holder: Option<&str>) -> Option<Cow<'_, Self>> {
        let Self::OwnGlob(before, after) = self else {
            return Some(Cow::Borrowed(self));
        };
        let glob = Glob::parse(&[before, holder?, after].concat()).ok()??;
        Some(Cow::Owned(Self::Glob(glob)))
    }

    fn matches(&self, text: &str, holder: Option<&str>) -> bool {
        match self {
            Self::Exact(name) => name == text,
            Self::Glob(glob) => glob.matches(text),
            Self::Own(before, after) => {
                let middle = text
                    .strip_prefix(before)
                    .and_then(|rest| rest.strip_suffix(after));
                holder.is_some() && middle == holder
            }
            Self::OwnGlob(..) => false,
        }
    }
}
