//! Readings from a TCP port that sends lines, as receivers and serial servers do.

use std::{
    io::{self, BufRead, Cursor, Read},
    time::Duration,
};

use millman_proto::transport::Backoff;
use tokio::{io::AsyncReadExt, net::TcpStream, sync::mpsc, time::timeout};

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
        // All connections make one log, so that its header and its date still hold after a break.
        let (sender, lines) = mpsc::channel(16);
        feed.read_on_thread(|feed| {
            read_lines(Received { lines, ready: Cursor::default() }, Some(1.0), feed)
        });
        let (mut backoff, mut whole) = (Backoff::default(), WholeLines::default());
        loop {
            let mut stream = match TcpStream::connect(&self.address).await {
                Ok(stream) => stream,
                Err(error) => {
                    backoff.wait(format!("cannot reach {}: {error}", self.address)).await;
                    continue;
                }
            };
            backoff.succeeded();
            let mut buffer = [0; 4096];
            while let Ok(Ok(length @ 1..)) = timeout(SILENCE, stream.read(&mut buffer)).await {
                sender.send(whole.push(&buffer[..length])).await.ok();
            }
            whole.interrupt();
            backoff.wait(format!("{} has stopped sending", self.address)).await;
        }
    }
}

/// Leaves out both halves of a line that a break falls in, since half a number is a number too.
#[derive(Default)]
struct WholeLines {
    unfinished: Vec<u8>,
    is_broken: bool,
}

impl WholeLines {
    /// Gives the lines that these bytes finish.
    fn push(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut lines = Vec::new();
        for &byte in bytes {
            self.unfinished.push(byte);
            if matches!(byte, b'\n' | b'\r') || self.unfinished.len() > LONGEST_LINE {
                let is_whole = !std::mem::take(&mut self.is_broken);
                lines.extend(self.unfinished.drain(..).filter(|_| is_whole));
            }
        }
        lines
    }

    fn interrupt(&mut self) {
        self.is_broken |= !self.unfinished.is_empty();
    }
}

/// Those lines as a stream, for the thread that reads the log.
struct Received {
    lines: mpsc::Receiver<Vec<u8>>,
    ready: Cursor<Vec<u8>>,
}

impl Read for Received {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.fill_buf()?.is_empty()
            && let Some(lines) = self.lines.blocking_recv()
        {
            self.ready = Cursor::new(lines);
        }
        Read::read(&mut self.ready, buffer)
    }
}
