//! The messages of a shared log: each holds some of the inputs that one center was given.

use std::{collections::VecDeque, time::Duration};

use millman_engine::center::{Now, Partitions};
use millman_estimation::{Action, Reading, Report, Time};
use millman_link::{Batch, Numbered, Uplink};
use millman_proto::{v1, wire::Request};
use millman_records::{Stored, format1, stored_as};
use millman_storage::{decode, encode};
use prost::{Message, bytes::Bytes};

use super::{Caller, Configuration, Input, Replica};

/// Processes whose last entries are remembered.
const ORIGINS: usize = 1024;
/// An input that took longer to reach the log is ignored. Its node has connected to another center
/// by then, and its old hello would end that session.
const MAX_INPUT_AGE: Duration = Duration::from_secs(5);
/// The bytes that a message counts as at least, since even an empty one takes time to fetch.
const LEAST_WEIGHT: usize = 1024;
/// Bytes of a message that are left for all but its inputs.
const FRAME: usize = 64;
/// Bytes of a protobuf field's tag and length, for a length under 2 MB.
const FIELD_OVERHEAD: usize = 4;

type Entry = format1::Entry<Request>;
type StoredInput = format1::Input<Request>;

/// A message of the log.
#[derive(Clone)]
pub struct LogMessage {
    /// From one, with no gaps.
    pub position: u64,
    /// The Unix time at which the log took it.
    pub time: Time,
    pub bytes: Bytes,
}

/// Whose message a replica has applied.
pub struct Followed {
    pub origin: u64,
    /// How many of that process's messages before it never reached the log.
    pub missed: u64,
}

/// An input on its way to the log.
pub struct PendingInput {
    pub ticket: u64,
    /// On the log's steady clock.
    pub at: Duration,
    pub input: Input,
}

fn decode_input(stored: StoredInput) -> Option<Input> {
    Some(match stored {
        StoredInput { request: Some(request), .. } => match request.try_into().ok()? {
            Uplink::Hello(hello) => Input::Hello(hello),
            Uplink::Batch(batch) => Input::Batch(batch),
        },
        StoredInput { isolate: Some(sensor), .. } => Input::Act(sensor, Action::Isolate),
        StoredInput { readmit: Some(sensor), .. } => Input::Act(sensor, Action::Readmit),
        StoredInput { configuration: Some(bytes), .. } => {
            Input::Configure(Configuration::from_record(decode("configuration", &bytes).ok()?))
        }
        _ => Input::Disconnect,
    })
}

/// How far along the log a replica is.
#[derive(Clone, Default)]
pub struct Progress {
    pub position: u64,
    /// Bytes so far.
    pub weight: u64,
    /// The time of the last message, and a clock that follows those times but never goes back.
    unix: Option<Time>,
    steady: Duration,
    /// Each origin's last number, the most recent last. They tell repeats and gaps.
    numbers: VecDeque<(u64, u64)>,
}

impl Progress {
    /// When the last message was stored.
    pub fn stamp(&self) -> Option<Time> {
        self.unix
    }

    pub fn now(&self) -> Now {
        Now { steady: self.steady, unix: self.unix.unwrap_or_default() }
    }

    /// How many of its origin's messages are missing before it. `None` for a repeat.
    fn gap_before(&mut self, entry: &Entry) -> Option<u64> {
        let known = self.numbers.iter().rposition(|(origin, _)| *origin == entry.origin);
        let last =
            known.and_then(|index| self.numbers.remove(index)).map_or(0, |(_, number)| number);
        self.numbers.push_back((entry.origin, last.max(entry.number)));
        self.numbers.drain(..self.numbers.len().saturating_sub(ORIGINS));
        (entry.number > last).then(|| known.map_or(0, |_| entry.number - last - 1))
    }
}

