//! The progress bar, on standard error if that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output::printable;

/// A transfer gets a bar once this much of it has passed.
pub(super) const LARGE_BYTES: u64 = 4 << 20;

/// A bar for a transfer in parts. It is cleared when it is dropped.
pub(super) fn bar(name: &str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total),
            "{msg:20!} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec} {eta}",
        ),
        None => (
            ProgressBar::no_length(),
            "{msg:20!} {bytes} {bytes_per_sec}",
        ),
    };
    let style = ProgressStyle::with_template(template)
        .expect("the template is fixed")
        .progress_chars("=> ");
    bar.with_style(style)
        .with_message(printable(name).into_owned())
        .with_finish(ProgressFinish::AndClear)
}
