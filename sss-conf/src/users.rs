//! The users of the `munge` wire, and the file that holds their rules and quotas.

use std::num::NonZeroUsize;
use std::path::Path;

use sss_schemas::Quoted;
use sss_schemas::xml::Element;

use crate::access::{Principal, Rule};
use crate::files::read_file;
use crate::{ConfigError, Rights, document};

/// `{user}` matches nothing for users with these names. Otherwise a rule for `{user}/*` would give
/// them everyone's SAGA endpoints or Grid communicators.
const RESERVED_NAMES: [&str; 2] = ["saga", "grid"];

/// A user whom MUNGE has vouched for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    uid: u32,
    name: Box<str>,
    is_administrator: bool,
}

impl User {
    /// Creates a user. If `name` is missing, or could be mistaken for a number, a glob or a path,
    /// the uid serves as the name.
    pub fn new(uid: u32, name: Option<&str>, is_administrator: bool) -> Self {
        let is_special = |c: char| c.is_control() || "/#*?[]\u{fffd}".contains(c);
        let is_plain = |name: &&str| {
            !name.contains(is_special) && !name.bytes().all(|byte| byte.is_ascii_digit())
        };
        Self {
            uid,
            name: name
                .filter(is_plain)
                .map_or_else(|| uid.to_string().into(), Into::into),
            is_administrator,
        }
    }

    /// The user's numeric id.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// The name by which rules and messages refer to the user.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the user is root or the wire's `daemon-user`.
    pub fn is_administrator(&self) -> bool {
        self.is_administrator
    }
}

/// The most that one user may have in each daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    /// Open connections.
    pub connections: usize,
    /// Registered locations.
    pub locations: usize,
    /// Subscriptions.
    pub subscriptions: usize,
    /// Bytes of requests that store something.
    pub bytes_per_second: usize,
}

impl Quota {
    /// Enough for a job of a few thousand tasks.
    const DEFAULT: Self = Self {
        connections: 4096,
        locations: 10_000,
        subscriptions: 10_000,
        bytes_per_second: 1 << 20,
    };

    fn limit_for_attribute(&mut self, attribute: &str) -> Option<&mut usize> {
        Some(match attribute {
            "max-connections" => &mut self.connections,
            "max-locations" => &mut self.locations,
            "max-subscriptions" => &mut self.subscriptions,
            "max-bytes-per-second" => &mut self.bytes_per_second,
            _ => return None,
        })
    }
}

/// The contents of the `munge` wire's `rules-file`. The default has no rules.
#[derive(Clone, Debug, Default)]
pub struct UserRules(Vec<UserRule>);

/// One `<access>` element of the rules file.
#[derive(Clone, Debug)]
struct UserRule {
    access: Rule,
    /// This is `None` for `quota="none"`.
    quota: Option<Quota>,
}

impl UserRules {
    /// Loads a file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let bytes = read_file(path).map_err(|error| {
            let advice = "copy it here from a head node, readable by everyone";
            ConfigError::file(path, format!("cannot read the rules: {error}; {advice}"))
        })?;
        Self::parse(&bytes, path)
    }

    /// Reads `bytes` as if they were the file at `path`.
    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self, ConfigError> {
        let mut rules = Vec::new();
        document::read(bytes, path, "rules", |element, element_text| {
            if element.name != "access" {
                return Err(format!("expected <access>, not {}", Quoted(element.name)));
            }
            document::check_access_is_empty(element_text)?;
            rules.push(read_rule(element)?);
            Ok(())
        })?;
        Ok(Self(rules))
    }

    /// What `user` may do. With no rules, administrators may do everything and others only read.
    pub fn rights_of<'a>(&'a self, user: &'a User) -> Rights<'a> {
        if self.0.is_empty() && user.is_administrator {
            return Rights::EVERYTHING;
        }
        let principal = Some(user.name()).filter(|name| !RESERVED_NAMES.contains(name));
        Rights::from_rule(self.rule_for(user).map(|rule| &rule.access), principal)
    }

    /// Returns the quota of `user`. Administrators have none, and neither has a user who may do
    /// everything or whose rule says `quota="none"`.
    pub fn quota_of(&self, user: &User) -> Option<Quota> {
        if user.is_administrator || self.rights_of(user).are_unrestricted() {
            return None;
        }
        self.rule_for(user)
            .map_or(Some(Quota::DEFAULT), |rule| rule.quota)
    }

    /// The first rule that lists the user's name or uid is the one that counts.
    fn rule_for(&self, user: &User) -> Option<&UserRule> {
        let mut rules = self.0.iter();
        rules.find(|rule| rule.access.is_for(&user.name) || rule.access.is_for_uid(user.uid))
    }
}

fn read_rule(element: Element<'_>) -> Result<UserRule, String> {
    let mut quota = Quota::DEFAULT;
    let mut has_limits = false;
    let mut is_exempt = false;
    let mut others = Vec::new();
    for (attribute, value) in element.attributes.flatten() {
        if let Some(limit) = quota.limit_for_attribute(attribute) {
            let number = value.trim().parse().map(NonZeroUsize::get);
            *limit = number.map_err(|_| {
                format!(
                    "{attribute} must be a whole number above 0, not {}",
                    Quoted(&value)
                )
            })?;
            has_limits = true;
        } else if attribute == "quota" && value == "none" {
            is_exempt = true;
        } else if attribute == "quota" {
            return Err(format!("quota can only be none, not {}", Quoted(&value)));
        } else {
            others.push((attribute, value));
        }
    }
    if is_exempt && has_limits {
        return Err("a rule with quota=\"none\" can set no limit".into());
    }
    Ok(UserRule {
        access: Rule::parse(Principal::User, others.into_iter())?,
        quota: (!is_exempt).then_some(quota),
    })
}