impl Replica {
    /// Applies the log's next message. Every replica passes over the same repeats and the same nonsense.
    pub fn follow(&mut self, stored: &LogMessage) -> Option<Followed> {
        let progress = &mut self.shared.progress;
        progress.position = stored.position;
        progress.weight += stored.bytes.len().max(LEAST_WEIGHT) as u64;
        progress.steady += progress
            .unix
            .replace(stored.time)
            .map_or(Duration::ZERO, |before| stored.time.since(before));

        let entry = Entry::decode(&stored.bytes[..]).ok()?;
        let missed = progress.gap_before(&entry)?;
        let (now, origin, partitions) =
            (progress.now(), entry.origin, Partitions::from_record(entry.partitions));
        // The missing messages may have held reports, which later ones must not overtake.
        if missed > 0 && self.center.settings().has_second_edition() {
            let callers = self.shared.callers.iter().map(|(_, caller)| *caller);
            let own: Vec<_> = callers.filter(|caller| caller.origin == origin).collect();
            own.into_iter().for_each(|caller| self.hang_up(caller));
        }
        for stored in entry.inputs {
            let caller = Caller { origin, partitions, ticket: stored.ticket };
            let is_fresh =
                now.steady <= Duration::from_millis(stored.given_ms).saturating_add(MAX_INPUT_AGE);
            match decode_input(stored) {
                Some(input) if is_fresh || matches!(input, Input::Configure(_)) => {
                    self.apply(now, caller, input)
                }
                // What follows on that stream would leave a gap.
                _ => self.hang_up(caller),
            }
        }
        self.center.handle_tick(now);
        Some(Followed { origin, missed })
    }
}

/// Puts one process's inputs into messages of bounded size, in order.
pub struct EntryBuilder {
    origin: u64,
    partitions: Partitions,
    number: u64,
    /// Bytes for the inputs of one message.
    room: usize,
    /// Each with its size.
    waiting: VecDeque<(usize, StoredInput)>,
    waiting_bytes: usize,
}

impl EntryBuilder {
    pub fn new(origin: u64, partitions: Partitions, capacity: usize) -> Self {
        Self {
            origin,
            partitions,
            number: 0,
            room: capacity - FRAME,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
        }
    }

    /// It holds for the inputs that come from now on.
    pub fn set_capacity(&mut self, capacity: usize) {
        self.room = capacity - FRAME;
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.waiting_bytes >= self.room
    }

    pub fn push(&mut self, PendingInput { ticket, at, input }: PendingInput) {
        let mut stored =
            StoredInput { ticket, given_ms: at.as_millis() as u64, ..StoredInput::default() };
        // No sensor has so long a name, and the refusal says as much of a shortened one.
        let short = |name: &str| name[..name.floor_char_boundary(self.room / 2)].to_owned();
        match input {
            Input::Hello(mut hello) => {
                hello.sensor = short(&hello.sensor);
                stored.request = Some((&Uplink::Hello(hello)).into());
            }
            Input::Batch(batch) => return self.push_batch(&stored, batch),
            Input::Disconnect => {}
            Input::Act(sensor, Action::Isolate) => stored.isolate = Some(short(&sensor)),
            Input::Act(sensor, _) => stored.readmit = Some(short(&sensor)),
            Input::Configure(configuration) => {
                stored.configuration = Some(encode(&configuration.to_record()).unwrap_or_default())
            }
        }
        self.wait(stored);
    }

    /// A batch that is too large goes in parts, of which only the last tells the node's progress.
    fn push_batch(&mut self, frame: &StoredInput, mut batch: Batch) {
        let framed = |batch: &Batch| StoredInput { request: Some(batch.into()), ..frame.clone() };
        let whole = framed(&batch);
        if whole.encoded_len() <= self.room {
            return self.wait(whole);
        }
        let reports = std::mem::take(&mut batch.reports);
        let room = self.room.saturating_sub(framed(&batch).encoded_len() + 2 * FIELD_OVERHEAD);
        let mut part =
            Batch { progress: None, finished: false, wants_guidance: None, ..batch.clone() };
        let mut used = 0;
        for mut numbered in reports {
            let size =
                |numbered: &Numbered| v1::Report::from(numbered).encoded_len() + FIELD_OVERHEAD;
            let mut needed = size(&numbered);
            if needed > room {
                // Without its numbers it is rejected and counted as malformed.
                let reading = Reading::new(numbered.report.reading.time, []);
                numbered.report = Report::new(reading, [].into(), numbered.report.outcome).into();
                needed = size(&numbered);
            }
            if used + needed > room {
                self.wait(framed(&part));
                (part.reports, used) = (Vec::new(), 0);
            }
            part.reports.push(numbered);
            used += needed;
        }
        self.wait(framed(&Batch { reports: part.reports, ..batch }));
    }

    fn wait(&mut self, input: StoredInput) {
        let size = input.encoded_len() + FIELD_OVERHEAD;
        self.waiting_bytes += size;
        self.waiting.push_back((size, input));
    }

