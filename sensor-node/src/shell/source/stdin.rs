//! Readings from standard input, as lines of a log.

use std::io::Read;

use millman_engine::node::Input;
use millman_proto::transport::unix_now;
use millman_scenario::{LogError, LogReader};

use super::Source;
use crate::shell::feed::Feed;

pub struct StdinSource {
    /// The speed of the lines' writer, or `None` for a recording.
    pub speed: Option<f64>,
}

#[tonic::async_trait]
impl Source for StdinSource {
    fn is_replay(&self) -> bool {
        self.speed.is_none()
    }

    async fn run(self: Box<Self>, mut feed: Feed) {
        feed.spec.path = "standard input".into();
        if self.speed.is_some() {
            feed.resume_clock();
        }
        feed.read_on_thread(move |feed| read_lines(std::io::stdin(), self.speed, feed));
    }
}

/// Gives the node the rows of a stream until that ends.
pub(super) fn read_lines(
    input: impl Read + Send + 'static,
    speed: Option<f64>,
    feed: &Feed,
) -> Result<(), LogError> {
    let (spec, name) = (&feed.spec, feed.spec.path.display());
    let mut reader = match speed {
        Some(_) => LogReader::live(spec, input, unix_now)?,
        None => LogReader::new(spec, input)?,
    };
    reader.notes().iter().for_each(|note| tracing::info!("{name}: {note}"));
    if reader.stamps_rows() {
        tracing::info!(
            "{name} has no times, so readings are stamped with Unix time as they arrive"
        );
    }
    feed.blocking_send(speed.map_or(Input::Rewound, Input::Speed));
    let unusable = |line, why: &str| Input::Unusable(format!("line {line}: {why}"));
    for (line, why) in reader.junk() {
        feed.blocking_send(unusable(*line, why));
    }
    let mut doubts_encoding = false;
    while let Some(row) = reader.next().transpose()? {
        // The guess takes a while, so it is made ever more seldom.
        if !doubts_encoding && (row.line < 64 || row.line.is_power_of_two()) {
            doubts_encoding = reader
                .doubt_about_encoding()
                .inspect(|doubt| tracing::warn!("{name}: {doubt}"))
                .is_some();
        }
        if !feed
            .blocking_send(row.reading.map_or_else(|why| unusable(row.line, &why), Input::Reading))
        {
            break;
        }
    }
    Ok(())
}
