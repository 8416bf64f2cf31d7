//! Targets that come and go, and the scans in which sensors detect some of them among clutter.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use millman_estimation::{Context, Detection, Model, Reading, Target, Time, Vector, limits};
use millman_scenario::{Landmarks, Scenario, TrueTarget};

use crate::{
    RunError, Sample,
    draw::{Purpose, Random},
    world::World,
};

/// Targets that may exist at once.
const TARGETS: usize = 1_000_000;

pub(crate) struct TrueScene {
    scenario: Scenario,
    model: Arc<Model>,
    landmarks: Vec<Arc<Landmarks>>,
    /// It never moves, and only keeps the sensors' clocks and their known values.
    clock: World,
    /// Each with the first time without it.
    targets: Vec<(World, Time)>,
    /// The listed targets that are yet to begin, in order.
    listed: VecDeque<TrueTarget>,
    next_birth: Time,
    /// How many there have been.
    count: usize,
    clutter: Vec<Clutter>,
    random: Random,
}

/// A sensor's false detections.
#[derive(Clone)]
pub(crate) struct Clutter {
    region: Vec<(f64, f64)>,
    /// Per scan.
    mean: f64,
}

impl Clutter {
    /// So many times as many as the sensor is declared to make.
    pub fn of(scenario: &Scenario, sensor: usize, factor: f64) -> Result<Self, RunError> {
        let settings = &scenario.model.sensors()[sensor];
        let refuse = |why: String| RunError::Other(format!("sensor `{}` {why}", settings.name));
        let region = scenario.sources[sensor].clutter_region.clone();
        let region = region.ok_or_else(|| {
            refuse("needs `clutter_region`, to make false detections in a simulation".into())
        })?;
        let density = settings.detector.as_ref().map_or(0.0, |detector| detector.clutter_density);
        let (mean, most) = (
            factor * density * region.iter().map(|(low, high)| high - low).product::<f64>(),
            4 * limits::DETECTIONS,
        );
        if mean.is_nan() || mean > most as f64 {
            return Err(refuse(format!(
                "would make {mean:.3e} false detections a scan, and the simulator's limit is {most}"
            )));
        }
        Ok(Self { region, mean })
    }

    /// Adds a Poisson number of them, and sorts all so that their order tells nothing.
    pub fn add_to(&self, detections: &mut Vec<Detection>, random: &mut Random) {
        let count = random.poisson(self.mean);
        detections.extend((0..count).map(|_| Detection::new(random.within(&self.region))));
        detections.sort_by(|a, b| a.values[0].total_cmp(&b.values[0]));
    }
}

impl TrueScene {
    pub fn new(
        scenario: &Scenario,
        model: Arc<Model>,
        landmarks: &[Arc<Landmarks>],
        seed: u64,
        duration: Option<Duration>,
    ) -> Result<Self, RunError> {
        let (simulation, start) = (&scenario.simulation, model.start());
        let mut listed = simulation.listed.clone();
        listed.sort_by_key(|target| target.start);
        let mut scene = Self {
            clock: World::new(
                scenario,
                model.clone(),
                landmarks,
                Target::default(),
                seed,
                duration,
            )?,
            clutter: (0..model.sensors().len())
                .map(|sensor| Clutter::of(scenario, sensor, 1.0))
                .collect::<Result<_, _>>()?,
            scenario: scenario.clone(),
            model,
            landmarks: landmarks.into(),
            targets: Vec::new(),
            listed: listed.into(),
            next_birth: start,
            count: 0,
            random: Random::new(seed, Purpose::Scene),
        };
        let is_empty = simulation.listed.is_empty() && simulation.birth_rate == 0.0;
        (0..simulation.targets.unwrap_or(is_empty.into()))
            .try_for_each(|_| scene.draw_target(start))?;
        scene.next_birth = scene.after(start, Some(simulation.birth_rate.recip()));
        Ok(scene)
    }

    /// For each time, one sample with the scans and no name, and then one with the truth of each target.
    pub fn samples(mut self) -> impl Iterator<Item = Result<Sample, RunError>> {
        let mut has_failed = false;
        let instants = std::iter::from_fn(move || {
            let (time, due) = self.clock.next_due().filter(|_| !has_failed)?;
            Some(self.instant(time, due).inspect_err(|_| has_failed = true))
        });
        instants.flat_map(Sample::each)
    }

    /// The end of an exponential wait with this mean in seconds. With none, it never ends.
    fn after(&mut self, time: Time, mean: Option<f64>) -> Time {
        let wait =
            mean.and_then(|mean| Duration::try_from_secs_f64(self.random.exponential(mean)).ok());
        wait.map_or(Time::MAX, |wait| time + wait)
    }

    fn add_target(&mut self, start: Time, end: Time) -> Result<&mut Vector, RunError> {
        if self.targets.len() >= TARGETS {
            return Err(RunError::Other(format!(
                "the simulation is past the limit of {TARGETS} targets"
            )));
        }
        self.count += 1;
        let name = format!("t{}", self.count).parse().unwrap_or_default();
        let world = World::new(
            &self.scenario,
            self.model.clone(),
            &self.landmarks,
            name,
            self.random.bits(),
            None,
        )?;
        Ok(&mut self.targets.push_mut((world.starting_at(start), end)).0.state)
    }

    fn draw_target(&mut self, start: Time) -> Result<(), RunError> {
        let end = self
            .after(start, self.scenario.simulation.lifetime.map(|lifetime| lifetime.as_secs_f64()));
        let place = self
            .scenario
            .simulation
            .region
            .as_ref()
            .map(|region| self.random.within(region))
            .unwrap_or_default();
        let (model, state) = (self.model.clone(), self.add_target(start, end)?);
        let position = model.tracking().into_iter().flat_map(|tracking| &tracking.position);
        position.zip(place.iter()).for_each(|(&index, &value)| state[index] = value);
        Ok(())
    }

    fn instant(&mut self, time: Time, due: Vec<usize>) -> Result<Vec<Sample>, RunError> {
        let origin = self.model.start();
        while let Some(target) = self.listed.pop_front_if(|target| origin + target.start <= time) {
            *self.add_target(origin + target.start, origin + target.end)? = target.initial;
        }
        while self.next_birth <= time {
            self.draw_target(self.next_birth)?;
            self.next_birth =
                self.after(self.next_birth, Some(self.scenario.simulation.birth_rate.recip()));
        }
        self.targets.retain(|(_, end)| time < *end);
        self.targets.iter_mut().try_for_each(|(target, _)| target.advance(time))?;

        let readings = due.into_iter().map(|sensor| (sensor, self.scan(sensor, time))).collect();
        let truths = self
            .targets
            .iter()
            .map(|(own, _)| Sample::of_truth(time, own.target.clone(), own.state.clone()));
        Ok([Sample { time, target: Target::default(), truth: None, readings }]
            .into_iter()
            .chain(truths)
            .collect())
    }

    fn scan(&mut self, sensor: usize, time: Time) -> Reading {
        let (known, mut detections) = (self.clock.signal(sensor, time), Vec::new());
        let Some(detector) = &self.model.sensors()[sensor].detector else {
            return Reading::of_scan(time, []);
        };
        for (target, _) in &mut self.targets {
            let context = Context::new(&target.state, self.model.elapsed(time)).with_given(&known);
            if self.random.unit() < detector.probability
                && detector.field_of_view.iter().all(|region| region.contains(context))
            {
                detections.push(Detection::new(target.measure(sensor, known.clone()).values));
            }
        }
        self.clutter[sensor].add_to(&mut detections, &mut self.random);
        Reading::of_scan(time, detections).with_known(known)
    }
}
