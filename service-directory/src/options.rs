//! The directory's own command-line options.

use clap::Args;

/// Both daemons take the same options, and this one ignores those of the event manager.
#[derive(Debug, Args)]
#[command(about = None, long_about = None)]
pub struct IgnoredOptions {
    #[arg(long, hide = true)]
    cache_events: Option<String>,
    #[arg(long, hide = true)]
    cache_bytes: Option<String>,
    #[arg(long, hide = true)]
    latest_bytes: Option<String>,
    #[arg(long, hide = true)]
    history: Option<String>,
    #[arg(long, hide = true)]
    history_bytes: Option<String>,
    #[arg(long, hide = true)]
    subscriber_timeout: Option<String>,
}
