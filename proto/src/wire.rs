//! The ingest service as nodes and centers use it: the same bytes, but no message per report.
//!
//! A generated `Report` makes eight allocations. Here one of them serves a whole batch.

use millman_link::{Batch, Numbered, Uplink};
use prost::{
    DecodeError, Message,
    bytes::{Buf, BufMut, Bytes},
    encoding::{DecodeContext, WireType, skip_field},
};
use tonic::Status;

use crate::{convert::batch_header, v1};

include!(concat!(env!("OUT_DIR"), "/wire/millman.v1.rs"));

/// A `ReportRequest` whose batch is still bytes.
#[derive(Clone, Message)]
pub struct Request {
    #[prost(message, optional, tag = "1")]
    hello: Option<v1::Hello>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    batch: Option<Bytes>,
}

/// The reports of a `Batch`, each still bytes.
#[derive(Message)]
struct Reports {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    reports: Vec<Bytes>,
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
        let garbled = |error: DecodeError| Status::invalid_argument(error.to_string());
        let (BatchHeader(header), mut scratch) =
            (BatchHeader::decode(&bytes[..]).map_err(garbled)?, Scratch::default());
        let each = Reports::decode(bytes).map_err(garbled)?.reports;
        let mut batch = Batch::try_from(&header)?;
        batch.reports.reserve(each.len());
        for bytes in each {
            batch.reports.push(scratch.read(&bytes).map_err(garbled)?.try_into()?);
        }
        Ok(Self::Batch(batch))
    }
}

/// A `Batch` without its reports.
#[derive(Default)]
struct BatchHeader(v1::Batch);

impl Message for BatchHeader {
    fn merge_field(
        &mut self,
        tag: u32,
        kind: WireType,
        bytes: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        if tag == 1 {
            skip_field(kind, tag, bytes, context)
        } else {
            self.0.merge_field(tag, kind, bytes, context)
        }
    }

    fn encode_raw(&self, bytes: &mut impl BufMut) {
        self.0.encode_raw(bytes);
    }

    fn encoded_len(&self) -> usize {
        self.0.encoded_len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

#[derive(Default)]
struct Scratch(v1::Report);

impl Scratch {
    /// Clearing a message frees its parts, so they are emptied instead. A part that stays empty
    /// was absent.
    fn read(&mut self, bytes: &[u8]) -> Result<&v1::Report, DecodeError> {
        let report = &mut self.0;
        let (mut reading, mut update) = (report.reading.take(), report.update.take());
        report.clear();
        reading.iter_mut().for_each(Message::clear);
        update.iter_mut().for_each(Message::clear);
        (report.reading, report.update) = (reading, update);
        report.merge(bytes)?;
        report.update.take_if(|update| *update == v1::Update::default());
        Ok(report)
    }
}
