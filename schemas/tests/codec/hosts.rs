//! Folding names into ranges.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sss_schemas::pattern::{expand_hosts, fold_hosts};

#[test]
fn each_padding_keeps_its_own_brackets() {
    for (names, folded) in [
        ("", ""),
        ("n1 n1", "n1"),
        ("n8 n9 n10 n12", "n[8-10,12]"),
        ("n099 n100 n1000", "n1000,n[099-100]"),
        ("n0 n1 n00 n01 n001", "n[0-1],n[00-01],n001"),
        ("r1n1-ib r1n2-ib r2n1-ib r1n3", "r1n3,r1n[1-2]-ib,r2n1-ib"),
        ("10.0.0.1 10.0.0.2", "10.0.0.[1-2]"),
        (
            "n12345678901234567890 n12345678901234567891",
            "n12345678901234567890,n12345678901234567891",
        ),
    ] {
        assert_eq!(fold_hosts(names.split_whitespace()), folded);
    }
}

#[test]
fn a_folded_list_expands_to_the_same_names() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..500 {
        let name = |_| {
            let (before, after) = (
                ["n", "r01n", "a-"].choose(&mut random).unwrap(),
                ["", "-ib"].choose(&mut random).unwrap(),
            );
            let width = random.random_range(0..4);
            format!(
                "{before}{:0width$}{after}",
                random.random_range(0..13) + 90 * random.random_range(0..2)
            )
        };
        let names: BTreeSet<String> = (0..60).map(name).collect();
        let (folded, mut depth) = (fold_hosts(names.iter().map(String::as_str)), 0);
        let terms = folded.split(|c| {
            depth += i32::from(c == '[') - i32::from(c == ']');
            c == ',' && depth == 0
        });
        let mut expanded: Vec<String> = terms
            .flat_map(|term| expand_hosts(term, 1000).unwrap())
            .collect();
        expanded.sort();
        assert_eq!(expanded, Vec::from_iter(names));
    }
}
