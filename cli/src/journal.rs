//! How to reach a shared journal, beside the `--journal` flag that each command words for itself.

use std::path::PathBuf;

use clap::Args;
use millman_center::JetStreamOptions;

#[derive(Args)]
pub struct JournalArgs {
    /// Centers with the same name share their streams
    #[arg(long, value_name = "NAME", default_value = "default", value_parser = journal_name, requires = "journal")]
    journal_name: String,
    /// Copies of the streams, if they have to be made
    #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=5), requires = "journal")]
    journal_replicas: u8,
    /// The most bytes in each of the two streams, if they have to be made. Some accounts demand a limit
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(i64).range(1..), requires = "journal")]
    journal_max_bytes: Option<i64>,
    /// Log in to NATS with this .creds file
    #[arg(long, value_name = "FILE", requires = "journal")]
    journal_credentials: Option<PathBuf>,
    /// Reach NATS by TLS, with the ca.pem in this folder, and its cert.pem and key.pem if it has them
    #[arg(long, value_name = "FOLDER", requires = "journal")]
    journal_tls: Option<PathBuf>,
}

impl JournalArgs {
    pub fn options(self, servers: String) -> JetStreamOptions {
        JetStreamOptions {
            servers,
            name: self.journal_name,
            replicas: self.journal_replicas.into(),
            max_bytes: self.journal_max_bytes,
            credentials: self.journal_credentials,
            tls: self.journal_tls,
            checkpoint_after: None,
        }
    }
}

fn journal_name(text: &str) -> Result<String, String> {
    let is_plain = (1..=64).contains(&text.len())
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_".contains(letter));
    is_plain.then(|| text.into()).ok_or_else(|| "expected up to 64 letters, digits, - and _".into())
}
