use millman_estimation::{CostValue, Gaussian, Matrix, Target, Time, Vector};
use millman_proto::v1;

/// One estimate, whether it came from this process or over the network.
#[derive(Default)]
pub struct Row {
    pub time: Time,
    pub target: Target,
    pub mean: Vector,
    pub covariance: Option<Matrix>,
    pub costs: Vec<Option<CostValue>>,
    pub sensor_errors: Vec<CostValue>,
    /// The latitude and the longitude, if a center has worked them out.
    pub geodetic: Option<(f64, f64)>,
    pub existence: Option<f64>,
    /// The probability of each mode.
    pub modes: Vec<f64>,
    /// Each as its code and its message.
    pub caveats: Vec<(String, String)>,
    /// The indices of the sensors that are isolated.
    pub isolated: Vec<usize>,
}

impl Row {
    /// One that has only a time, a mean and a covariance.
    pub fn of_belief(time: Time, belief: &Gaussian) -> Self {
        let (mean, covariance) = (belief.mean.clone(), Some(belief.covariance.clone()));
        Self { time, mean, covariance, ..Self::default() }
    }

    /// The states and then the costs, each with its variance.
    pub fn quantities(&self) -> impl Iterator<Item = (Option<f64>, Option<f64>)> {
        let states =
            self.mean.iter().enumerate().map(|(i, &mean)| {
                (Some(mean), self.covariance.as_ref().map(|matrix| matrix[(i, i)]))
            });
        states.chain(
            self.costs
                .iter()
                .map(|cost| (cost.map(|cost| cost.mean), cost.and_then(|cost| cost.variance))),
        )
    }
}

impl From<millman_engine::Row> for Row {
    fn from(row: millman_engine::Row) -> Self {
        let (isolated, estimate) = (row.isolated().collect(), row.estimate);
        Self {
            time: estimate.time,
            target: row.target,
            mean: estimate.mean,
            covariance: estimate.covariance,
            costs: estimate.costs,
            sensor_errors: estimate.sensor_errors,
            geodetic: None,
            existence: estimate.existence,
            modes: estimate.modes,
            caveats: estimate
                .caveats
                .iter()
                .map(|caveat| (caveat.code().into(), caveat.to_string()))
                .collect(),
            isolated,
        }
    }
}

impl From<v1::Estimate> for Row {
    fn from(estimate: v1::Estimate) -> Self {
        let value = |cost: &v1::Cost| Some(CostValue { mean: cost.mean?, variance: cost.variance });
        let isolated = estimate
            .nodes
            .iter()
            .enumerate()
            .filter(|(_, node)| node.standing() == v1::Standing::Isolated);
        Self {
            time: Time::from_nanos(estimate.time_ns),
            target: estimate.target.parse().unwrap_or_default(),
            covariance: Matrix::from_row_major(
                estimate.mean.len(),
                estimate.mean.len(),
                &estimate.covariance,
            ),
            mean: estimate.mean[..].into(),
            costs: estimate.costs.iter().map(value).collect(),
            sensor_errors: estimate.sensor_errors.iter().filter_map(value).collect(),
            geodetic: estimate.latitude.zip(estimate.longitude),
            existence: estimate.existence,
            modes: estimate.modes.iter().map(|mode| mode.probability).collect(),
            isolated: isolated.map(|(sensor, _)| sensor).collect(),
            caveats: estimate
                .caveats
                .into_iter()
                .map(|caveat| (caveat.code, caveat.message))
                .collect(),
        }
    }
}
