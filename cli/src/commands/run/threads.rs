//! Reading long logs and writing rows on threads of their own, so that the filter has a core to itself.
//!
//! Things cross in batches, since waking a thread costs as much as filtering several readings.

use std::{
    collections::BTreeMap,
    sync::mpsc::{self, Receiver, SyncSender},
    thread,
};

use millman_engine::{Error, Note, Readings, Source};
use millman_estimation::{Gaussian, Matrix, Time, Vector};
use millman_scenario::{Log, PlainTable, SpoolReader};

use super::{Row, Sink};
use crate::Outcome;

const BATCH: usize = 256;
/// The numbers of plain rows that make a batch.
const PLAIN_NUMBERS: usize = 1 << 16;

/// Batches that may wait for the other thread.
const QUEUE: usize = 3;

/// A log with fewer readings is not worth a thread.
const LONG_LOG: usize = 20_000;

/// A log that is read ahead if it is long and must be parsed again.
pub struct ReadAhead(pub Log);

impl Source for ReadAhead {
    fn name(&self) -> String {
        self.0.name()
    }

    fn is_corrected_for_lag(&self) -> bool {
        true
    }

    fn span(&self) -> Option<(Time, Time)> {
        self.0.span()
    }

    fn plain_table(&self) -> Option<&PlainTable> {
        self.0.plain_table()
    }

    fn spooled(&self) -> Option<SpoolReader> {
        self.0.spooled()
    }

    fn readings(&self) -> Result<Readings, Error> {
        let mut readings = Source::readings(&self.0)?;
        if self.0.survey().readings < LONG_LOG || !self.0.is_read_again() {
            return Ok(readings);
        }
        let (sender, batches) = mpsc::sync_channel(QUEUE);
        let read = move || {
            let batches = std::iter::repeat_with(|| Vec::from_iter(readings.by_ref().take(BATCH)));
            batches
                .take_while(|batch| !batch.is_empty())
                .try_for_each(|batch| sender.send(batch))
                .ok()
        };
        match thread::Builder::new().spawn(read) {
            Ok(_) => Ok(Box::new(batches.into_iter().flatten())),
            Err(_) => Source::readings(&self.0),
        }
    }
}

/// What a run gives.
enum Output {
    Row(usize, Row),
    /// The next so many of the batch's plain rows.
    Plain(usize),
    Probe(usize, Row),
    Note(Note),
    Losses(String, BTreeMap<String, u64>),
}

#[derive(Default)]
struct Batch {
    outputs: Vec<Output>,
    /// Those of the [plain rows](millman_engine::Sink::plain_row).
    times: Vec<Time>,
    /// The mean and the covariance of each.
    numbers: Vec<f64>,
}

/// Passes a run's output on to the writing thread.
pub struct Sender {
    batch: Batch,
    full: SyncSender<Batch>,
    /// Batches come back to be freed, which is slow on any thread but the one that allocated them.
    written: Receiver<Batch>,
}

/// Runs `work` on this thread, and gives its output to `sink` on another.
pub(super) fn write_behind(sink: &mut Sink, work: impl FnOnce(&mut Sender) -> Outcome) -> Outcome {
    let ((full, batches), (back, written)) = (mpsc::sync_channel::<Batch>(QUEUE), mpsc::channel());
    thread::scope(|scope| {
        let writer = thread::Builder::new().spawn_scoped(scope, move || -> Outcome {
            for batch in batches {
                batch.give_to(sink)?;
                back.send(batch).ok();
            }
            Ok(())
        })?;
        let mut sender = Sender { batch: Batch::default(), full, written };
        // The rows from before an error are still written.
        let outcome = work(&mut sender).and(sender.flush());
        drop(sender);
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(outcome)
    })
}

impl Batch {
    fn give_to(&self, sink: &mut Sink) -> Outcome {
        let states = sink.scenario.model.declared();
        let mut plain = self.times.iter().zip(self.numbers.chunks_exact(states * (1 + states)));
        for output in &self.outputs {
            match output {
                Output::Row(request, row) => sink.push(*request, row)?,
                Output::Plain(count) => {
                    let mut row = Row { mean: Vector::zeros(states), ..Row::default() };
                    for (time, numbers) in plain.by_ref().take(*count) {
                        let (mean, covariance) = numbers.split_at(states);
                        (row.time, row.covariance) =
                            (*time, Matrix::from_row_major(states, states, covariance));
                        row.mean.copy_from_slice(mean);
                        sink.push(0, &row)?;
                    }
                }
                Output::Probe(tag, row) => sink.review.probe(*tag, row)?,
                Output::Note(note) => sink.notes.note(note.to_string()),
                Output::Losses(sensor, losses) => sink.notes.losses(sensor, losses.clone()),
            }
        }
        Ok(())
    }
}

impl Sender {
    fn send(&mut self, output: Output) -> Outcome {
        self.batch.outputs.push(output);
        if self.batch.outputs.len() < BATCH { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> Outcome {
        let mut spare = self.written.try_recv().unwrap_or_default();
        spare.outputs.clear();
        spare.times.clear();
        spare.numbers.clear();
        // The writer's own error is the one that is shown.
        self.full
            .send(std::mem::replace(&mut self.batch, spare))
            .map_err(|_| "the writer has stopped".into())
    }
}

impl millman_engine::Sink for Sender {
    type Error = Box<dyn std::error::Error + Send + Sync>;

    fn row(&mut self, request: usize, row: millman_engine::Row) -> Outcome {
        self.send(Output::Row(request, row.into()))
    }

    #[inline]
    fn plain_row(&mut self, rest: &millman_engine::Row, belief: &Gaussian) -> Outcome {
        let Batch { outputs, times, numbers } = &mut self.batch;
        match outputs.last_mut() {
            Some(Output::Plain(count)) => *count += 1,
            _ => outputs.push(Output::Plain(1)),
        }
        times.push(rest.estimate.time);
        numbers.extend_from_slice(&belief.mean);
        numbers.extend_from_slice(belief.covariance.as_slice());
        if numbers.len() < PLAIN_NUMBERS { Ok(()) } else { self.flush() }
    }

    fn probe(&mut self, tag: usize, row: millman_engine::Row) -> Outcome {
        self.send(Output::Probe(tag, row.into()))
    }

    fn note(&mut self, note: Note) {
        self.batch.outputs.push(Output::Note(note));
    }

    fn losses(&mut self, sensor: &str, losses: BTreeMap<String, u64>) {
        self.batch.outputs.push(Output::Losses(sensor.into(), losses));
    }
}
