//! A run's estimates from all its readings, later ones included.

use std::collections::BTreeMap;

use millman_estimation::{
    Caveat, Estimate, Gaussian, Model, Reading, Smoother, Target, Time, kernels::Scene,
};

use super::{Probe, Run, Sink, Step};
use crate::{Epoch, Error, Row};

/// A target from one of its appearances on.
struct Life<'a> {
    smoother: Smoother<'a>,
    rows: Vec<Wanted>,
}

/// A row that is to be given, with what the filter knew of a track at its time.
struct Wanted {
    time: Time,
    existence: Option<f64>,
    is_contested: bool,
}

/// The smoothers of all targets or tracks.
struct Lives<'a> {
    model: &'a Model,
    all: BTreeMap<Target, Vec<Life<'a>>>,
    /// It assigns the detections, just as it does for the filter.
    scene: Option<Scene>,
}

impl Run {
    /// Gives the centralized estimates from all the readings, later ones included, with the
    /// scenario's costs. It holds every row in memory, and looks for no faulty sensors.
    pub fn smooth<S: Sink>(&self, sink: &mut S) -> Result<(), S::Error> {
        self.smoothed(None)?.into_iter().try_for_each(|row| sink.row(0, row))
    }

    /// The smoothed estimates at the probes' times, whatever their requests. The probes must be in time order.
    pub fn smooth_at(&self, probes: impl IntoIterator<Item = Probe>) -> Result<Vec<Row>, Error> {
        self.smoothed(Some(&mut probes.into_iter()))
    }

    /// At the probes' times if there are probes, and else at the rows'.
    fn smoothed(&self, probes: Option<&mut dyn Iterator<Item = Probe>>) -> Result<Vec<Row>, Error> {
        let (model, is_probed) = (&self.model, probes.is_some());
        if model.has_bounded_noise() {
            return Err(Error::Request(
                "smoothing needs Kalman filters, and this scenario has bounded estimators".into(),
            ));
        }
        if !model.modes().is_empty() {
            return Err(Error::Request(
                "a smoother follows one kind of motion, and this scenario has modes".into(),
            ));
        }
        let scene = model.tracking().map(|_| Scene::new(model, model.start()));
        let mut lives = Lives { model, all: BTreeMap::new(), scene };
        self.walk::<Error>(probes.unwrap_or(&mut std::iter::empty()), |step: &mut Step| {
            match step {
                Step::Readings(epoch, appears) => lives.absorb(epoch, *appears)?,
                Step::Row(..) if is_probed => {}
                Step::Row(target, time, _) | Step::Probe(target, Probe { time, .. }) => {
                    lives.want(target, *time)
                }
            }
            Ok(())
        })?;

        let mut rows = Vec::new();
        for (target, lives) in lives.all.into_iter().filter(|(target, _)| self.wants(target)) {
            for mut estimate in lives.into_iter().flat_map(Life::estimates) {
                let (mean, covariance) =
                    (estimate.mean.clone(), estimate.covariance.clone().unwrap_or_default());
                let (belief, time) = (Gaussian { mean, covariance }, model.elapsed(estimate.time));
                estimate.costs = self
                    .scenario
                    .costs
                    .iter()
                    .map(|cost| cost.within(model.state(), &belief, time))
                    .collect();
                rows.push(Row { target: target.clone(), estimate, health: Vec::new() });
            }
        }
        rows.sort_by_key(|row| row.estimate.time);
        Ok(rows)
    }
}

impl<'a> Lives<'a> {
    fn absorb(
        &mut self,
        &Epoch { time, ref target, ref readings }: &Epoch,
        appears: bool,
    ) -> Result<(), Error> {
        let model = self.model;
        if appears && self.scene.is_none() {
            self.begin(target.clone(), Smoother::starting_at(model, model.birth(time)));
        }
        for &(sensor, ref reading) in readings {
            let Some(scene) = &mut self.scene else {
                self.give(target, sensor, reading)?;
                continue;
            };
            // A node skips a scan that is past the limit.
            if model.check_reading(sensor, reading).is_ok() {
                let association = scene.absorb(model, sensor, reading);
                for (track, detection) in association.assigned {
                    self.give(
                        &track,
                        sensor,
                        &reading.of_detection(&reading.detections()[detection]),
                    )?;
                }
                for (track, belief) in association.confirmed {
                    self.begin(track, Smoother::from_belief(model, time, belief));
                }
            }
        }
        Ok(())
    }

    fn begin(&mut self, target: Target, smoother: Smoother<'a>) {
        self.all.entry(target).or_default().push(Life { smoother, rows: Vec::new() });
    }

    fn give(&mut self, target: &Target, sensor: usize, reading: &Reading) -> Result<(), Error> {
        let Some(life) = self.all.get_mut(target).and_then(|lives| lives.last_mut()) else {
            return Ok(());
        };
        life.smoother.absorb(sensor, reading).map_err(|why| Error::Unusable {
            place: format!("sensor `{}`", self.model.sensors()[sensor].name),
            time: reading.time,
            why,
        })
    }

    /// Asks for a target's row, or for that of each track that is shown.
    fn want(&mut self, target: &Target, time: Time) {
        let mut add = |target: &Target, wanted| {
            if let Some(life) = self.all.get_mut(target).and_then(|lives| lives.last_mut()) {
                life.smoother.advance(time);
                life.rows.push(wanted);
            }
        };
        let Some(scene) = &self.scene else {
            return add(target, Wanted { time, existence: None, is_contested: false });
        };
        for track in scene.tracks(self.model, time) {
            add(
                &track.name,
                Wanted {
                    time,
                    existence: Some(track.existence),
                    is_contested: scene.is_contested(&track.name),
                },
            );
        }
    }
}

impl Life<'_> {
    fn estimates(self) -> impl Iterator<Item = Estimate> {
        self.smoother.estimates().into_iter().filter_map(move |mut estimate| {
            let wanted =
                &self.rows[self.rows.binary_search_by_key(&estimate.time, |row| row.time).ok()?];
            estimate.existence = wanted.existence;
            estimate.caveats.extend(wanted.is_contested.then_some(Caveat::Contested));
            Some(estimate)
        })
    }
}
