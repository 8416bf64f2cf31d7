//! What earlier releases stored must open whole. `tests/data/README.md` says how it was made.

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde_json::Value;

use crate::support::*;

/// Those that have this file or folder.
fn cases(holding: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data")).unwrap();
    entries.map(|entry| entry.unwrap().path()).filter(|case| case.join(holding).exists()).collect()
}

fn opens_whole(case: &Path, journal: &str) {
    let sandbox = Sandbox::with(&fs::read_to_string(case.join("s.toml")).unwrap());
    for folder in ["center", "node"] {
        fs::create_dir(sandbox.path(folder)).unwrap();
        for file in fs::read_dir(case.join(folder)).into_iter().flatten().map(Result::unwrap) {
            fs::copy(file.path(), sandbox.path(folder).join(file.file_name())).unwrap();
        }
    }
    let center = sandbox.listen(&format!("center s.toml {journal} --window 1000"));
    // The node has a backlog in its outbox, and more readings to filter.
    let mut node = sandbox.command(&format!(
        "node s.toml --data node --sensor a --speed max {} --log",
        center.flag()
    ));
    assert_eq!(Printed::of(node.arg(case.join("a.csv"))).code, Some(0));
    for line in fs::read_to_string(case.join("expected.jsonl")).unwrap().lines() {
        let expected: Value = serde_json::from_str(line).unwrap();
        let flags = [("at", "time"), ("rule", "rule"), ("target", "target")]
            .map(|(flag, key)| expected[key].as_str().map(|value| format!("--{flag} {value} ")));
        let ours = sandbox
            .json(&format!(
                "query {}{}",
                flags.into_iter().flatten().collect::<String>(),
                center.flag()
            ))
            .remove(0);
        for pointer in ["/mean/0", "/mean/1", "/covariance/0/0", "/covariance/0/1"] {
            let [ours, expected] = [&ours, &expected]
                .map(|row| row.pointer(pointer).and_then(Value::as_f64).unwrap_or(0.0));
            assert!((ours - expected).abs() <= 1e-6 * expected.abs(), "{case:?}: {line}");
        }
    }
}

#[test]
fn directories_of_every_format_open_whole() {
    assert!(cases("center").len() >= 5);
    cases("center").iter().for_each(|case| opens_whole(case, "--data center"));
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_journals_of_every_format_open_whole() {
    assert!(!cases("store.tar.gz").is_empty());
    for case in cases("store.tar.gz") {
        let folder = Sandbox::new();
        let unpacked = std::process::Command::new("tar")
            .arg("-xf")
            .arg(case.join("store.tar.gz"))
            .current_dir(folder.path(""))
            .status();
        assert!(unpacked.unwrap().success());
        let nats = Nats::start_in(folder, "");
        opens_whole(&case, &nats.flags());
    }
}
