//! Access rules, which say under which component names a certificate or a user may change things.
//!
//! A certificate or a user is a *principal*. Each `<access>` element is a [`Rule`] that lists some
//! principals and, for each [`Act`], some component names. The first rule that lists a principal
//! gives it its [`Rights`], which the daemons check before each change.

use std::borrow::Cow;
use std::fmt;

use sss_schemas::pattern::Glob;
use sss_schemas::{EVENT_MANAGER, Quoted, SERVICE_DIRECTORY};

/// A change that a client makes under a component's name, and that access rules can restrict.
/// Everyone may read, so reading is not an act.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Act {
    /// Adding or deleting the component's locations.
    Register,
    /// Publishing events as the component.
    Publish,
    /// Adding or deleting the subscriptions that notify the component.
    Subscribe,
}

impl Act {
    const ALL: [Self; 3] = [Self::Register, Self::Publish, Self::Subscribe];

    fn name(self) -> &'static str {
        match self {
            Self::Register => "register",
            Self::Publish => "publish",
            Self::Subscribe => "subscribe",
        }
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
    ReadOnly,
    Rule {
        rule: &'a Rule,
        /// The name that replaces `{user}` or `{certificate}` in the rule. If this is `None`,
        /// patterns with that placeholder match nothing.
        principal: Option<&'a str>,
    },
}

impl<'a> Rights<'a> {
    /// The right to do anything under any name.
    pub(crate) const EVERYTHING: Self = Self(Scope::Everything);

    /// Returns the rights that `rule` gives to `principal`. With no rule, it may only read.
    pub(crate) fn from_rule(rule: Option<&'a Rule>, principal: Option<&'a str>) -> Self {
        Self(rule.map_or(Scope::ReadOnly, |rule| Scope::Rule { rule, principal }))
    }

    /// Returns the rights from the first rule that lists the certificate, ignoring case as for
    /// hosts. With no rules at all, every certificate may do everything.
    pub(crate) fn of_certificate(name: &'a str, rules: &'a [Rule]) -> Self {
        if rules.is_empty() {
            return Self::EVERYTHING;
        }
        let lower = name.to_ascii_lowercase();
        Self::from_rule(rules.iter().find(|rule| rule.is_for(&lower)), Some(name))
    }

    /// Whether these rights allow `act` under the name `component`.
    pub fn allow(&self, act: Act, component: &str) -> bool {
        self.first_refused(act, [component]).is_none()
    }

    /// Returns the first of `components` for which these rights do not allow `act`.
    pub fn first_refused<'c>(
        &self,
        act: Act,
        components: impl IntoIterator<Item = &'c str>,
    ) -> Option<&'c str> {
        let mut components = components.into_iter();
        let (rule, principal) = match self.0 {
            Scope::Everything => return None,
            Scope::ReadOnly => return components.next(),
            Scope::Rule { rule, principal } => (rule, principal),
        };
        let names = rule.components[act as usize].iter();
        let names: Vec<_> = names
            .filter_map(|name| name.for_principal(principal))
            .collect();
        components.find(|component| !names.iter().any(|name| name.matches(component, principal)))
    }

    /// Whether these rights allow `act` under at least one name.
    pub fn allow_any(&self, act: Act) -> bool {
        match self.0 {
            Scope::Everything => true,
            Scope::ReadOnly => false,
            Scope::Rule { rule, .. } => !rule.components[act as usize].is_empty(),
        }
    }

    /// Whether these rights allow every act under every name. That is assumed if they allow the
    /// names of both daemons and the literal name `*`.
    pub fn are_unrestricted(&self) -> bool {
        let samples = ["*", SERVICE_DIRECTORY, EVENT_MANAGER];
        Act::ALL
            .into_iter()
            .all(|act| self.first_refused(act, samples).is_none())
    }

    /// Returns the names and globs for `act` that contain the principal's own name, and so are not
    /// shared with other principals.
    pub fn own_names(&self, act: Act) -> Vec<String> {
        let Scope::Rule {
            rule,
            principal: Some(principal),
        } = self.0
        else {
            return Vec::new();
        };
        let own = |name: &NamePattern| match name {
            NamePattern::Own { before, after } | NamePattern::OwnGlob { before, after } => {
                Some(format!("{before}{principal}{after}"))
            }
            NamePattern::Exact(_) | NamePattern::Glob(_) => None,
        };
        rule.components[act as usize]
            .iter()
            .filter_map(own)
            .collect()
    }
}

/// The kind of principal that a file's rules are for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Principal {
    Certificate,
    User,
}

impl Principal {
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
    /// The certificates or users that the rule is for.
    principals: Vec<NamePattern>,
    /// The component names that the rule allows, indexed by [`Act`].
    components: [Vec<NamePattern>; Act::ALL.len()],
}

