//! Host lists: folding names into them, and reading them.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sss_schemas::pattern::{HostList, Subject, alternatives, combinations, fold_hosts};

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
            let before = ["n", "r01n", "a-"].choose(&mut random).unwrap();
            let after = ["", "-ib"].choose(&mut random).unwrap();
            let width = random.random_range(0..4);
            format!(
                "{before}{:0width$}{after}",
                random.random_range(0..13) + 90 * random.random_range(0..2)
            )
        };
        let names: BTreeSet<String> = (0..60).map(name).collect();
        let folded = fold_hosts(names.iter().map(String::as_str));
        let mut expanded = expand(&folded).unwrap();
        expanded.sort();
        assert_eq!(expanded, Vec::from_iter(names));
    }
}

fn expand(list: &str) -> Result<Vec<String>, String> {
    let hosts = HostList::parse(list).and_then(|list| list.expand(1 << 20));
    hosts.map_err(|refusal| refusal.message().into())
}

#[test]
fn the_spellings_of_both_tools_are_understood() {
    for (list, hosts) in [
        ("", ""),
        ("a1, a2\n,,b", "a1 a2 b"),
        ("n[1-2, 7] g1", "n1 n2 n7 g1"),
        ("n[1-5/2]", "n1 n3 n5"),
        ("n[00-2]", "n00 n01 n02"),
        ("n[1-3]!n2,n2", "n1 n3 n2"),
        ("n[1-3] & n[2-9]", "n2 n3"),
        ("n[1-2]^n[2-3]", "n1 n3"),
        ("::1,[::2]", "::1 [::2]"),
    ] {
        assert_eq!(expand(list).unwrap().join(" "), hosts, "{list}");
    }
}

#[test]
fn anything_else_is_refused_with_its_cause() {
    for (list, cause) in [
        ("n[1-3", "not closed"),
        ("n1-3]", "closes nothing"),
        ("n[a-c]", r#""a-c" in brackets"#),
        ("n[1,]", "in brackets"),
        ("n[+1]", "in brackets"),
        ("n[3-1]", "backwards"),
        ("n[1-3/0]", "step"),
        ("n[5/2]", "step"),
        ("!n1", "both sides"),
        ("n1!,n2", "both sides"),
        ("@compute", "node group"),
        ("n*", "wildcard"),
        ("n[1-999999]", "too many"),
    ] {
        let refusal = expand(list).unwrap_err();
        assert!(refusal.contains(cause), "{list}: {refusal}");
    }
}

#[test]
fn a_filter_means_its_own_text_and_its_hosts_but_a_sentence_is_no_list() {
    let meanings = |value| {
        let all = combinations(&[alternatives(value, Subject::Text).unwrap()]).unwrap();
        let shown = all
            .iter()
            .map(|one| format!("{} {}", one.syntax.name(), one.values[0]));
        shown.collect::<Vec<_>>()
    };
    assert_eq!(meanings("a,b*"), ["glob a,b*", "plain a", "glob b*"]);
    assert_eq!(meanings("n[1-2]"), ["glob n[1-2]", "plain n[1-2]"]);
    assert_eq!(meanings("a\nb"), ["plain a\nb", "plain a", "plain b"]);
    assert_eq!(
        meanings("n[1-2],a"),
        ["glob n[1-2],a", "plain n[1-2],a", "glob n[1-2]", "plain a"]
    );
    assert_eq!(meanings("n1 n2"), ["plain n1 n2", "plain n1", "plain n2"]);
    assert_eq!(meanings("n[1-5/2]"), ["plain n[1-5/2]", "glob n[1,3,5]"]);
    for text in ["eth0 down", "job 17", "[ERROR]", "a=1,b=2", "*, *"] {
        assert_eq!(meanings(text).len(), 1, "{text}");
    }
}
