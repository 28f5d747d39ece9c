//! Reads `sss.conf`, which holds the static locations, the settings of wires and the access rules
//! for certificates. It also reads the files that `sss.conf` names: the shared secret, and the
//! rules for users. Only what `sss-wire` re-exports is promised API.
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
//!
//! # Modules
//!
//! | Module | Job |
//! |---|---|
//! | `config` | [`Config`]. Start here. |
//! | `parse` | The format of `sss.conf`. |
//! | `wire_options` | The settings that each built-in wire takes. |
//! | `access` | [`Rights`], and the `<access>` rules that grant them. |
//! | `users` | [`UserRules`]: the rules and quotas for users of the `munge` wire. |
//! | `secret` | [`Secret`], the cluster's shared secret. |
//! | `files`, `document`, `error` | Finding and reading files, walking their XML, and reporting mistakes. |
//!
//! `schemas/xsd/sss-conf.xsd` describes the same format for other tools, so change it too.

mod access;
mod config;
mod document;
mod error;
mod files;
mod parse;
mod secret;
mod users;
mod wire_options;

pub use access::{Act, Rights};
pub use config::{Config, TlsFiles};
pub use error::ConfigError;
pub use files::user_config_path;
pub use secret::Secret;
pub use users::{Quota, User, UserRules};
