//! Globs and host ranges: a glob, a line feed, and a text. Matching must agree with expansion and with the index.
#![no_main]

use sss_schemas::pattern::{Pattern, PatternIndex, expand_hosts};
use sss_schemas::{Event, EventField, Syntax};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((glob, text)) = str::from_utf8(input)
        .ok()
        .and_then(|input| input.split_once('\n'))
    else {
        return;
    };
    let Ok(pattern) = Pattern::new([(EventField::Data, glob)], Syntax::Glob) else {
        return;
    };
    let mut index = PatternIndex::default();
    index.insert(&pattern, 7);
    let matches = |text: &str| {
        let (event, mut candidates) = (Event::new("c", "m", text), Vec::new());
        index.candidates(&event, &mut candidates);
        pattern
            .matches(&event)
            .then(|| assert_eq!(candidates, [7]))
            .is_some()
    };

    let found = matches(text);
    if let Some(expanded) = expand_hosts(glob, 40) {
        assert!(expanded.iter().all(|name| matches(name)));
        assert_eq!(
            found,
            expanded.iter().any(|name| matches_by_table(name, text))
        );
    }
    index.remove(&pattern, 7);
    assert!(index.is_empty());
});

/// The textbook method, for a glob with no range.
fn matches_by_table(glob: &str, text: &str) -> bool {
    let text: Vec<char> = text.chars().collect();
    let mut reached: Vec<bool> = (0..=text.len()).map(|end| end == 0).collect();
    for c in glob.chars() {
        if c == '*' {
            (1..reached.len()).for_each(|end| reached[end] |= reached[end - 1]);
        } else {
            (1..reached.len()).rev().for_each(|end| {
                reached[end] = reached[end - 1] && (c == '?' || c == text[end - 1])
            });
            reached[0] = false;
        }
    }
    reached[text.len()]
}
