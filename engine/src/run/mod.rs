//! Going through recorded readings, and giving a row for each time.

mod filtering;
mod one_thread;
mod smoothing;

use std::{collections::BTreeMap, num::NonZero, sync::Arc, time::Duration};

use millman_estimation::{Fusion, Gaussian, Model, Request, Rule, Sensor, Skip, Target, Time};
use millman_scenario::Scenario;

use crate::{Epoch, Epochs, Error, Note, Row, Source, offline::Mode, source::Lagging};

/// Rows that a regular grid may have.
const GRID_ROWS: f64 = 1e8;

/// Where a [`Run`] puts its results. A `Vec<Row>` is one, which keeps the first request's rows.
pub trait Sink {
    /// Why it may refuse a row, or why the run may fail.
    type Error: From<Error>;

    /// Takes the next row of the request with this index. An error ends the run.
    fn row(&mut self, request: usize, row: Row) -> Result<(), Self::Error>;

    /// Takes the next row of the first request, as one that is only lent and the mean and covariance to put into
    /// it. It has no costs, caveats, sensors' errors or isolated sensors, and its target has no name.
    #[doc(hidden)]
    fn plain_row(&mut self, rest: &Row, belief: &Gaussian) -> Result<(), Self::Error> {
        let mut row = rest.clone();
        (row.estimate.mean, row.estimate.covariance) =
            (belief.mean.clone(), Some(belief.covariance.clone()));
        self.row(0, row)
    }

    /// Takes the answer to a probe with this tag.
    fn probe(&mut self, _tag: usize, _row: Row) -> Result<(), Self::Error> {
        Ok(())
    }

    /// Takes a warning.
    fn note(&mut self, _note: Note) {}

    /// At the end, takes one sensor's [losses](crate::Engine::losses).
    fn losses(&mut self, _sensor: &str, _losses: BTreeMap<String, u64>) {}
}

impl Sink for Vec<Row> {
    type Error = Error;

    fn row(&mut self, request: usize, row: Row) -> Result<(), Error> {
        self.extend((request == 0).then_some(row));
        Ok(())
    }
}

/// An estimate that is wanted beside a run's rows, such as one at a time when the truth is known.
#[derive(Clone, Debug)]
pub struct Probe {
    /// It is from the readings up to this time.
    pub time: Time,
    /// `None` for each of the first [`Probe::TARGETS`] that are there at that time.
    pub target: Option<Target>,
    /// `None` for the run's first request.
    pub request: Option<Arc<Request>>,
    /// It comes back with the answer.
    pub tag: usize,
}

impl Probe {
    /// How many targets a probe that names none is answered for.
    pub const TARGETS: usize = 8;
}

/// A scenario with recorded readings, ready to be filtered or smoothed. It is what `millman run` does.
///
/// ```
/// # use millman_engine::{Reading, Request, Rule, Run, Scenario, Time};
/// let text = r#"
///     state = { names = ["x"], mean = [0], covariance = 100 }
///     dynamics = { model = "random-walk", noise = 0.01 }
///     sensor = [{ name = "gauge", model = "position", noise = 1 }]
/// "#;
/// let scenario = Scenario::parse("tank", text, "".as_ref())?;
/// let readings: Vec<_> = (0..5).map(|k| Reading::new(Time::from_seconds(k.into()), [3.0])).collect();
/// // For the logs that a scenario names, pass `scenario.logs()?` instead.
/// let run = Run::new(&scenario, [Some(readings)])?;
///
/// let (mut filtered, mut smoothed) = (Vec::new(), Vec::new());
/// run.filter(&[Request::new(Rule::Matrix)], &mut filtered)?;
/// run.smooth(&mut smoothed)?;
/// let [filtered, smoothed] = [filtered, smoothed].map(|rows| rows[0].estimate.covariance.clone().unwrap());
/// assert!(smoothed[(0, 0)] < 0.25 * filtered[(0, 0)]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Run {
    scenario: Scenario,
    /// The scenario's, with its prior at the start.
    model: Model,
    sources: Vec<Option<Box<dyn Source>>>,
    /// The first row's time and the last reading's.
    span: Option<(Time, Time)>,
    every: Option<Duration>,
    /// Empty for all.
    targets: Vec<Target>,
    skipped: Vec<String>,
    /// `None` for one per core.
    threads: Option<NonZero<usize>>,
}

/// What happens next in a run.
#[derive(Clone)]
enum Step {
    /// Readings, and whether their target appears with them.
    Readings(Epoch, bool),
    /// With whether the next probe is for the same time.
    Row(Target, Time, bool),
    Probe(Target, Probe),
}

/// Whoever carries out a run's steps.
trait Visitor<E> {
    fn visit(&mut self, step: &mut Step) -> Result<(), E>;

