//! Telling systemd's journal the level of each log line.

use std::io;
use std::sync::LazyLock;

use tracing::Level;

/// Whether standard error leads to systemd's journal. Children inherit `JOURNAL_STREAM` without the
/// stream, so the variable names the stream's device and inode.
static IS_JOURNALD: LazyLock<bool> = LazyLock::new(|| {
    let own =
        rustix::fs::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
});

/// Ends each line of `text`, and starts it with its syslog priority if systemd reads the log.
pub(super) fn format_lines(level: Level, text: &str) -> String {
    let priority = match level {
        _ if !*IS_JOURNALD => "",
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    };
    text.lines()
        .flat_map(|line| [priority, line, "\n"])
        .collect()
}
