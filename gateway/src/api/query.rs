//! The parameters of a request.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sss_daemon::parse_age;
use sss_json::quoted;
use sss_wire::Since;

use crate::http::Request;
use crate::limits;
use crate::problem::Problem;

/// The parameters of a request, each known and given only once.
pub(super) struct Query(BTreeMap<&'static str, String>);

impl Query {
    /// Refuses a parameter that is not `known`, since a mistyped filter would select everything.
    pub(super) fn read(request: &Request, known: &[&'static str]) -> Result<Self, Problem> {
        let mut values = BTreeMap::new();
        let text = request.uri().query().unwrap_or_default();
        for (name, value) in form_urlencoded::parse(text.as_bytes()) {
            let Some(name) = known.iter().find(|known| **known == name) else {
                // A name with no value might be a token, and this goes into the log.
                let shown = if value.is_empty() {
                    "of that name".into()
                } else {
                    quoted(&name)
                };
                let choice = match known {
                    [] => "none".into(),
                    _ => known.join(", "),
                };
                let detail = format!("there is no parameter {shown}; this request takes {choice}");
                return Err(Problem::bad_request(detail));
            };
            if values.insert(*name, value.into_owned()).is_some() {
                let detail = format!("{name} is given twice; put commas between its values");
                return Err(Problem::bad_request(detail));
            }
        }
        Ok(Self(values))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(super) fn flag(&self, name: &str) -> Result<bool, Problem> {
        let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
            "" | "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        };
        Ok(self.parse(name, "true or false", parse)?.unwrap_or(false))
    }

    pub(super) fn limit(&self) -> Result<u64, Problem> {
        let parse = |text: &str| text.parse().ok().filter(|limit| *limit > 0);
        let limit = self.parse("limit", "a whole number above 0", parse)?;
        Ok(limit.unwrap_or(u64::MAX).min(limits::MAX_PAGE_EVENTS))
    }

    pub(super) fn wait(&self) -> Result<Duration, Problem> {
        let parse = |text: &str| match text.parse::<f64>() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds.clamp(-1.0, 1e9)).ok(),
            Err(_) => parse_age(text).ok(),
        };
        let wait = self.parse("wait", "a number of seconds", parse)?;
        Ok(wait.unwrap_or_default().min(limits::MAX_WAIT))
    }

    /// The value of `since` or `until`.
    pub(super) fn bound(&self, name: &str) -> Result<Option<Since>, Problem> {
        let expected = "start, now, a cursor, an age such as 15m, or an RFC 3339 time";
        self.parse(name, expected, parse_bound)
    }

    fn parse<T>(
        &self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, Problem> {
        let Some(text) = self.get(name) else {
            return Ok(None);
        };
        let wrong = || format!("{name} is {}, and must be {expected}", quoted(text));
        let value = parse(text).ok_or_else(|| Problem::bad_request(wrong()))?;
        Ok(Some(value))
    }
}

/// Refuses host lists that stand for too many filters to keep for each request.
pub(super) fn check_count<F>(filters: Vec<F>) -> Result<Vec<F>, Problem> {
    if filters.len() <= limits::MAX_FILTERS {
        Ok(filters)
    } else {
        Err(Problem::bad_request(
            "these lists have too many combinations; give fewer lists, or shorter ones",
        ))
    }
}

fn parse_bound(text: &str) -> Option<Since> {
    if let Ok(bound) = text.parse() {
        return Some(bound);
    }
    // The + of an offset arrives as a space unless the client has encoded it.
    if let Some((time, offset)) = text.rsplit_once(' ')
        && let Ok(bound) = format!("{time}+{offset}").parse()
    {
        return Some(bound);
    }
    // A clock time such as 08:00:00 would be read as eight hours.
    let age = parse_age(text).ok().filter(|_| !text.contains(':'))?;
    Some(Since::Time(
        SystemTime::now().checked_sub(age).unwrap_or(UNIX_EPOCH),
    ))
}
