//! Quoting untrusted text in error messages.

use std::fmt;

const MAX_SHOWN_BYTES: usize = 120;

/// Displays a peer's text in quotes, shortened, and with its control characters escaped.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = &self.0[..self.0.floor_char_boundary(MAX_SHOWN_BYTES)];
        write!(f, "{shown:?}")?;
        if shown.len() < self.0.len() {
            f.write_str("...")?;
        }
        Ok(())
    }
}
