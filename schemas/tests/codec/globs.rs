//! Globs and host ranges, against a matcher that expands and backtracks.

use proptest::prelude::*;
use sss_schemas::limits;
use sss_schemas::pattern::{Glob, HostList, Subject, alternatives, has_host_range};

use crate::support::seeded;

/// A part of a glob: how it is written, and the texts that it stands for.
#[derive(Clone, Debug)]
enum Part {
    Star,
    AnyChar,
    OneOf(String, Vec<String>),
}

impl Part {
    fn written(&self) -> &str {
        match self {
            Self::Star => "*",
            Self::AnyChar => "?",
            Self::OneOf(written, _) => written,
        }
    }
}

fn literal() -> impl Strategy<Value = Part> {
    "[ab01é-]|\\[x\\]".prop_map(|text| Part::OneOf(text.clone(), vec![text]))
}

fn range() -> impl Strategy<Value = Part> {
    let span =
        (prop_oneof![0..12u32, 95..105u32], 0..12u32, 1..4usize).prop_map(|(low, more, width)| {
            let names: Vec<String> = (low..=low + more)
                .map(|number| format!("{number:0width$}"))
                .collect();
            (
                if more == 0 {
                    names[0].clone()
                } else {
                    format!("{}-{}", names[0], names[more as usize])
                },
                names,
            )
        });
    prop::collection::vec(span, 1..4).prop_map(|spans| {
        let (written, names): (Vec<_>, Vec<_>) = spans.into_iter().unzip();
        Part::OneOf(format!("[{}]", written.join(",")), names.concat())
    })
}

fn parts() -> impl Strategy<Value = Vec<Part>> {
    prop::collection::vec(
        prop_oneof![2 => Just(Part::Star), 1 => Just(Part::AnyChar), 3 => literal(), 2 => range()],
        0..8,
    )
}

/// A glob, and a text that matches it or nearly does.
pub(crate) fn glob_and_text() -> impl Strategy<Value = (String, String)> {
    parts_and_text().prop_map(|(parts, text)| (parts.iter().map(Part::written).collect(), text))
}

fn parts_and_text() -> impl Strategy<Value = (Vec<Part>, String)> {
    let choices = prop::collection::vec((any::<prop::sample::Index>(), "[ab019é]{0,6}", 0..10), 8);
    (parts(), choices).prop_map(|(parts, choices)| {
        let text = parts
            .iter()
            .zip(choices)
            .map(|(part, (pick, noise, slip))| match part {
                Part::AnyChar if slip > 0 => pick.get(&["a", "0", "é"]).to_string(),
                Part::OneOf(_, texts) if slip > 0 => pick.get(texts).clone(),
                _ => noise,
            });
        let text = text.collect();
        (parts, text)
    })
}

fn naive_match(parts: &[Part], text: &str) -> bool {
    let Some((first, rest)) = parts.split_first() else {
        return text.is_empty();
    };
    match first {
        Part::Star => (0..=text.len())
            .filter_map(|at| text.get(at..))
            .any(|text| naive_match(rest, text)),
        Part::AnyChar => text
            .chars()
            .next()
            .is_some_and(|c| naive_match(rest, &text[c.len_utf8()..])),
        Part::OneOf(_, texts) => texts
            .iter()
            .filter_map(|start| text.strip_prefix(start))
            .any(|text| naive_match(rest, text)),
    }
}

fn matches(glob: &str, text: &str) -> bool {
    Glob::parse(glob)
        .unwrap()
        .map_or(glob == text, |glob| glob.matches(text))
}

fn expand(list: &str, max_bytes: usize) -> Option<Vec<String>> {
    HostList::parse(list).ok()?.expand(max_bytes).ok()
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn a_glob_matches_what_the_naive_matcher_does((parts, text) in parts_and_text()) {
        let glob: String = parts.iter().map(Part::written).collect();
        prop_assert_eq!(matches(&glob, &text), naive_match(&parts, &text), "{}", glob);
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_range_matches_exactly_the_names_that_it_expands_to(range in range()) {
        let Part::OneOf(written, names) = range else { unreachable!() };
        prop_assert_eq!(&expand(&written, 1 << 20).unwrap(), &names);
        prop_assert_eq!(expand(&written, names.concat().len()), None);

        let glob = Glob::parse(&written).unwrap().unwrap();
        for name in (0..120).flat_map(|number| (1..5).map(move |width| format!("{number:0width$}"))) {
            prop_assert_eq!(glob.matches(&name), names.contains(&name), "{}", name);
        }
    }

    #[test]
    fn a_typed_filter_matches_each_name_it_expands_to(
        text in "([\\[\\]0-9,é-]|\\[[0-9]{1,2}-[0-9]{1,3}\\]){0,8}",
    ) {
        for name in expand(&text, 5000).unwrap_or_default() {
            let readings = alternatives(&text, Subject::Host).unwrap();
            prop_assert!(readings.iter().any(|one| matches(&one.to_glob(), &name)), "{}", name);
        }
    }
}

#[test]
fn several_ranges_expand_in_the_order_written() {
    assert_eq!(
        expand("r[2,1]n[09-10].x", 100).unwrap(),
        ["r2n09.x", "r2n10.x", "r1n09.x", "r1n10.x"]
    );
}

#[test]
fn brackets_that_form_no_range_are_plain_text() {
    for text in [
        "[ERROR]",
        "[]",
        "[1-]",
        "[-1]",
        "[1,]",
        "[9-1]",
        "[1-2-3]",
        "[1-010]",
        "[001-5]",
        "[1",
        "[1-9999999999999999999]",
    ] {
        assert!(!has_host_range(text), "{text}");
        assert_eq!(Glob::parse(text), Ok(None));
    }
}

#[test]
fn a_huge_range_is_matched_without_being_expanded() {
    let glob = "n[0-999999999999999999]".repeat(limits::GLOB_RANGES);
    assert!(matches(
        &glob,
        &"n123456789012345678".repeat(limits::GLOB_RANGES)
    ));
    assert!(!matches(&glob, &"n0123".repeat(limits::GLOB_RANGES)));
    assert_eq!(expand(&glob, usize::MAX / 2), None);
}

#[test]
fn globs_that_make_a_backtracking_matcher_explode_finish_on_the_longest_values() {
    let size = limits::FIELD_BYTES;
    let ranges = "[1-999999999999999999]".repeat(limits::GLOB_RANGES);
    for (glob, fits) in [
        ("*1".repeat(size / 2 - 1) + "*x", true),
        ("*1?".repeat(size / 3 - 1) + "*x", true),
        (format!("*{}x*", "1".repeat(size / 2)), true),
        (format!("*{}x*", "1?".repeat(127)), true),
        (format!("*{}x", "?".repeat(size - 2)), true),
        (format!("*{ranges}x"), true),
        (format!("*{}x*", &ranges[..4 * 22]), true),
        (format!("{ranges}x"), false),
        ("[".repeat(size - 1) + "*", false),
    ] {
        assert!(!matches(&glob, &"1".repeat(size)));
        assert_eq!(
            matches(&glob, &("1".repeat(size - 1) + "x")),
            fits,
            "{glob:.60}"
        );
    }
}
