//! Progress bars, on standard error if that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::escape::printable;

/// A transfer gets a bar once this many of its bytes have passed.
pub(crate) const MIN_BYTES_FOR_BAR: u64 = 4 << 20;

/// A bar for a transfer in parts. It is cleared when it is dropped.
pub(crate) fn bar(name: &str, total: Option<u64>) -> ProgressBar {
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
    styled(bar, name, template)
}

/// A bar for a search through `total` events. Its prefix says how many were found.
pub(crate) fn search_bar(total: u64) -> ProgressBar {
    let template = "{msg} [{wide_bar}] {percent}% {prefix} found";
    styled(ProgressBar::new(total), "searching", template)
}

fn styled(bar: ProgressBar, name: &str, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template)
        .expect("the template is fixed")
        .progress_chars("=> ");
    bar.with_style(style)
        .with_message(printable(name).into_owned())
        .with_finish(ProgressFinish::AndClear)
}
