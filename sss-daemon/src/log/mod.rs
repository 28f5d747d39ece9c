//! The log on standard error, which never holds the program up.

mod priority;
mod queue;

use std::io::{self, IsTerminal, Write};

use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use self::priority::format_lines;
pub(crate) use self::queue::dropped_lines;
pub use self::queue::flush;
pub use sss_net::warn_throttled;

/// Logs at the level in `SSS_LOG`, or else at `default`. Call [`flush`] before the process ends.
pub fn init(default: LevelFilter) {
    let wanted = std::env::var("SSS_LOG")
        .ok()
        .filter(|level| !level.is_empty());
    let level = wanted.as_deref().map_or(Ok(default), str::parse);
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    tracing_subscriber::fmt()
        .with_writer(Log)
        .with_ansi(colour)
        .with_target(false)
        .log_internal_errors(false)
        .with_max_level(*level.as_ref().unwrap_or(&default))
        .init();
    // The usual hook writes to standard error itself, and would wait for its reader.
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("unnamed");
        let trace = std::backtrace::Backtrace::capture();
        write(
            Level::ERROR,
            &format!("thread '{name}' {panic}\nbacktrace: {trace}"),
        );
    }));
    if level.is_err() {
        tracing::warn!("SSS_LOG is {wanted:?}, but takes error, warn, info, debug or trace");
    }
}

/// Writes `text` as it is, whatever the log's level.
pub fn write(level: Level, text: &str) {
    queue::push(format_lines(level, text));
}

struct Log;

/// `tracing` writes each event in one call.
struct EventWriter(Level);

impl MakeWriter<'_> for Log {
    type Writer = EventWriter;

    fn make_writer(&self) -> EventWriter {
        EventWriter(Level::INFO)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> EventWriter {
        EventWriter(*event.level())
    }
}

impl Write for EventWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        write(self.0, &String::from_utf8_lossy(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
