//! Globs and host ranges: a glob, a line feed, and a text. Matching must agree with expansion and
//! with the index.
#![no_main]

use sss_schemas::pattern::{
    HostList, Pattern, PatternIndex, Subject, alternatives, has_host_range,
};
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
        let event = Event::new("c", "m", text);
        let mut candidates = Vec::new();
        index.candidates(&event, &mut candidates);
        let is_match = pattern.matches(&event);
        if is_match {
            assert_eq!(candidates, [7]);
        }
        is_match
    };

    let found = matches(text);
    let _ = alternatives(glob, Subject::Text);
    if let Some(expanded) = expand(glob) {
        assert!(expanded.iter().all(|name| matches(name)));
        assert_eq!(
            found,
            expanded.iter().any(|name| matches_by_table(name, text))
        );
    }
    index.remove(&pattern, 7);
    assert!(index.is_empty());
});

/// The globs without ranges that `glob` stands for, if they are few.
fn expand(glob: &str) -> Option<Vec<String>> {
    let Some(open) = glob.find('[') else {
        return Some(vec![glob.into()]);
    };
    let close = glob[open..].find(']').map(|length| open + length + 1);
    let range = close.map(|close| &glob[open..close]);
    let is_range = |range: &&str| !range[1..].contains('[') && has_host_range(range);
    let (middles, end) = match range.filter(is_range) {
        Some(range) => (
            HostList::parse(range).unwrap().expand(200).ok()?,
            open + range.len(),
        ),
        None => (vec!["[".into()], open + 1),
    };
    let endings = expand(&glob[end..]).filter(|endings| endings.len() * middles.len() <= 40)?;
    let start = &glob[..open];
    let joined = middles.iter().flat_map(|middle| {
        endings
            .iter()
            .map(move |ending| format!("{start}{middle}{ending}"))
    });
    Some(joined.collect())
}

/// The textbook method, for a glob with no range.
fn matches_by_table(glob: &str, text: &str) -> bool {
    let text: Vec<char> = text.chars().collect();
    let mut reached: Vec<bool> = (0..=text.len()).map(|end| end == 0).collect();
    for c in glob.chars() {
        if c == '*' {
            for end in 1..reached.len() {
                reached[end] |= reached[end - 1];
            }
        } else {
            for end in (1..reached.len()).rev() {
                reached[end] = reached[end - 1] && (c == '?' || c == text[end - 1]);
            }
            reached[0] = false;
        }
    }
    reached[text.len()]
}
