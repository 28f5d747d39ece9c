//! The command line.

use std::path::PathBuf;

use clap::Parser;
use hickory_proto::rr::Name;
use sss_daemon::Address;

const DEFAULT_ZONE: &str = "sss";
const AFTER_HELP: &str = "\
Give at least one of --http, --https and --dns. `sss-ctl token` makes tokens, and /v1/openapi.json describes the routes.

Changes to the tokens and the certificate count by themselves. SIGHUP also reloads the configuration. \
SIGTERM finishes the requests in hand and exits.";

/// Serves the SSS service directory and event manager as JSON over HTTP, and as DNS
#[derive(Clone, Debug, Default, Parser)]
#[command(name = "sss-gateway", version, after_help = AFTER_HELP, max_term_width = 120)]
pub struct Options {
    /// The configuration [default: ~/.config/sss/sss.conf, then /etc/sss.conf]
    #[arg(long, env = "SSS_CONF", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Serve plain HTTP here
    #[arg(long, env = "SSS_HTTP", value_name = "HOST:PORT")]
    pub http: Option<Address>,

    /// Serve HTTPS here
    #[arg(long, env = "SSS_HTTPS", value_name = "HOST:PORT", requires_all = ["cert_file", "key_file"])]
    pub https: Option<Address>,

    /// The certificate for --https, and any of its chain, in PEM form
    #[arg(long, env = "SSS_CERT_FILE", value_name = "FILE", requires = "https")]
    pub cert_file: Option<PathBuf>,

    /// Its key
    #[arg(long, env = "SSS_KEY_FILE", value_name = "FILE", requires = "https")]
    pub key_file: Option<PathBuf>,

    /// The file that `sss-ctl token` writes [default: sss.tokens, beside the configuration]
    #[arg(long, env = "SSS_TOKENS", value_name = "FILE")]
    pub tokens: Option<PathBuf>,

    /// Serve DNS here, over UDP and TCP, with no login
    #[arg(long, env = "SSS_DNS", value_name = "HOST:PORT")]
    pub dns: Option<Address>,

    /// The domain under which components have their names [default: sss]
    #[arg(long, env = "SSS_ZONE", value_parser = parse_zone)]
    pub zone: Option<Name>,

    /// Serve health checks and metrics here, with no login
    #[arg(long, env = "SSS_ADMIN", value_name = "HOST:PORT")]
    pub admin: Option<Address>,

    /// Have the gateway with this process id reload, wait for the outcome, and exit
    #[arg(long, value_name = "PID")]
    pub reload: Option<u32>,

    /// Whether it also accepts a token that may do everything, and lasts while it runs.
    #[arg(skip)]
    pub has_temporary_token: bool,

    /// Its share of the open files, if it shares its process.
    #[arg(skip)]
    pub descriptors: Option<usize>,
}

impl Options {
    pub(crate) fn origin(&self) -> anyhow::Result<Name> {
        match &self.zone {
            Some(zone) => Ok(zone.clone()),
            None => parse_zone(DEFAULT_ZONE).map_err(anyhow::Error::msg),
        }
    }
}

fn parse_zone(text: &str) -> Result<Name, String> {
    let text = text.strip_suffix('.').unwrap_or(text);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
    Name::from_labels(text.split('.').map(str::as_bytes))
        .ok()
        .filter(|_| text.chars().all(is_plain))
        .map(|name| name.to_lowercase())
        .ok_or_else(|| "expected a domain, such as sss or services.example.org".into())
}
