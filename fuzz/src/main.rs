//! Feeds the parser that `MILLMAN_FUZZ` names, after writing its seeds into the corpus. `scripts/fuzz` runs it.

#![no_main]

use std::{fs, path::PathBuf, sync::LazyLock};

use millman_fuzz::{PARSERS, Parser};

static CHOSEN: LazyLock<&Parser> = LazyLock::new(|| {
    let name = std::env::var("MILLMAN_FUZZ").unwrap_or_default();
    PARSERS.iter().find(|parser| parser.name == name).expect("MILLMAN_FUZZ names no parser")
});

fn write_seeds() {
    let corpus = PathBuf::from(std::env::args_os().nth(1).unwrap_or_default());
    for (index, seed) in (CHOSEN.seeds)().iter().enumerate().filter(|_| corpus.is_dir()) {
        fs::write(corpus.join(format!("seed-{index}")), seed)
            .expect("the corpus cannot be written");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |bytes: &[u8]| {
    (CHOSEN.feed)(bytes);
});
