//! What a transfer keeps of files and folders, and where it may write.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use saga_message::{Endpoint, Message, blocking};
use sss_tests::{Cluster, DEADLINE};

use crate::msg::{make_folder, names_in, serve};
use crate::support::Terminal;

fn transfer(cluster: &Cluster, files: &str, options: &str) {
    let (receiver, url) = serve(cluster, &format!("any:// {options}"));
    assert_eq!(cluster.run(&format!("msg send {url} {files}")).stderr, "");
    receiver.exits(0);
}

fn write(path: &Path, content: &str, mode: u32) {
    fs::write(path, content).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

#[test]
fn a_folder_arrives_with_its_names_links_and_modes_but_for_set_user_id() {
    let cluster = Cluster::builder().configure();
    let [tree, into] = ["tree", "in"].map(|name| make_folder(&cluster, name));
    for folder in ["empty", "sub/deep"] {
        fs::create_dir_all(tree.join(folder)).unwrap();
    }
    let files = [
        (&b".key"[..], 0o600),
        (b"sub/deep/tool", 0o6755),
        (b"sub/\xff%41\n", 0o444),
        (b"z", 0o664),
    ];
    let files = files.map(|(name, mode)| (Path::new(OsStr::from_bytes(name)), mode));
    for (name, mode) in files {
        write(&tree.join(name), &name.to_string_lossy(), mode);
    }
    symlink("../z", tree.join("sub/link")).unwrap();
    fs::set_permissions(tree.join("empty"), Permissions::from_mode(0o1550)).unwrap();

    for name in ["tree", "tree.1"] {
        transfer(&cluster, "tree", "--into in");
        let copy = into.join(name);
        assert_eq!(names_in(&copy), [".key", "empty", "sub", "z"]);
        for (name, sent_mode) in files {
            assert_eq!(
                fs::read_to_string(copy.join(name)).unwrap(),
                name.to_string_lossy()
            );
            assert_eq!(mode(&copy.join(name)), sent_mode & 0o777);
        }
        assert_eq!(
            copy.join("sub/link").read_link().unwrap(),
            Path::new("../z")
        );
        assert_eq!(
            [mode(&copy.join("empty")), mode(&copy)],
            [0o550, mode(&tree)]
        );
    }
}

#[test]
fn replace_swaps_a_file_and_leaves_its_readers_the_old_one() {
    let cluster = Cluster::builder().configure();
    let [tree, into] = ["tree", "in"].map(|name| make_folder(&cluster, name));
    let outside = cluster.folder().join("outside");
    fs::create_dir(into.join("tree")).unwrap();
    for old in [&into.join("tree/a"), &into.join("tree/kept"), &outside] {
        write(old, "old", 0o644);
    }
    symlink(&outside, into.join("tree/b")).unwrap();
    for name in ["a", "b"] {
        write(&tree.join(name), "new", 0o644);
    }
    let reader = fs::File::open(into.join("tree/a")).unwrap();
    transfer(&cluster, "tree", "--into in --replace");
    let contents = ["tree/a", "tree/b", "tree/kept", "../outside"]
        .map(|name| fs::read_to_string(into.join(name)).unwrap());
    assert_eq!(contents, ["new", "new", "old", "old"]);
    assert_eq!(std::io::read_to_string(reader).unwrap(), "old");
    assert_eq!(names_in(&into.join("tree")), ["a", "b", "kept"]);
}

#[test]
fn what_cannot_be_sent_or_written_out_is_refused_with_advice() {
    let cluster = Cluster::builder().configure();
    let tree = make_folder(&cluster, "tree");
    let (receiver, url) = serve(&cluster, "any://");
    symlink("/etc", tree.join("link")).unwrap();
    cluster
        .exits(1, &format!("msg send {url} tree"))
        .says(&["tree/link", "tar"]);
    fs::remove_file(tree.join("link")).unwrap();
    cluster
        .exits(1, &format!("msg send {url} tree"))
        .says(&["--into"]);
    receiver.exits(1);
}

#[test]
fn no_name_or_link_leads_outside_the_folder() {
    let cluster = Cluster::builder().configure();
    let [into, outside] = ["in", "outside"].map(|name| make_folder(&cluster, name));
    symlink(&outside, into.join("door")).unwrap();
    // Each is a folder, and then an entry with these attributes.
    let attempts = [
        ("door", vec![("ID", "x")]),
        ("tree", vec![("ID", "../../outside/x")]),
        ("tree", vec![("ID", ".."), ("Folder", "true")]),
        ("tree", vec![("Name", "..%2F..%2Foutside%2Fx")]),
        ("tree", vec![("ID", "x"), ("Depth", "2")]),
        ("tree", vec![("ID", "x"), ("Link", "/etc")]),
        ("tree", vec![("ID", "x"), ("Link", "../door")]),
        ("tree", vec![("ID", "x"), ("Link", "a/../..")]),
    ];
    for (folder, entry) in attempts {
        let (receiver, url) = serve(&cluster, "any:// --into in --replace");
        let sender = blocking::Endpoint::new(Endpoint::point_to_point()).unwrap();
        sender.connect(&url, DEADLINE).unwrap();
        let first = vec![("ID", folder), ("Index", "0"), ("Folder", "true")];
        let second = [
            &[("Index", "1"), ("Depth", "1"), ("Last", "true")],
            &entry[..],
        ]
        .concat();
        for attributes in [first, second] {
            let mut message = Message::default();
            for (name, value) in attributes {
                message.set_attribute(name, value).unwrap();
            }
            drop(sender.send(message));
        }
        receiver.exits(1);
    }
    assert_eq!(
        [names_in(&outside), names_in(&into.join("tree"))],
        [[""; 0]; 2]
    );
}

#[test]
fn replace_opens_nothing_up_and_loses_no_file_to_a_twin() {
    let cluster = Cluster::builder().configure();
    let [tree, other, into] = ["tree", "other", "in"].map(|name| make_folder(&cluster, name));
    for (folder, content) in [(&tree, "first"), (&other, "second")] {
        write(&folder.join("twin"), content, 0o644);
    }
    fs::create_dir(into.join("tree")).unwrap();
    fs::set_permissions(into.join("tree"), Permissions::from_mode(0o1777)).unwrap();
    write(&into.join("pipe"), "old", 0o600);
    let pipe = cluster.folder().join("pipe");
    sss_tests::output(std::process::Command::new("mkfifo").arg(&pipe));
    std::thread::spawn(|| fs::write(pipe, "has no mode"));
    transfer(
        &cluster,
        "tree/twin other/twin tree pipe",
        "--into in --replace",
    );
    let twins = ["twin", "twin.1"].map(|name| fs::read_to_string(into.join(name)).unwrap());
    assert_eq!(twins, ["first", "second"]);
    assert_eq!(
        [mode(&into.join("tree")), mode(&into.join("pipe"))],
        [mode(&tree) | 0o1000, 0o600]
    );
}
