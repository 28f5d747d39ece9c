//! The index of patterns, against trying every pattern.

use std::collections::BTreeMap;

use proptest::prelude::*;
use sss_schemas::pattern::{Pattern, PatternIndex};
use sss_schemas::{Event, EventField, Subscription, Syntax};

use crate::globs::glob_and_text;
use crate::support::seeded;

/// A pattern, and an event that matches it or nearly does.
fn pattern_and_event() -> impl Strategy<Value = (Pattern<EventField>, Event)> {
    // Fixed text around a glob, of lengths on both sides of what the index looks at.
    let affix = || {
        prop::sample::select(&[0, 0, 0, 1, 63, 64, 65, 300][..])
            .prop_map(|length| "n".repeat(length))
    };
    let glob = (affix(), glob_and_text(), affix()).prop_map(|(start, (glob, text), end)| {
        (format!("{start}{glob}{end}"), format!("{start}{text}{end}"))
    });
    let field = prop_oneof![glob, ("[ab*]?", "[ab*]?"), ("\\*", "[ab]")];
    let syntax =
        prop::sample::select(&[Syntax::Glob, Syntax::Glob, Syntax::Plain, Syntax::Exact][..]);
    (prop::array::uniform3(field), syntax).prop_map(|(fields, syntax)| {
        let values = Subscription::MATCHED
            .into_iter()
            .zip(fields.iter().map(|(value, _)| value.as_str()));
        (
            Pattern::new(values, syntax).unwrap(),
            Event::new(&fields[0].1, &fields[1].1, &fields[2].1),
        )
    })
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn the_index_misses_no_match_as_patterns_come_and_go(
        cases in prop::collection::vec(pattern_and_event(), 10), toggles in prop::collection::vec(0..20u32, 1..40),
    ) {
        let mut index = PatternIndex::default();
        let mut held = BTreeMap::new();
        let mut found = Vec::new();
        for id in toggles {
            // Each pattern has two ids, so that keys are shared.
            let pattern = &cases[id as usize % cases.len()].0;
            if held.remove(&id).is_some() {
                index.remove(pattern, id);
            } else {
                index.insert(pattern, id);
                held.insert(id, pattern);
            }
            for (_, event) in &cases {
                index.candidates(event, &mut found);
                prop_assert!(found.is_sorted_by(|a, b| a < b) && found.iter().all(|id| held.contains_key(id)));
                prop_assert!(held.iter().all(|(id, pattern)| !pattern.matches(event) || found.contains(id)));
            }
        }
        for (id, pattern) in held {
            index.remove(pattern, id);
        }
        prop_assert!(index.is_empty());
    }
}

#[test]
fn among_thousands_of_patterns_an_event_meets_only_a_few() {
    let kinds: [fn(u32) -> String; 4] = [
        |n| format!("node{:05}.r{n}", n * 10),
        |n| format!("node{n:04}*"),
        |n| format!("*.r{n}"),
        |n| format!("node[{:05}-{:05}]*", n * 10, n * 10 + 9),
    ];
    for kind in kinds {
        let mut index = PatternIndex::default();
        for n in 0..5000 {
            let pattern = Pattern::new([(EventField::Data, &*kind(n))], Syntax::Glob).unwrap();
            index.insert(&pattern, n);
        }
        let mut found = Vec::new();
        index.candidates(&Event::new("c", "m", "node12340.r1234"), &mut found);
        assert!(found.contains(&1234) && found.len() <= 3, "{found:?}");
    }
}

#[test]
fn globs_that_share_a_start_or_have_none_are_told_apart_by_the_rest() {
    let kinds: [fn(u32) -> String; 7] = [
        |n| format!("*.r{n}-*"),
        |n| format!("node*.r{n}-*"),
        |n| format!("node*.r{n}-gpu"),
        |n| format!("n?de12340.r{n}-*"),
        |n| format!("*e[{:05}-{:05}].*", n * 10, n * 10 + 9),
        |n| format!("node[00000-99999].r[{n}]-gpu"),
        |n| format!("*node12340.r{n}-gpu*"),
    ];
    for kind in kinds {
        let mut index = PatternIndex::default();
        for n in 0..5000 {
            let pattern = Pattern::new([(EventField::Data, &*kind(n))], Syntax::Glob).unwrap();
            index.insert(&pattern, n);
        }
        let mut found = Vec::new();
        index.candidates(&Event::new("c", "m", "node12340.r1234-gpu"), &mut found);
        assert!(
            found.contains(&1234) && found.len() <= 100,
            "{}: {found:?}",
            kind(0)
        );
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    /// Copies fill each key of a pattern in turn, so that every way to file it is used.
    #[test]
    fn every_filing_of_a_pattern_finds_its_matches((pattern, event) in pattern_and_event()) {
        let mut index = PatternIndex::default();
        let ids: Vec<u32> = (0..150).collect();
        for id in &ids {
            index.insert(&pattern, *id);
        }
        let mut found = Vec::new();
        index.candidates(&event, &mut found);
        prop_assert!(!pattern.matches(&event) || found == ids);
        for id in ids {
            index.remove(&pattern, id);
        }
        prop_assert!(index.is_empty());
    }
}
