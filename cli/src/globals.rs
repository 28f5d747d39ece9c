//! The options that every command takes, before or after its name.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::output::Format;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Debug, Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Globals {
    /// The configuration [default: $SSS_CONF, then ~/.config/sss/sss.conf, then /etc/sss.conf]
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// How to print results
    #[arg(
        short = 'o',
        long = "output",
        global = true,
        value_enum,
        default_value_t
    )]
    pub(crate) format: Format,

    /// How long to wait for each reply [default: 30]
    #[arg(long = "timeout", global = true, value_name = "SECONDS", value_parser = parse_seconds)]
    pub(crate) given_timeout: Option<Duration>,
}

impl Globals {
    /// How long to wait for each reply.
    pub(crate) fn timeout(&self) -> Duration {
        self.given_timeout.unwrap_or(DEFAULT_TIMEOUT)
    }
}

/// Parses a positive number of seconds. It is capped, so that adding it to a time cannot overflow.
pub(crate) fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    match duration {
        Some(duration) if !duration.is_zero() => Ok(duration.min(MAX_TIMEOUT)),
        _ => Err("expected a number of seconds above zero, such as 5 or 0.5"),
    }
}
