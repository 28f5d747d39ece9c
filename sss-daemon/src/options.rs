//! The command line of both daemons.

use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context as _, ensure};
use clap::{Parser, ValueEnum};

const AFTER_HELP: &str = "\
SIGHUP reloads the configuration, the secret and the certificates. SIGTERM finishes the requests in hand and exits.

SSS_LOG sets the log's level: error, warn, info (the default), debug or trace.";
const REPLICAS: &str = "Replicas on etcd";
const EVENT_MANAGER_ONLY: &str = "Event manager only";

/// The options of both daemons.
#[derive(Clone, Debug, Parser)]
#[command(version, after_help = AFTER_HELP)]
#[non_exhaustive]
pub struct Options {
    /// The configuration [default: ~/.config/sss/sss.conf, then /etc/sss.conf]
    #[arg(long, env = "SSS_CONF", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The folder for this daemon's state [default: /var/lib/sss/NAME for root, else ~/.local/state/sss/NAME]
    #[arg(long, env = "SSS_STATE_DIR", value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// What an acknowledgement means
    #[arg(long, env = "SSS_DURABILITY", value_enum, default_value_t)]
    pub durability: Durability,

    /// Where to listen; may be repeated [default: this daemon's locations on this machine in the configuration]
    #[arg(
        long,
        env = "SSS_LISTEN",
        value_name = "WIRE://HOST:PORT",
        value_delimiter = ','
    )]
    pub listen: Vec<Listen>,

    /// What anyone may do on basic, memfrob, http and sssrmap; needed to listen on those wires
    #[arg(
        long,
        env = "SSS_ALLOW_UNAUTHENTICATED",
        value_enum,
        value_name = "ACCESS"
    )]
    pub allow_unauthenticated: Option<Access>,

    /// Serve the status page, health checks and metrics here, read-only and with no login
    #[arg(long, env = "SSS_ADMIN", value_name = "HOST:PORT")]
    pub admin: Option<Address>,

    /// The most events to cache
    #[arg(long, env = "SSS_CACHE_EVENTS", value_name = "N", default_value = "1000000", help_heading = EVENT_MANAGER_ONLY)]
    pub cache_events: NonZeroUsize,

    /// The most bytes of events to cache, such as 500MB or 2GiB
    #[arg(long, env = "SSS_CACHE_BYTES", value_name = "SIZE", default_value = "256MiB", value_parser = parse_size,
        help_heading = EVENT_MANAGER_ONLY)]
    pub cache_bytes: usize,

    /// Drop a subscriber that has been absent or failing for this long
    #[arg(long, env = "SSS_SUBSCRIBER_TIMEOUT", value_name = "SECONDS", default_value = "600",
        help_heading = EVENT_MANAGER_ONLY)]
    pub subscriber_timeout: NonZeroU32,

    /// Keep the state in etcd, as one of several replicas
    #[arg(long, env = "SSS_ETCD", value_name = "URL[,URL...]", value_delimiter = ',', help_heading = REPLICAS)]
    pub etcd: Vec<String>,

    /// What this cluster's keys start with
    #[arg(long, env = "SSS_ETCD_PREFIX", value_name = "PREFIX", default_value = "/sss", help_heading = REPLICAS)]
    pub etcd_prefix: String,

    /// The authority of etcd's certificates, in PEM [default: the system's]
    #[arg(long, env = "SSS_ETCD_CA_FILE", value_name = "FILE", requires = "etcd", help_heading = REPLICAS)]
    pub etcd_ca_file: Option<PathBuf>,

    /// The certificate to show to etcd, in PEM
    #[arg(long, env = "SSS_ETCD_CERT_FILE", value_name = "FILE", requires_all = ["etcd", "etcd_key_file"], help_heading = REPLICAS)]
    pub etcd_cert_file: Option<PathBuf>,

    /// Its key, in PEM
    #[arg(long, env = "SSS_ETCD_KEY_FILE", value_name = "FILE", requires = "etcd_cert_file", help_heading = REPLICAS)]
    pub etcd_key_file: Option<PathBuf>,

    /// Copy the whole state between the state folder and etcd, and exit. No daemon may be using either
    #[arg(long, value_enum, value_name = "DIRECTION", requires = "etcd", help_heading = REPLICAS)]
    pub copy_state: Option<Direction>,
}

