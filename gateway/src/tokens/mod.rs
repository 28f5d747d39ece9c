//! Who may use the routes, and under which components' names.
//!
//! The file has a line for each token: `NAME sha256:HASH publish=GLOB register=GLOB`. A token is
//! 256 random bits, so a fast hash is enough to keep it from those who can read the file.

mod file;
mod grant;
mod table;

pub use self::file::{default_tokens_path, issue_token};
pub use self::grant::Grant;
pub(crate) use self::grant::{Rights, Token};
pub(crate) use self::table::Tokens;
