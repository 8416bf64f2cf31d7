//! Which columns a table has, whatever its format.

use millman_scenario::{Frame, Scenario};

use crate::{Outcome, commands::run::Row};

/// The time, the target if there are many, the numbers, and the flags if they are wanted.
pub struct Columns {
    pub has_target: bool,
    /// The names of the [numbers](Columns::numbers).
    pub names: Vec<String>,
    pub has_flags: bool,
    has_variances: bool,
    /// How many of the sensors' errors are printed.
    errors: usize,
    /// The pairs of states whose covariances are printed.
    pairs: Vec<(usize, usize)>,
    frame: Option<Frame>,
    sensors: Vec<String>,
}

impl Columns {
    pub fn new(
        scenario: &Scenario,
        covariance: bool,
        sensor_errors: bool,
        has_flags: bool,
    ) -> Outcome<Self> {
        let model = &scenario.model;
        let (states, has_variances) = (&model.state().names, !model.has_bounded_noise());
        if covariance && !has_variances {
            return Err("bounded estimators have no covariance: leave out --covariance".into());
        }
        let mut names = Vec::new();
        for name in
            states.iter().map(String::as_str).chain(scenario.costs.iter().map(|cost| cost.name()))
        {
            names.push(name.to_owned());
            names.extend(has_variances.then(|| format!("{name}_var")));
        }
        let pairs = (0..states.len()).flat_map(|i| (i + 1..states.len()).map(move |j| (i, j)));
        let pairs: Vec<_> = pairs.filter(|_| covariance).collect();
        names.extend(pairs.iter().map(|&(i, j)| format!("{}_{}_cov", states[i], states[j])));
        names.extend(scenario.frame.iter().flat_map(|_| ["latitude".into(), "longitude".into()]));
        names.extend(model.tracking().map(|_| "existence".into()));
        names.extend(model.modes().iter().map(|mode| format!("{}_probability", mode.name)));
        let errors = if sensor_errors { model.error_states() } else { &[] };
        if sensor_errors && errors.is_empty() {
            return Err("no sensor has an `offset`, a `scale_error` or a `lag` with a `variance`: leave out --sensor-errors".into());
        }
        for name in
            errors.iter().flat_map(|error| [error.name.clone(), format!("{}_var", error.name)])
        {
            if names.contains(&name) {
                return Err(format!(
                    "--sensor-errors would give the output a second column `{name}`: rename one"
                )
                .into());
            }
            names.push(name);
        }
        Ok(Self {
            errors: errors.len(),
            has_target: model.has_many_targets(),
            names,
            has_flags,
            has_variances,
            pairs,
            frame: scenario.frame.clone(),
            sensors: model.sensors().iter().map(|sensor| sensor.name.clone()).collect(),
        })
    }

    /// `None` stands for a cost that is undefined.
    pub fn numbers(&self, row: &Row) -> impl Iterator<Item = Option<f64>> {
        let quantities = row.quantities().flat_map(|(mean, variance)| {
            [mean].into_iter().chain(self.has_variances.then_some(variance))
        });
        let covariances =
            self.pairs.iter().map(|&pair| row.covariance.as_ref().map(|matrix| matrix[pair]));
        let place = self
            .frame
            .iter()
            .flat_map(|frame| <[f64; 2]>::from(frame.to_geodetic(&row.mean)).map(Some));
        let errors = row
            .sensor_errors
            .iter()
            .take(self.errors)
            .flat_map(|error| [Some(error.mean), error.variance]);
        let probabilities = row.existence.iter().chain(&row.modes).copied().map(Some);
        quantities.chain(covariances).chain(place).chain(probabilities).chain(errors)
    }

    /// The codes of a row's caveats, and its isolated sensors.
    pub fn flags(&self, row: &Row) -> Vec<String> {
        let isolated =
            row.isolated.iter().map(|&sensor| format!("isolated:{}", self.sensors[sensor]));
        let mut flags: Vec<_> =
            row.caveats.iter().map(|(code, _)| code.clone()).chain(isolated).collect();
        flags.dedup();
        flags
    }
}
