//! The options that every daemon has.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::ensure;
use clap::{Parser, ValueEnum};

const AFTER_HELP: &str = "\
SIGHUP reloads the configuration, the secret and the certificates. SIGTERM finishes the requests in hand and exits.

SSS_LOG sets the log's level: error, warn, info (the default), debug or trace. SSS_HOST sets the host that a daemon \
started with --listen gives to others.";
const REPLICAS: &str = "Replicas on etcd";

/// The options that every daemon has.
#[derive(Clone, Debug, Parser)]
#[command(version, after_help = AFTER_HELP)]
#[non_exhaustive]
pub struct Options {
    /// The configuration [default: ~/.config/sss/sss.conf, then /etc/sss.conf]
    #[arg(long, env = "SSS_CONF", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The folder for this daemon's state [default: /var/lib/sss-cluster/NAME for root, else ~/.local/state/sss/NAME]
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

    /// Have the daemon with this process id reload, wait for the outcome, and exit
    #[arg(long, value_name = "PID")]
    pub reload: Option<u32>,

    /// Keep the state in etcd, as one of several replicas
    #[arg(long, env = "SSS_ETCD", value_name = "URL[,URL...]", value_delimiter = ',', help_heading = REPLICAS)]
    pub etcd: Vec<String>,

    /// What this cluster's keys start with
    #[arg(long, env = "SSS_ETCD_PREFIX", value_name = "PREFIX", default_value = "/sss", help_heading = REPLICAS)]
    pub etcd_prefix: String,

    /// Who compacts etcd's history, which is shared by all that use that etcd
    #[arg(long, env = "SSS_ETCD_COMPACTION", value_enum, value_name = "WHO", default_value_t, help_heading = REPLICAS)]
    #[cfg_attr(not(feature = "etcd"), allow(dead_code))]
    pub(crate) etcd_compaction: EtcdCompaction,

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

    /// How many files it may have open, if it shares the process's limit with another daemon.
    #[arg(skip)]
    pub descriptors: Option<usize>,
}

impl Options {
    pub(crate) fn state_dir_of(&self, component: &str) -> anyhow::Result<PathBuf> {
        crate::state_folder::find(self.state_dir.as_deref(), component)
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

/// Who compacts etcd's history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum EtcdCompaction {
    /// The leading replica, after each snapshot
    #[default]
    Daemon,
    /// etcd itself, which needs its --auto-compaction-retention
    Etcd,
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

/// Reads a number of bytes, such as `500MB` or `2GiB`.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(text.len()),
    );
    let scale: u64 = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kib" => 1 << 10,
        "m" | "mib" => 1 << 20,
        "g" | "gib" => 1 << 30,
        "t" | "tib" => 1 << 40,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "tb" => 1_000_000_000_000,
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

/// Reads a length of time, such as `90s`, `1h30m` or `30d`. A day has 24 hours.
pub fn parse_age(text: &str) -> Result<Duration, String> {
    let span = text.trim().parse::<jiff::Span>().ok();
    let whole_days = jiff::SpanRelativeTo::days_are_24_hours();
    let duration = span.and_then(|span| span.to_duration(whole_days).ok());
    duration
        .filter(|duration| duration.is_positive())
        .map(|duration| duration.unsigned_abs())
        .ok_or_else(|| {
            "expected a time above zero with its unit, such as 90s, 15m, 12h, 30d or 2w".into()
        })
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
    fn ages_need_a_unit_of_fixed_length() {
        for (text, seconds) in [
            ("90s", 90),
            ("1h30m", 5400),
            ("30d", 2_592_000),
            ("2 weeks", 1_209_600),
        ] {
            assert_eq!(parse_age(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["", "30", "0s", "-1h", "1mo", "1y", "soon"] {
            assert!(parse_age(text).is_err(), "{text}");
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
