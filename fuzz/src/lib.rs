//! What a fuzzer calls for each parser of ours. Any bytes must give an error or finite answers, and no panic or hang.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod binary;
mod text;

pub struct Parser {
    pub name: &'static str,
    /// True if the bytes were accepted.
    pub feed: fn(&[u8]) -> bool,
    /// Sound inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const PARSERS: &[Parser] = &[
    Parser { name: "formulas", feed: text::formula, seeds: text::formulas },
    Parser { name: "scenarios", feed: text::scenario, seeds: text::scenarios },
    Parser { name: "logs", feed: text::log, seeds: text::logs },
    Parser { name: "reports", feed: binary::batch, seeds: binary::batches },
    Parser { name: "records", feed: binary::record, seeds: binary::records },
];

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use super::*;

    #[test]
    fn every_seed_is_accepted() {
        for parser in PARSERS {
            for (index, seed) in (parser.seeds)().iter().enumerate() {
                assert!((parser.feed)(seed), "{} {index}", parser.name);
            }
        }
    }

    /// Each file's name starts with its parser's.
    #[test]
    fn what_the_fuzzer_has_found_does_no_harm() {
        for file in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("found"))
            .unwrap()
            .map(Result::unwrap)
        {
            let name = file.file_name().into_string().unwrap();
            println!("{name}");
            let parser = PARSERS.iter().find(|parser| name.starts_with(parser.name)).unwrap();
            (parser.feed)(&fs::read(file.path()).unwrap());
        }
    }
}