    /// No probe and no row of a grid comes before the readings up to `until`, so it may take some of those itself.
    fn take_readings(&mut self, _epochs: &mut Epochs, _until: Time) -> Result<(), E> {
        Ok(())
    }
}

impl<E, F: FnMut(&mut Step) -> Result<(), E>> Visitor<E> for F {
    fn visit(&mut self, step: &mut Step) -> Result<(), E> {
        self(step)
    }
}

impl Run {
    /// There is one source per sensor, in the scenario's order, or `None` if it never reads. Readings
    /// between the steps of discrete dynamics are refused here, before there is any row.
    pub fn new(
        scenario: &Scenario,
        sources: impl IntoIterator<Item = Option<impl Source + 'static>>,
    ) -> Result<Self, Error> {
        let boxed = |(sensor, source): (usize, Option<_>)| {
            let (source, lag) = (
                source?,
                scenario.model.sensors().get(sensor).map_or(Time::ZERO, Sensor::known_lag),
            );
            Some(match lag == Time::ZERO || Source::is_corrected_for_lag(&source) {
                true => Box::new(source) as Box<dyn Source>,
                false => Box::new(Lagging(source, lag)),
            })
        };
        let sources: Vec<_> = sources.into_iter().enumerate().map(boxed).collect();
        let sensors = scenario.model.sensors().len();
        if sources.len() != sensors {
            return Err(Error::Request(format!(
                "there are {} sources for {sensors} sensors",
                sources.len()
            )));
        }
        let spans = sources.iter().flatten().filter_map(|source| source.span());
        let (earliest, last) = spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unzip();
        let model = scenario.model.starting_at(scenario.start.or(earliest).unwrap_or_default());
        let (mut firsts, mut skipped) = (Vec::new(), Vec::new());
        for (sensor, source) in sources.iter().enumerate() {
            if let Some(source) = source {
                firsts.extend(first_usable(&model, sensor, &**source, &mut skipped)?);
            }
        }
        let span = firsts.into_iter().min().zip(last);
        Ok(Self {
            scenario: scenario.clone(),
            model,
            sources,
            span,
            every: None,
            targets: Vec::new(),
            skipped,
            threads: None,
        })
    }

    /// Gives rows on a regular grid, and not at the readings' times.
    pub fn every(mut self, step: Duration) -> Result<Self, Error> {
        let Some((first, last)) = &mut self.span else { return Ok(self) };
        let refuse = |why: String| Error::Request(why.replace("a lead", "a grid"));
        self.model.check_lead(step).map_err(|error| refuse(error.to_string()))?;
        if step.is_zero() || last.seconds_since(*first) / step.as_secs_f64() > GRID_ROWS {
            return Err(refuse(format!(
                "a grid would print more than the limit of {GRID_ROWS:e} rows"
            )));
        }
        // Discrete steps count from the start. Otherwise round times are handier.
        let origin =
            if self.model.dynamics().step.is_some() { self.model.start() } else { Time::ZERO };
        let behind = (i128::from(origin.nanos()) - i128::from(first.nanos()))
            .rem_euclid(step.as_nanos() as i128);
        *first = *first + Duration::from_nanos(behind as u64);
        Ok(Self { every: Some(step), ..self })
    }

    /// Follows only these targets. With none, it follows all.
    pub fn only(self, targets: Vec<Target>) -> Self {
        Self { targets, ..self }
    }

    /// Spreads many targets over at most so many threads, and not over all the cores. The rows are the same.
    pub fn on_threads(self, threads: NonZero<usize>) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Whether it follows a target.
    pub fn wants(&self, target: &Target) -> bool {
        self.targets.is_empty() || self.targets.contains(target)
    }

    /// When the prior holds: `state.time`, or else the time of the first reading.
    pub fn start(&self) -> Time {
        self.model.start()
    }

    /// The first row's time and the last reading's. `None` if there is no usable reading.
    pub fn span(&self) -> Option<(Time, Time)> {
        self.span
    }

    /// A sentence on each source that has readings from before the start, which are skipped.
    pub fn skipped(&self) -> &[String] {
        &self.skipped
    }

    /// Gives each request's rows from the readings up to their times, in the order of those times.
    ///
    /// A row is left out where its target or its one sensor is absent. Any other failure of the
    /// first request ends the run, while that of a later one only leaves its row out.
    pub fn filter<S: Sink>(&self, requests: &[Request], sink: &mut S) -> Result<(), S::Error> {
        self.filter_and_compare(requests, [], sink)
    }

    /// [`Run::filter`], which also answers probes. They must be in time order. One that is outside the
    /// run's [span](Run::span), or has no answer, is passed over.
    pub fn filter_and_probe<S: Sink>(
        &self,
        requests: &[Request],
        probes: impl IntoIterator<Item = Probe>,
        sink: &mut S,
    ) -> Result<(), S::Error> {
        self.filter_in(Mode::InOrder, requests, &mut probes.into_iter(), sink)
    }

