//! The rules for users.

use std::path::Path;

use sss_conf::{Act, ConfigError, User, UserRules};

fn rules(body: &str) -> Result<UserRules, ConfigError> {
    let text = format!("<rules>\n{body}</rules>");
    UserRules::parse(text.as_bytes(), Path::new("users.xml"))
}

fn user(name: &str) -> User {
    User::new(1000, Some(name), false)
}

#[test]
fn the_first_rule_with_the_name_or_the_number_counts_and_case_matters() {
    let rules = rules(
        "<access user='Ada 7' publish='first'/> <access user='*0 a*' publish='second'/>
         <access user='*' publish='third'/>",
    );
    let rules = rules.unwrap();
    for (user, name) in [
        (user("Ada"), "first"),
        (User::new(7, Some("ada"), false), "first"),
        (user("ada"), "second"),
        // Neither a glob nor another user's name is compared with its number.
        (user("bob"), "third"),
        (User::new(8, Some("7"), false), "third"),
    ] {
        let may = |name: &&str| rules.rights_of(&user).allow(Act::Publish, name);
        let allowed = ["first", "second", "third"].into_iter().filter(may);
        assert_eq!(Vec::from_iter(allowed), [name], "{user:?}");
    }
}

#[test]
fn the_placeholder_is_literal_and_gives_nobody_anothers_names() {
    let rules =
        rules("<access user='*' as='{user}/* saga/{user}/* grid/{user}/* *.{user} x-{user}'/>");
    let rules = rules.unwrap();
    let may = |name, component| rules.rights_of(&user(name)).allow(Act::Register, component);
    for own in [
        "ada/",
        "ada/a/b",
        "saga/ada/a#1",
        "grid/ada/g#door",
        "a.ada",
        "x-ada",
    ] {
        assert!(may("ada", own), "{own}");
        for other in [
            "ad", "Ada", "*", "ad?", "saga", "grid", "saga/ada", "ada/a", "",
        ] {
            assert!(!may(other, own), "{other} as {own}");
        }
    }
    assert!(!may("ada", "ada") && !may("ada", "adam/a") && !may("saga", "x-saga"));
    assert!(may("a*", "1000/a") && may("dom\\ada b", "dom\\ada b/a"));
}

#[test]
fn with_no_rules_only_administrators_change_anything() {
    let rules = UserRules::default();
    assert!(
        rules
            .rights_of(&User::new(0, None, true))
            .are_unrestricted()
    );
    assert!(!rules.rights_of(&user("ada")).allow_any(Act::Publish));
    assert_eq!(rules.quota_of(&user("ada")).unwrap().connections, 4096);
}

#[test]
fn a_rule_sets_its_users_quota_and_those_with_all_rights_have_none() {
    let rules = rules(
        "<access user='admin' as='*'/> <access user='slurm' publish='slurm' quota='none'/>
         <access user='big' max-locations='50000'/> <access user='*'/>",
    );
    let rules = rules.unwrap();
    let locations = |user: User| rules.quota_of(&user).map(|quota| quota.locations);
    assert_eq!(
        ["admin", "slurm", "big", "ada"].map(user).map(locations),
        [None, None, Some(50_000), Some(10_000)]
    );
    assert_eq!(locations(User::new(0, None, true)), None);
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    for (body, cause) in [
        ("<access as='*'/>", "needs the attribute user"),
        ("<access certificate='a'/>", "belong in sss.conf"),
        ("<access user='a,b'/>", "has a comma"),
        ("<access user='a' as='{certificate}'/>", "no other braces"),
        (
            "<access user='a' max-locations='1k'/>",
            "a whole number above 0",
        ),
        (
            "<access user='a' max-bytes-per-second='0'/>",
            "a whole number above 0",
        ),
        ("<access user='a' quota='10'/>", "can only be none"),
        (
            "<access user='a' quota='none' max-locations='1'/>",
            "can set no limit",
        ),
        ("<access user='a' max-events='1'/>", "it has user, register"),
        ("<access user='a'>b</access>", "no content"),
        ("<location/>", "expected <access>"),
    ] {
        let error = rules(body).unwrap_err().to_string();
        assert!(
            error.starts_with("users.xml, line 2: ") && error.contains(cause),
            "{error}"
        );
    }
}
