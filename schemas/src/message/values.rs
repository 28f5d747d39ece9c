//! Parsing the text of an option or a field.

use crate::{Quoted, Refusal};

/// Parses the option or field `name` as an XML Schema boolean.
pub(crate) fn parse_flag(name: &str, value: Option<&str>, default: bool) -> Result<bool, Refusal> {
    match value.map(str::trim_ascii) {
        None => Ok(default),
        Some("true" | "1") => Ok(true),
        Some("false" | "0") => Ok(false),
        Some(other) => Err(Refusal::invalid(format!(
            "{name} must be true or false, not {}",
            Quoted(other)
        ))),
    }
}

/// Parses the option or field `name`. `expected` completes the sentence "`name` must be …".
pub(crate) fn parse_number<T: std::str::FromStr>(
    name: &str,
    value: &str,
    expected: &str,
) -> Result<T, Refusal> {
    value
        .trim_ascii()
        .parse()
        .map_err(|_| Refusal::invalid(format!("{name} must be {expected}, not {}", Quoted(value))))
}
