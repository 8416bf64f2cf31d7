//! What a fuzzer calls for each parser of ours. Any bytes must give an error or finite answers, and no panic or hang.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod binary;
mod ros;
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
    Parser { name: "bags", feed: ros::bag, seeds: ros::bags },
    Parser { name: "messages", feed: ros::message, seeds: ros::messages },
    Parser { name: "payloads", feed: text::payload, seeds: text::payloads },
    Parser { name: "localization", feed: ros::localization, seeds: ros::localizations },
];

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use super::*;

    #[test]
    fn seeds_are_accepted_and_what_the_fuzzer_has_found_does_no_harm() {
        let found = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("found"));
        let found: Vec<_> = found.into_iter().flatten().map(Result::unwrap).collect();
        for parser in PARSERS {
            for (index, seed) in (parser.seeds)().iter().enumerate() {
                assert!((parser.feed)(seed), "{} {index}", parser.name);
            }
            for file in found
                .iter()
                .filter(|file| file.file_name().to_string_lossy().starts_with(parser.name))
            {
                println!("{}", file.path().display());
                (parser.feed)(&fs::read(file.path()).unwrap());
            }
        }
    }
}
