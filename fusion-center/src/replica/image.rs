//! A replica and the targets of one partition, as bytes.
//!
//! The frames that they are made of are described with the [records](format1::frame).

use std::sync::Arc;

use millman_engine::center::{Base, Center, Replay, Track};
use millman_estimation::{Model, Target, Time};
use millman_records::{
    Stored,
    format1::{
        self,
        frame::{BASE, EVENTS, HEADER},
    },
};
use millman_storage::{Cause, decode, encode, seal, unseal};

use super::{Replica, Shared};
use crate::journal::{events, parse_stored};

/// Bytes before a record's body.
const PREFIX: usize = 5;
const EVENTS_PER_RECORD: usize = 256;

/// It shares little with the replica, and can be read out on any thread.
pub struct ImageWriter {
    model: Arc<Model>,
    header: Option<format1::CheckpointHeader>,
    targets: Vec<(Target, Time, Replay)>,
    /// The target whose events are being written.
    current: Option<(Target, Replay)>,
    bytes: Vec<u8>,
}

impl Replica {
    pub fn image(&mut self, partition: u32) -> ImageWriter {
        ImageWriter {
            model: self.center.model().clone(),
            header: Some((self.shared.to_record(), self.center.admissions())),
            targets: self.center.histories(partition),
            current: None,
            bytes: Vec::new(),
        }
    }
}

impl ImageWriter {
    /// The next bytes, up to `most`. Empty at the end.
    pub fn chunk(&mut self, most: usize) -> Result<Vec<u8>, Cause> {
        while self.bytes.len() < most
            && let Some((kind, body)) = self.record()?
        {
            self.bytes.push(kind);
            self.bytes.extend((body.len() as u32).to_le_bytes());
            self.bytes.extend(body);
        }
        Ok(self.bytes.drain(..most.min(self.bytes.len())).collect())
    }

    fn record(&mut self) -> Result<Option<(u8, Vec<u8>)>, Cause> {
        if let Some(header) = self.header.take() {
            return Ok(Some((HEADER, encode(&header)?)));
        }
        if let Some((target, replay)) =
            self.current.as_mut().filter(|(_, replay)| replay.remaining() > 0)
        {
            let events: Vec<_> =
                std::iter::from_fn(|| replay.skip(&self.model)).take(EVENTS_PER_RECORD).collect();
            return Ok(Some((EVENTS, seal(events::encode(&events, Some(target))))));
        }
        let Some((target, cut, replay)) = self.targets.pop() else { return Ok(None) };
        let body = encode(&(
            target.to_record(),
            Base { cut, fusion: replay.fusion().clone() }.to_record(),
        ))?;
        self.current = Some((target, replay));
        Ok(Some((BASE, body)))
    }
}

pub struct Image {
    /// It fuses no partition yet.
    pub replica: Replica,
    pub tracks: Vec<(Target, Track)>,
}

#[derive(Default)]
pub struct ImageReader {
    bytes: Vec<u8>,
    image: Option<Image>,
}

impl ImageReader {
    pub fn feed(&mut self, chunk: &[u8]) -> Result<(), Cause> {
        let mut bytes = std::mem::take(&mut self.bytes);
        bytes.extend(chunk);
        let mut rest = &bytes[..];
        while let Some(([kind, length @ ..], after)) = rest.split_first_chunk::<PREFIX>()
            && let Some((body, after)) =
                after.split_at_checked(u32::from_le_bytes(*length) as usize)
        {
            self.record(*kind, body)?;
            rest = after;
        }
        self.bytes = rest.into();
        Ok(())
    }

    fn record(&mut self, kind: u8, body: &[u8]) -> Result<(), Cause> {
        match (kind, &mut self.image) {
            (HEADER, None) => {
                self.image = Some(Image { replica: header(body)?, tracks: Vec::new() })
            }
            (BASE, Some(Image { replica, tracks })) => {
                let (target, base) =
                    Stored::from_record(decode::<format1::TargetBase>("checkpoint", body)?);
                tracks.push((target, Track::new(replica.center.model(), base)));
            }
            (EVENTS, Some(Image { replica, tracks })) => {
                let (model, (_, track)) =
                    (replica.center.model(), tracks.last_mut().ok_or_else(disordered)?);
                for event in events::decode(unseal(body)?, model, Time::MIN)? {
                    track.push(model, event);
                }
            }
            _ => return Err(disordered()),
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Image, Cause> {
        self.image.filter(|_| self.bytes.is_empty()).ok_or_else(disordered)
    }
}

fn header(body: &[u8]) -> Result<Replica, Cause> {
    let (shared, admissions): format1::CheckpointHeader = decode("checkpoint", body)?;
    let shared = Shared::from_record(shared);
    let model = shared.roster.model(&parse_stored(&shared.scenario)?)?;

    let center = Center::from_admissions(model.into(), admissions).ok_or_else(disordered)?;
    Ok(Replica { shared, ..Replica::new(center) })
}

fn disordered() -> Cause {
    Cause::Damaged("a checkpoint's parts do not fit together".into())
}
