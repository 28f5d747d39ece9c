//! The `syntax` attribute of a pattern or a subscription.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Quoted, Refusal, xml};

/// How the values of a filter or a subscription are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Syntax {
    /// `*` and `**` match anything, and any other value matches itself.
    #[default]
    Plain,
    /// Values may hold `*` for any text, `?` for one character, and host ranges such as
    /// `[001-128]`.
    Glob,
    /// Every value matches only itself.
    Exact,
}

impl Syntax {
    /// The name on the wire.
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Glob => "glob",
            Self::Exact => "exact",
        }
    }

    /// Appends the `syntax` attribute, unless this is the default.
    pub(crate) fn write(self, out: &mut String) {
        if self != Self::Plain {
            xml::write_attribute(out, "syntax", self.name());
        }
    }
}

impl FromStr for Syntax {
    type Err = Refusal;

    fn from_str(name: &str) -> Result<Self, Refusal> {
        [Self::Plain, Self::Glob, Self::Exact]
            .into_iter()
            .find(|syntax| syntax.name() == name)
            .ok_or_else(|| {
                Refusal::invalid(format!(
                    "syntax must be plain, glob or exact, not {}",
                    Quoted(name)
                ))
            })
    }
}
