//! What `<access>` rules allow.

use sss_conf::Act::{Publish, Register, Subscribe};

use crate::parse;

const RULES: &str = "<locations>
  <access certificate='NODE013'/>
  <access certificate='head1 head2' as='*'/>
  <access certificate='node[001-064,128] ?' register='agent' as='own-{certificate}'
          publish='health-*
                   slurm'/>
</locations>";

#[test]
fn the_first_rule_for_a_certificate_gives_its_names() {
    let config = parse(RULES).unwrap();
    for (certificate, component, expected) in [
        ("Head2", "scheduler", [true, true, true]),
        ("node001", "scheduler", [false, false, false]),
        ("node001", "agent", [true, false, false]),
        ("node128", "health-disk", [false, true, false]),
        ("node128", "slurm", [false, true, false]),
        ("node001", "own-node001", [true, true, true]),
        ("node001", "own-node002", [false, false, false]),
        ("node013", "agent", [false, false, false]),
        ("node1", "agent", [false, false, false]),
        ("", "agent", [false, false, false]),
        ("*", "own-x", [false, false, false]),
        ("*", "own-*", [true, true, true]),
    ] {
        let rights = config.rights_of(certificate);
        assert_eq!(
            [Register, Publish, Subscribe].map(|act| rights.allow(act, component)),
            expected,
            "{certificate} as {component}"
        );
    }
}

#[test]
fn without_rules_nothing_is_limited() {
    assert!(
        parse("<locations/>")
            .unwrap()
            .rights_of("anyone")
            .are_unrestricted()
    );
}