    /// The next message. One without inputs only marks the time.
    pub fn build(&mut self) -> Bytes {
        let (mut inputs, mut total) = (Vec::new(), 0);
        while let Some((size, input)) =
            self.waiting.pop_front_if(|(size, _)| total == 0 || total + *size <= self.room)
        {
            total += size;
            inputs.push(input);
        }
        self.waiting_bytes -= total;
        self.number += 1;
        let entry = Entry {
            origin: self.origin,
            number: self.number,
            partitions: self.partitions.to_record(),
            inputs,
        };
        entry.encode_to_vec().into()
    }
}

stored_as!(struct Progress => format1::Progress { position, weight, unix, steady, numbers });

#[cfg(test)]
mod tests {
    use millman_testing::{at, batch, parse, plane, reports};

    use super::*;

    #[test]
    fn a_batch_too_large_for_one_message_arrives_whole_in_order_and_with_its_progress_last() {
        let readings = (0..200).map(|second| Reading::new(at(second.into()), [1.0, 2.0]));
        let mut sent = reports(&parse(&plane(1)).model, 0, readings);
        std::sync::Arc::make_mut(&mut sent[70].report).mean = [1.0; 900].into();
        let mut builder = EntryBuilder::new(1, Partitions::ALL, 4096);
        let input = Input::Batch(Batch { progress: Some(at(200.0)), ..batch(&sent) });
        builder.push(PendingInput { ticket: 1, at: Duration::ZERO, input });

        let mut parts = Vec::new();
        while !builder.is_empty() {
            let bytes = builder.build();
            assert!(bytes.len() <= 4096);
            for input in Entry::decode(&bytes[..]).unwrap().inputs {
                let Some(Input::Batch(part)) = decode_input(input) else { panic!("not a batch") };
                parts.push(part);
            }
        }
        assert!(!builder.is_full() && parts.len() > 10);
        assert_eq!(parts.iter().position(|part| part.progress.is_some()), Some(parts.len() - 1));
        let received: Vec<_> = parts.into_iter().flat_map(|part| part.reports).collect();
        assert!(received.iter().map(|numbered| numbered.sequence).eq(1..=200));
        let changed =
            received.iter().zip(&sent).filter(|(ours, theirs)| ours.report != theirs.report);
        assert!(changed.map(|(ours, _)| (ours.sequence, ours.report.mean.len())).eq([(71, 0)]));
    }

    /// A replica of a log in which a node sends three reports, one to a message, under an edition of the rules.
    /// The message with the second is lost.
    fn after_a_lost_message(edition: u32) -> Replica {
        let (scenario, mut replica) = (parse(&plane(1)), Replica::unconfigured().unwrap());
        let sent = reports(
            &scenario.model,
            0,
            (0..3).map(|second| Reading::new(at(second.into()), [1.0, 2.0])),
        );
        let settings = millman_engine::center::Settings { edition, ..Default::default() };
        let opening = [
            Input::Configure(Configuration {
                scenario: scenario.text.clone(),
                settings,
                retire: None,
            }),
            Input::Hello(millman_testing::hello(&scenario.model, 0, 1)),
        ];
        let mut builder = EntryBuilder::new(1, Partitions::ALL, 4096);
        for (index, input) in
            opening.into_iter().chain(sent.chunks(1).map(batch).map(Input::Batch)).enumerate()
        {
            builder.push(PendingInput { ticket: 1, at: Duration::ZERO, input });
            let stored = LogMessage {
                position: replica.progress().position + 1,
                time: at(0.0),
                bytes: builder.build(),
            };
            if index != 3 {
                assert_eq!(replica.follow(&stored).unwrap().missed, u64::from(index == 4));
                assert!(replica.follow(&stored).is_none());
            }
        }
        replica
    }

    #[test]
    fn after_a_gap_no_report_overtakes_the_lost_ones() {
        let replica = after_a_lost_message(1);
        let account = &replica.center.ledger().accounts[0];
        assert!(
            account.cursor(1) == 1
                && account.losses.is_empty()
                && !replica.center.nodes()[0].connected
        );
    }

    #[test]
    fn a_log_of_the_first_edition_gives_the_reports_that_it_always_did() {
        assert_eq!(after_a_lost_message(0).center.ledger().accounts[0].reports, 2);
    }
}
