//! The order in which people expect names.

/// A sort key under which `node9` comes before `node10`, and case does not count.
pub(crate) fn natural_order(name: &str) -> Vec<(usize, Vec<u8>)> {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    // Of two numbers the shorter is the smaller, and any number comes before any text.
    let rank = |run: &[u8]| if run.iter().all(u8::is_ascii_digit) { run.len() } else { usize::MAX };
    runs.map(|run| (rank(run), run.to_ascii_lowercase())).collect()
}
