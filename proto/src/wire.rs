//! The ingest service as nodes and centers use it: the same bytes, but no message per report.
//!
//! A generated `Report` makes eight allocations. Here one of them serves a whole batch.

use millman_link::{Batch, Numbered, Uplink};
use prost::{
    DecodeError, Message,
    bytes::Bytes,
    encoding::{WireType, decode_key, message},
};
use tonic::Status;

use crate::{convert::batch_header, v1};

include!(concat!(env!("OUT_DIR"), "/wire/millman.v1.rs"));

/// That of the field `reports` of a `Batch`.
const REPORTS_TAG: u32 = 1;

/// A `ReportRequest` whose batch is still bytes.
#[derive(Clone, Message)]
pub struct Request {
    #[prost(message, optional, tag = "1")]
    hello: Option<v1::Hello>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    batch: Option<Bytes>,
}

impl From<&Uplink> for Request {
    fn from(uplink: &Uplink) -> Self {
        match uplink {
            Uplink::Hello(hello) => Self { hello: Some(hello.into()), batch: None },
            Uplink::Batch(batch) => batch.into(),
        }
    }
}

impl From<&Batch> for Request {
    fn from(batch: &Batch) -> Self {
        // Messages that follow each other read as one.
        let (mut bytes, mut one) = (batch_header(batch).encode_to_vec(), v1::Batch::default());
        for (index, Numbered { sequence, report }) in batch.reports.iter().enumerate() {
            one.reports.resize_with(1, Default::default);
            one.reports[0].sequence = *sequence;
            one.reports[0].fill(report);
            if index == 0 {
                bytes.reserve(batch.reports.len() * (one.encoded_len() + 8));
            }
            one.encode(&mut bytes).ok();
        }
        Self { hello: None, batch: Some(bytes.into()) }
    }
}

impl TryFrom<Request> for Uplink {
    type Error = Status;

    fn try_from(request: Request) -> Result<Self, Status> {
        let bytes = match request {
            Request { hello: Some(hello), batch: None } => return Ok(Self::Hello(hello.into())),
            Request { hello: None, batch: Some(bytes) } => bytes,
            _ => return Err(Status::invalid_argument("a message is neither a hello nor a batch")),
        };
        read_batch(&bytes).map(Self::Batch)
    }
}

fn read_batch(mut bytes: &[u8]) -> Result<Batch, Status> {
    let garbled = |error: DecodeError| Status::invalid_argument(error.to_string());
    let (mut header, mut scratch) = (v1::Batch::default(), Scratch::default());
    let mut reports = Vec::new();
    while !bytes.is_empty() {
        match decode_key(&mut bytes).map_err(garbled)? {
            (REPORTS_TAG, kind) => {
                reports.push(scratch.read(kind, &mut bytes).map_err(garbled)?.try_into()?);
            }
            (tag, kind) => {
                header.merge_field(tag, kind, &mut bytes, Default::default()).map_err(garbled)?;
            }
        }
    }
    Ok(Batch { reports, ..Batch::try_from(&header)? })
}

#[derive(Default)]
struct Scratch(v1::Report);

impl Scratch {
    /// Clearing a message frees its parts, so they are emptied instead. A part that stays empty
    /// was absent.
    fn read(&mut self, kind: WireType, bytes: &mut &[u8]) -> Result<&v1::Report, DecodeError> {
        let report = &mut self.0;
        let (mut reading, mut update) = (report.reading.take(), report.update.take());
        report.clear();
        reading.iter_mut().for_each(Message::clear);
        update.iter_mut().for_each(Message::clear);
        (report.reading, report.update) = (reading, update);
        message::merge(kind, report, bytes, Default::default())?;
        report.update.take_if(|update| *update == v1::Update::default());
        Ok(report)
    }
}