    /// [`Run::filter_and_probe`] for probes that ask only by the first request's rule or by `centralized`, and for
    /// no local costs. It runs no local filters unless those answers depend on them.
    #[doc(hidden)]
    pub fn filter_and_compare<S: Sink>(
        &self,
        requests: &[Request],
        probes: impl IntoIterator<Item = Probe>,
        sink: &mut S,
    ) -> Result<(), S::Error> {
        let centralized = Request::new(Rule::Centralized);
        let needs_nodes =
            requests.iter().chain([&centralized]).any(|own| Fusion::needs_nodes(&self.model, own));
        let mode = if needs_nodes { Mode::InOrder } else { Mode::SingleFilter };
        self.filter_in(mode, requests, &mut probes.into_iter(), sink)
    }

    /// Visits the readings, and each row's and probe's time after all the readings up to it.
    fn walk<E: From<Error>>(
        &self,
        probes: &mut dyn Iterator<Item = Probe>,
        mut visitor: impl Visitor<E>,
    ) -> Result<(), E> {
        let Some((mut due, last)) = self.span else { return Ok(()) };
        let (lifecycle, first) = (self.model.lifecycle(), due);
        let mut probes = probes.filter(|probe| (first..=last).contains(&probe.time)).peekable();
        // Each target's last time.
        let mut seen = BTreeMap::<Target, Time>::new();
        let mut epochs =
            Epochs::new(self.sources.iter().map(|source| source.as_deref()), self.start())?;
        loop {
            let epoch = epochs.next().transpose()?;
            while let Some(probe) =
                probes.next_if(|probe| epoch.as_ref().is_none_or(|epoch| probe.time < epoch.time))
            {
                let chosen = probe.target.as_ref().map_or(seen.range::<Target, _>(..), |target| {
                    seen.range::<Target, _>(target..=target)
                });
                let live = chosen.filter(|(_, seen)| !lifecycle.has_expired(**seen, probe.time));
                live.take(Probe::TARGETS).try_for_each(|(target, _)| {
                    visitor.visit(&mut Step::Probe(target.clone(), probe.clone()))
                })?;
            }
            while let Some(step) =
                self.every.filter(|_| epoch.as_ref().map_or(due <= last, |epoch| due < epoch.time))
            {
                seen.retain(|_, seen| !lifecycle.has_expired(*seen, due));
                seen.keys().try_for_each(|target| {
                    visitor.visit(&mut Step::Row(target.clone(), due, false))
                })?;
                due = due + step;
            }
            let Some(epoch) = epoch else { return Ok(()) };
            if !self.wants(&epoch.target) && self.model.tracking().is_none() {
                continue;
            }
            let (target, time) = (epoch.target.clone(), epoch.time);
            let appears = match seen.get_mut(&target) {
                Some(seen) => lifecycle.has_expired(std::mem::replace(seen, time), time),
                None => seen.insert(target.clone(), time).is_none(),
            };
            let mut step = Step::Readings(epoch, appears);
            visitor.visit(&mut step)?;
            if let Step::Readings(epoch, _) = step {
                epochs.recycle(epoch);
            }
            if self.every.is_none() {
                let is_probed = probes.peek().is_some_and(|probe| probe.time == time);
                visitor.visit(&mut Step::Row(target, time, is_probed))?;
            }
            let next_row = self.every.map_or(Time::MAX, |_| due);
            visitor.take_readings(
                &mut epochs,
                probes.peek().map_or(next_row, |probe| probe.time.min(next_row)),
            )?;
        }
    }
}

/// The time of a source's first reading from the start on. It notes those before the start, and
/// refuses those between discrete steps.
fn first_usable(
    model: &Model,
    sensor: usize,
    source: &dyn Source,
    skipped: &mut Vec<String>,
) -> Result<Option<Time>, Error> {
    let (name, start, first) =
        (source.name(), model.start(), source.span().map(|(first, _)| first));
    if model.dynamics().step.is_none() && first >= Some(start) {
        return Ok(first);
    }
    let (mut first, mut early) = (None, None);
    for row in source.readings()? {
        let (line, reading) = row?;
        match model.check_reading(sensor, &reading) {
            // Its node counts a scan that is past the limit, and the tracks carry on.
            Ok(()) | Err(Skip::TooManyDetections) => first = first.or(Some(reading.time)),
            Err(Skip::BeforeStart) => early.get_or_insert((line, 0)).1 += 1,
            Err(why) => {
                return Err(Error::Unusable {
                    place: format!("{name}, line {line}"),
                    time: reading.time,
                    why,
                });
            }
        }
    }
    skipped.extend(early.map(|(line, count)| {
        format!("{name}: {count} readings from before `state.time` = {start} are skipped, starting at line {line}")
    }));
    Ok(first)
}
