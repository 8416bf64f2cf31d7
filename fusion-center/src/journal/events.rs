//! Events as both journals store them.

use millman_engine::center::{Event, EventKind};
use millman_estimation::{Action, Model, Target, Time, kernels::prefetch_reports};
use millman_link::Numbered;
use millman_proto::v1;
use millman_records::format1;
use millman_storage::Cause;
use prost::Message;

type StoredEvents = format1::Events<v1::Report>;
type StoredEvent = format1::Event<v1::Report>;

/// Room for so many bytes an event is reserved at most, since the first may be far larger than the rest.
const USUAL_EVENT: usize = 4096;

/// The reports are given this `target`, if any.
pub(crate) fn encode(events: &[Event], target: Option<&Target>) -> Vec<u8> {
    // Messages that follow each other read as one, so only one event is converted at a time.
    let (mut bytes, mut one) = (Vec::new(), StoredEvents { events: vec![StoredEvent::default()] });
    for (index, event) in events.iter().enumerate() {
        prefetch_reports(|ahead| match &events.get(index + ahead)?.kind {
            EventKind::Report(report) => Some(report),
            EventKind::Action(_) => None,
        });
        let stored = &mut one.events[0];
        (stored.serial, stored.sensor, stored.time) =
            (event.serial, event.sensor as u32, event.time.nanos());
        stored.isolates = matches!(event.kind, EventKind::Action(Action::Isolate));
        match &event.kind {
            EventKind::Report(report) => {
                let wire = stored.report.get_or_insert_default();
                wire.fill(report);
                if let Some((reading, target)) = wire.reading.as_mut().zip(target) {
                    target.as_str().clone_into(&mut reading.target);
                }
            }
            EventKind::Action(_) => stored.report = None,
        }
        if index == 0 {
            // Later events have longer numbers.
            bytes.reserve(events.len() * (one.encoded_len().min(USUAL_EVENT) + 16));
        }
        one.encode(&mut bytes).ok();
    }
    bytes
}

/// The events from the time `cut` on.
pub(crate) fn decode(bytes: &[u8], model: &Model, cut: Time) -> Result<Vec<Event>, Cause> {
    let stored = StoredEvents::decode(bytes).map_err(|error| Cause::Damaged(error.to_string()))?;
    let events = stored
        .events
        .iter()
        .filter(|event| event.time >= cut.nanos())
        .map(|event| checked(event, model));
    events
        .collect::<Result<_, _>>()
        .map_err(|why| Cause::Damaged(format!("a stored report is unusable: {why}")))
}

fn checked(stored: &StoredEvent, model: &Model) -> Result<Event, String> {
    let sensor = Some(stored.sensor as usize)
        .filter(|&sensor| sensor < model.sensors().len())
        .ok_or("its sensor is unknown")?;
    let kind = match &stored.report {
        Some(report) => {
            let Numbered { report, .. } =
                Numbered::try_from(report).map_err(|status| status.message().to_owned())?;
            report.check(model, sensor)?;
            EventKind::Report(report)
        }
        None => EventKind::Action(if stored.isolates { Action::Isolate } else { Action::Readmit }),
    };
    Ok(Event { time: Time::from_nanos(stored.time), sensor, kind, serial: stored.serial })
}