impl Options {
    pub(crate) fn state_dir_of(&self, component: &str) -> anyhow::Result<PathBuf> {
        if let Some(folder) = &self.state_dir {
            return Ok(folder.clone());
        }
        let root = if rustix::process::geteuid().is_root() {
            Some("/var/lib/sss".into())
        } else {
            default_state_root()
        };
        Ok(root
            .context("there is no home folder to keep the state in; use --state-dir")?
            .join(component))
    }

    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let advice = "use the packages, or build with `--features etcd`, which needs protoc";
        ensure!(
            self.etcd.is_empty() || cfg!(feature = "etcd"),
            "--etcd is given, but this build has no support for etcd; {advice}"
        );
        ensure!(
            self.etcd.is_empty() || self.durability == Durability::Sync,
            "--durability memory stores nothing, so it cannot go with --etcd"
        );
        Ok(())
    }
}

/// Which way to copy the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Direction {
    /// From the state folder to an unused prefix
    ToEtcd,
    /// From etcd to a state folder that has none
    FromEtcd,
}

/// What an acknowledgement means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Durability {
    /// A change is on disk before it is acknowledged or seen
    #[default]
    Sync,
    /// Nothing is read or stored
    Memory,
}

/// What clients may do on a wire that does not authenticate them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Access {
    /// Look, but change nothing
    Read,
    /// Everything
    Write,
}

/// A host and a port to listen on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// A name or an address, without brackets.
    pub host: String,
    /// The port, or 0 for a free one.
    pub port: u16,
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = text
            .rsplit_once(':')
            .filter(|(host, _)| !host.is_empty())
            .ok_or("expected HOST:PORT")?;
        let port = port
            .parse()
            .map_err(|_| format!("the port must be a number up to 65535, not {port:?}"))?;
        Ok(Self {
            host: host
                .trim_start_matches('[')
                .trim_end_matches(']')
                .to_lowercase(),
            port,
        })
    }
}

/// A wire and an address to listen on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    /// The wire's name.
    pub wire: String,
    /// Where.
    pub address: Address,
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (wire, address) = text
            .split_once("://")
            .ok_or("expected WIRE://HOST:PORT, as in challenge://head1:7000")?;
        Ok(Self {
            wire: wire.into(),
            address: address.parse()?,
        })
    }
}

impl From<&sss_wire::Location> for Listen {
    fn from(location: &sss_wire::Location) -> Self {
        Self {
            wire: location.protocol().into(),
            address: Address {
                host: location.host().into(),
                port: location.port(),
            },
        }
    }
}

/// This user's folder for state: `$XDG_STATE_HOME/sss`, by default under `~/.local/state`.
pub fn default_state_root() -> Option<PathBuf> {
    let folder = std::env::var_os("XDG_STATE_HOME")
        .map(PathBuf::from)
        .filter(|folder| folder.is_absolute());
    Some(
        folder
            .or_else(|| Some(std::env::home_dir()?.join(".local/state")))?
            .join("sss"),
    )
}

fn parse_size(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(text.len()),
    );
    let scale: u64 = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kib" => 1 << 10,
        "m" | "mib" => 1 << 20,
        "g" | "gib" => 1 << 30,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        _ => 0,
    };
    let bytes = number
        .parse::<f64>()
        .map_or(0, |number| (number * scale as f64) as usize);
    if bytes > 0 {
        Ok(bytes)
    } else {
        Err("expected a size above zero, such as 65536, 500MB or 2GiB".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, bytes) in [
            ("7", 7),
            ("1K", 1024),
            ("1.5 MiB", 3 << 19),
            ("2gb", 2_000_000_000),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "0", "-1", "MiB", "1 parsec", "1.2.3"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_ipv6_address_works_with_and_without_brackets() {
        let expected = Listen {
            wire: "ssl".into(),
            address: Address {
                host: "::1".into(),
                port: 7000,
            },
        };
        assert_eq!("ssl://[::1]:7000".parse(), Ok(expected.clone()));
        assert_eq!("ssl://::1:7000".parse(), Ok(expected));
    }
}
