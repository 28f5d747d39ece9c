//! C++, Python, Perl and Java.

use std::fs;

use sss_tests::{WIRES, output};

use crate::testbed::{SSSLIB, Testbed};

/// The command of each language's example, by the name that it answers with.
fn examples(testbed: &Testbed) -> [(&'static str, Vec<String>); 5] {
    let flags = ["-Iinclude", "-Llib", "-lsss"];
    let jna = "/usr/share/java/jna.jar";
    let mut javac = testbed.command("javac");
    javac.args([
        "-Xlint:all",
        "-Werror",
        "--release",
        "11",
        "-d",
        "classes",
        "-cp",
        jna,
        &format!("{SSSLIB}/examples/Greeter.java"),
    ]);
    output(
        javac.args(
            fs::read_dir(format!("{SSSLIB}/java/sss"))
                .unwrap()
                .map(|file| file.unwrap().path()),
        ),
    );
    [
        (
            "c",
            vec![testbed.compile("cc", "examples/greeter.c", &flags)],
        ),
        (
            "c++",
            vec![testbed.compile(
                "c++",
                "examples/greeter.cpp",
                &[&flags[..], &["-std=c++17"]].concat(),
            )],
        ),
        (
            "python",
            vec![testbed.python(), format!("{SSSLIB}/examples/greeter.py")],
        ),
        (
            "perl",
            vec![
                "/usr/bin/perl".into(),
                format!("-I{SSSLIB}/perl"),
                format!("{SSSLIB}/examples/greeter.pl"),
            ],
        ),
        (
            "java",
            ["java", "-cp", &format!("classes:{jna}"), "Greeter"]
                .map(String::from)
                .into(),
        ),
    ]
}

#[test]
#[ignore = "needs g++, python3-venv, libffi-platypus-perl, a JDK, libjna-java, munge and root"]
fn every_language_serves_every_other_and_reports_a_failure() {
    let wires = [&WIRES[..], &["munge"]].concat();
    let testbed = Testbed::on(&wires);
    let examples = examples(&testbed);
    for (language, example) in &examples {
        let failed = testbed
            .command(&example[0])
            .args(&example[1..])
            .args(["ask", "<a/>"])
            .output()
            .unwrap();
        let complaint = String::from_utf8_lossy(&failed.stderr);
        assert!(
            !failed.status.success() && complaint.contains(r#""greeter" has no location"#),
            "{language}: {complaint}"
        );
    }
    // Each server meets each client and each wire.
    for (index, (language, example)) in examples.iter().enumerate() {
        for (turn, wire) in wires.iter().copied().enumerate() {
            let server = testbed.serve(example, wire);
            let (asker, client) = &examples[(index + turn) % examples.len()];
            for request in ["<é>𝄞</é>", "<stop/>"] {
                let expected = format!("<hello from=\"{language}\">{request}</hello>\n");
                assert_eq!(testbed.ask(client, request), expected, "{asker} on {wire}");
            }
            testbed.await_stop(server);
            assert_eq!(testbed.errors(), "", "{language} on {wire}");
            let name = match wire {
                "munge" => "root",
                "ssl" => "rcgen self signed cert",
                _ => "",
            };
            let printed = fs::read_to_string(testbed.path("greeter.out")).unwrap();
            let greeting = format!("serving '{name}' at 127.0.0.1:");
            assert_eq!(
                printed.matches(&greeting).count(),
                2,
                "{language}: {printed}"
            );
        }
    }
}

#[test]
#[ignore = "needs python3-venv"]
fn the_wheel_passes_its_own_tests_in_a_fresh_environment() {
    let testbed = Testbed::new();
    let mut unittest = testbed.command("timeout");
    unittest.args([
        "120",
        &testbed.python(),
        "-B",
        "-m",
        "unittest",
        "discover",
        &format!("{SSSLIB}/python/tests"),
    ]);
    let printed = output(unittest.env_remove("LD_LIBRARY_PATH"));
    assert!(
        printed.contains("\nOK") && !printed.contains("Ran 0"),
        "{printed}"
    );

    let (_, guide) = include_str!("../../../docs/ssslib.md")
        .split_once("```python\n")
        .unwrap();
    let printed = output(
        testbed
            .command(testbed.path("venv/bin/python"))
            .args(["-c", guide.split_once("```").unwrap().0]),
    );
    assert!(
        printed.contains("port=9100") && printed.ends_with(" node017\n"),
        "{printed}"
    );
}

#[test]
#[ignore = "needs libffi-platypus-perl"]
fn perl_runs_a_signals_handler_while_it_waits_for_a_message() {
    let script = r#"
        my $library = SSS::CommLib->new;
        my $handle = $library->ClientInit('service-directory');
        $library->SetTimeout(0.2);
        eval { $library->RecvMessage($handle) };
        print $@->code, "\n";
        $library->SetTimeout(0);
        $SIG{ALRM} = sub { die "interrupted\n" };
        alarm 1;
        eval { $library->RecvMessage($handle) };
        print $@;
        $library->SDRegister('mine', '', 80, 'http');
    "#;
    let testbed = Testbed::new();
    let mut perl = testbed.command("timeout");
    perl.args([
        "40",
        "/usr/bin/perl",
        &format!("-I{SSSLIB}/perl"),
        "-MSSS::CommLib",
        "-e",
        script,
    ]);
    assert_eq!(output(&mut perl), "7\ninterrupted\n");
    assert_eq!(
        testbed
            .cluster
            .find("mine", &[("host", "*")])
            .column("host"),
        ["127.0.0.1"]
    );
}
