//! Readings from a TCP port that sends lines, as receivers and serial servers do.

use std::{
    io::{self, BufRead, BufReader, Cursor, Read},
    sync::Arc,
    time::Duration,
};

use millman_proto::transport::Backoff;
use tokio::net::TcpStream;

use super::{Source, stdin::read_lines};
use crate::shell::feed::Feed;

/// A peer that sends nothing for so long may have lost its power, which no packet would tell.
const SILENCE: Duration = Duration::from_secs(60);
/// Bytes of a line that are waited for. The reader of logs refuses such a line.
const LONGEST_LINE: usize = 2 << 20;

pub struct TcpSource {
    /// As `HOST:PORT`.
    pub address: String,
}

#[tonic::async_trait]
impl Source for TcpSource {
    fn is_replay(&self) -> bool {
        false
    }

    async fn run(self: Box<Self>, mut feed: Feed) {
        feed.spec.path = self.address.clone().into();
        feed.resume_clock();
        let (feed, mut backoff) = (Arc::new(feed), Backoff::default());
        loop {
            let stream = match self.connect().await {
                Ok(stream) => stream,
                Err(error) => {
                    backoff.wait(format!("cannot reach {}: {error}", self.address)).await;
                    continue;
                }
            };
            backoff.succeeded();
            let (own, lines) = (feed.clone(), WholeLines::new(stream));
            if let Ok(Err(error)) =
                tokio::task::spawn_blocking(move || read_lines(lines, Some(1.0), &own)).await
            {
                return drop(feed.inputs.send(Err(error.into())).await);
            }
            backoff.wait(format!("{} has stopped sending", self.address)).await;
        }
    }
}

impl TcpSource {
    async fn connect(&self) -> io::Result<std::net::TcpStream> {
        let stream = TcpStream::connect(&self.address).await?.into_std()?;
        stream.set_nonblocking(false)?;
        stream.set_read_timeout(Some(SILENCE))?;
        Ok(stream)
    }
}

/// A stream without the line in the middle of which it broke off, since half a number is a number too.
struct WholeLines<R> {
    /// `None` after its end or its first error.
    input: Option<BufReader<R>>,
    ready: Cursor<Vec<u8>>,
    unfinished: Vec<u8>,
}

impl<R: Read> WholeLines<R> {
    fn new(input: R) -> Self {
        Self {
            input: Some(BufReader::new(input)),
            ready: Cursor::default(),
            unfinished: Vec::new(),
        }
    }
}

impl<R: Read> Read for WholeLines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.fill_buf()?.is_empty()
            && let Some(input) = &mut self.input
        {
            let bytes = match input.fill_buf() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other.unwrap_or_default(),
            };
            let end = bytes.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.map_or(bytes.len(), |end| end + 1);
            self.unfinished.extend(&bytes[..length]);
            input.consume(length);
            if length == 0 {
                self.input = None;
            } else if end.is_some() || self.unfinished.len() > LONGEST_LINE {
                self.ready = Cursor::new(std::mem::take(&mut self.unfinished));
            }
        }
        self.ready.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_is_broken_off_is_dropped() {
        let parts = b"1,2.5\r\n2,".chain(&b"3.5\n3,4"[..]);
        assert_eq!(io::read_to_string(WholeLines::new(parts)).unwrap(), "1,2.5\r\n2,3.5\n");
    }
}