impl Rule {
    pub(crate) fn parse<'a>(
        principal: Principal,
        attributes: impl Iterator<Item = (&'a str, impl AsRef<str>)>,
    ) -> Result<Self, String> {
        let mut rule = Self::default();
        for (attribute, value) in attributes {
            let names = |value: &str| -> Result<Vec<NamePattern>, String> {
                let words = value.split_whitespace();
                words
                    .map(|word| NamePattern::parse(word, principal))
                    .collect()
            };
            let value = value.as_ref();
            if let Some(act) = Act::ALL.into_iter().find(|act| act.name() == attribute) {
                rule.components[act as usize].extend(names(value)?);
            } else if attribute == "as" {
                for list in &mut rule.components {
                    list.extend(names(value)?);
                }
            } else if attribute != principal.attribute() {
                return Err(principal.unknown_attribute(attribute));
            } else if principal == Principal::Certificate {
                rule.principals = names(&value.to_ascii_lowercase())?;
            } else {
                rule.principals = names(value)?;
            }
        }
        if rule.principals.is_empty() {
            return Err(format!(
                "<access> needs the attribute {}, with the names that it is for",
                principal.attribute()
            ));
        }
        Ok(rule)
    }

    /// Whether the rule lists this name, or a glob that matches it.
    pub(crate) fn is_for(&self, name: &str) -> bool {
        self.principals
            .iter()
            .any(|pattern| pattern.matches(name, Some(name)))
    }

    /// Whether the rule lists this uid. Globs apply only to names, never to uids.
    pub(crate) fn is_for_uid(&self, uid: u32) -> bool {
        self.principals.iter().any(|pattern| match pattern {
            NamePattern::Exact(word) => word.parse() == Ok(uid),
            _ => false,
        })
    }
}

/// One word of an attribute of `<access>`.
#[derive(Clone, Debug)]
enum NamePattern {
    Exact(String),
    Glob(Glob),
    /// Literal text with the principal's name in the middle, such as `agent-{certificate}`.
    Own {
        before: String,
        after: String,
    },
    /// Like `Own`, where the text around the name is a glob. Only rules for users may have this,
    /// since a user's name never has a special character.
    OwnGlob {
        before: String,
        after: String,
    },
}

impl NamePattern {
    fn parse(word: &str, principal: Principal) -> Result<Self, String> {
        let placeholder = principal.placeholder();
        let glob = Glob::parse(word).map_err(|why| format!("{} {why}", Quoted(word)))?;
        let without_placeholder = word.replacen(placeholder, "", 1);
        let has_braces = without_placeholder.contains(['{', '}']);
        match principal {
            Principal::Certificate
                if has_braces || glob.is_some() && without_placeholder != word =>
            {
                return Err(format!(
                    "{} may have either {placeholder} once, or *, ? and host ranges",
                    Quoted(word)
                ));
            }
            Principal::User if has_braces => {
                return Err(format!(
                    "{} may have {placeholder} once, and no other braces",
                    Quoted(word)
                ));
            }
            _ => {}
        }
        if has_comma_outside_brackets(&without_placeholder) {
            return Err(format!(
                "{} has a comma; put spaces between names",
                Quoted(word)
            ));
        }
        Ok(match (glob, word.split_once(placeholder)) {
            (Some(_), Some((before, after))) => Self::OwnGlob {
                before: before.into(),
                after: after.into(),
            },
            (Some(glob), None) => Self::Glob(glob),
            (None, Some((before, after))) => Self::Own {
                before: before.into(),
                after: after.into(),
            },
            (None, None) => Self::Exact(word.into()),
        })
    }

    /// Compiles an `OwnGlob` with the name of `principal` filled in. Other patterns stay as they
    /// are.
    fn for_principal(&self, principal: Option<&str>) -> Option<Cow<'_, Self>> {
        let Self::OwnGlob { before, after } = self else {
            return Some(Cow::Borrowed(self));
        };
        let glob = Glob::parse(&[before, principal?, after].concat()).ok()??;
        Some(Cow::Owned(Self::Glob(glob)))
    }

    fn matches(&self, text: &str, principal: Option<&str>) -> bool {
        match self {
            Self::Exact(name) => name == text,
            Self::Glob(glob) => glob.matches(text),
            Self::Own { before, after } => {
                let middle = text
                    .strip_prefix(before)
                    .and_then(|rest| rest.strip_suffix(after));
                principal.is_some() && middle == principal
            }
            // `for_principal` turns this into a `Glob` first.
            Self::OwnGlob { .. } => false,
        }
    }
}

fn has_comma_outside_brackets(word: &str) -> bool {
    word.split('[').any(|part| {
        let outside = part.split_once(']').map_or(part, |(_, after)| after);
        outside.contains(',')
    })
}
