//! Reads `sss.conf`: static locations, access rules, and where the shared secret and the certificates are.
//! It also reads the rules for users.
//!
//! Only what `sss-wire` re-exports is promised.
//!
//! ```
//! let text = r#"<locations>
//!   <location component="service-directory" host="head1" port="7000" protocol="challenge"/>
//!   <wire protocol="challenge" secret-file="cluster.key"/>
//! </locations>"#;
//! let config = sss_conf::Config::parse(text.as_bytes(), "/etc/sss/sss.conf")?;
//!
//! assert_eq!(config.locations_of("service-directory").count(), 1);
//! assert_eq!(config.secret_file(), std::path::Path::new("/etc/sss/cluster.key"));
//! # Ok::<(), sss_conf::ConfigError>(())
//! ```

mod access;
mod config;
mod document;
mod error;
mod parse;
mod search;
mod secret;
mod users;

pub use access::{Act, Rights};
pub use config::{Config, TlsFiles};
pub use error::ConfigError;
pub use search::user_config_path;
pub use secret::Secret;
pub use users::{Quota, User, UserRules};
