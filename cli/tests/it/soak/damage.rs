//! One flipped bit in the folder of a center or a node that has stopped.

use std::{
    fs,
    io::{BufRead, BufReader},
};

use millman_testing::guarantees::setting;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::*;

/// So many reports are safe before the last commit, which has one more.
const SAFE: u64 = 60;

/// Makes the folders `center` and `node`, the one with acknowledged reports and the other with as many in its outbox.
fn fill(sandbox: &Sandbox, ending: &str) {
    let mut center = sandbox.listen("center s.toml --data center");
    let mut node = sandbox.start(&format!("node s.toml --sensor a --stdin {}", center.flag()));
    // The other node's center goes away once it has welcomed it.
    let gone = sandbox.listen("center s.toml");
    let mut keeper =
        sandbox.start(&format!("node s.toml --sensor a --stdin --data node {}", gone.flag()));
    keeper.await_log("reporting to");
    drop(gone);
    keeper.await_log("trying again");
    let size = || fs::metadata(sandbox.path("node/millman.sqlite-wal")).unwrap().len();
    for tenth in 1..=SAFE as u32 + 1 {
        let before = size();
        [&mut node, &mut keeper].into_iter().for_each(|own| own.type_in(&lines(tenth, tenth)));
        eventually(|| {
            (size() > before && center.metric("millman_reports_total") == f64::from(tenth))
                .then_some(())
        });
        eventually(|| (center.metric("millman_uncommitted_events") == 0.0).then_some(()));
    }
    for process in [&mut center, &mut keeper] {
        process.signal(ending);
        process.ended();
    }
}

/// How many reports the copy of a folder gives, or `None` if it is refused.
fn reports_in(sandbox: &Sandbox, owner: &str) -> Option<u64> {
    let mut center = sandbox.start(&format!(
        "center s.toml --listen 127.0.0.1:0 {}",
        if owner == "center" { "--data copy" } else { "" }
    ));
    let refusal = |process: &mut Running| {
        assert!(
            process.ended().code() == Some(1)
                && process.log().contains("error: the data directory copy"),
            "{}",
            process.log()
        );
        None
    };
    let Some(line) = BufReader::new(center.child.stdout.as_mut().unwrap()).lines().next() else {
        return refusal(&mut center);
    };
    center.address = line.unwrap().trim_start_matches("listening on ").into();
    if owner == "node" {
        let mut node =
            sandbox.start(&format!("node s.toml --sensor a --stdin --data copy {}", center.flag()));
        if !node.wait().success() {
            return refusal(&mut node);
        }
    }
    Some(sandbox.history(&center, "--from 0").len() as u64)
}

#[test]
fn the_guarantees_hold() {
    let (flips, mut random) = (setting("FLIPS", 8), ChaCha8Rng::seed_from_u64(setting("SEED", 0)));
    for ending in ["TERM", "KILL"] {
        let sandbox = Sandbox::with(&walk(1));
        fill(&sandbox, ending);
        for owner in ["center", "node"] {
            let names = ["millman.sqlite", "millman.sqlite-wal"];
            let files =
                names.map(|name| fs::read(sandbox.path(owner).join(name)).unwrap_or_default());
            let (mut refused, mut torn) = (0, 0);
            for _ in 0..flips {
                let (mut files, place) =
                    (files.clone(), random.random_range(0..files[0].len() + files[1].len()));
                *files.iter_mut().flatten().nth(place).unwrap() ^= 1 << random.random_range(0..8);
                fs::remove_dir_all(sandbox.path("copy")).ok();
                fs::create_dir(sandbox.path("copy")).unwrap();
                names
                    .iter()
                    .zip(&files)
                    .filter(|(_, bytes)| !bytes.is_empty())
                    .for_each(|(name, bytes)| sandbox.write(&format!("copy/{name}"), bytes));
                match reports_in(&sandbox, owner) {
                    None => refused += 1,
                    // Damage to the last commit before a kill looks like a write that the kill cut short.
                    Some(SAFE) if ending == "KILL" => torn += 1,
                    Some(count) => {
                        assert_eq!(count, SAFE + 1, "{owner} after SIG{ending}, byte {place}")
                    }
                }
            }
            println!(
                "A {owner} after SIG{ending}: of {flips} flipped bits, {refused} were refused, {torn} cost the last commit, and the rest cost nothing"
            );
        }
    }
}
