//! The text that a viewer types into one of the page's filter boxes.

use std::collections::HashSet;

use sss_schemas::pattern::{Alternative, Glob, Subject, alternatives};
use sss_schemas::{Item, Refusal};

const MAX_ALTERNATIVES: usize = 1000;

/// A typed filter. Plain text matches anywhere in a value, and a glob must match a whole value. A
/// host list also matches each of its hosts.
#[derive(Clone)]
pub(super) struct TextFilter {
    /// The typed text, unless it is a glob.
    substring: Option<String>,
    /// The plain names of a host list.
    names: HashSet<String>,
    /// Each glob as text and in compiled form.
    globs: Vec<(String, Glob)>,
}

impl TextFilter {
    pub(super) fn parse(filter: Option<String>) -> Result<Self, Refusal> {
        let text = filter.unwrap_or_default().trim().to_owned();
        let mut parsed = Self {
            substring: None,
            names: HashSet::new(),
            globs: Vec::new(),
        };
        for alternative in alternatives(&text, Subject::Text)? {
            let spelling = alternative.to_glob();
            let glob = Glob::parse(&spelling)
                .map_err(|why| Refusal::too_large(format!("the filter {why}")))?;
            match (glob, alternative) {
                (Some(glob), _) => parsed.globs.push((spelling, glob)),
                (None, Alternative::Glob(whole)) if whole == text => parsed.substring = Some(whole),
                (None, _) => {
                    parsed.names.insert(spelling);
                }
            }
        }
        if parsed.names.len() + parsed.globs.len() > MAX_ALTERNATIVES {
            return Err(Refusal::too_large(
                "the filter has more than 1,000 parts; fold it into ranges",
            ));
        }
        Ok(parsed)
    }

    /// Returns globs that together match what the filter does, for a daemon to apply.
    pub(super) fn to_globs(&self) -> Vec<String> {
        let substring = self
            .substring
            .iter()
            .map(|substring| format!("*{substring}*"));
        let globs = self.globs.iter().map(|(text, _)| text);
        substring
            .chain(self.names.iter().chain(globs).cloned())
            .collect()
    }

    /// How many times the cost of one test it takes, at most, to match a value.
    pub(super) fn cost_factor(&self) -> usize {
        self.globs.len().max(1)
    }

    pub(super) fn matches_any_field<I: Item>(&self, item: &I, fields: &[I::Field]) -> bool {
        fields
            .iter()
            .filter_map(|field| item.get(*field))
            .any(|value| {
                self.substring
                    .as_ref()
                    .is_some_and(|substring| value.contains(substring))
                    || self.names.contains(&*value)
                    || self.globs.iter().any(|(_, glob)| glob.matches(&value))
            })
    }
}
