//! What can be asked of a fusion, and what comes back.

use std::{fmt, str::FromStr, time::Duration};

use crate::{Cost, CostMethod, CostValue, Error, Matrix, Model, Time, Vector};

/// How the nodes' estimates become one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// Matrix weights: the best linear unbiased combination.
    Matrix,
    /// One weight per node and state.
    Diagonal,
    /// One weight per node.
    Scalar,
    /// Matrix weights with the prior as one more node.
    LeastSquares,
    /// One Kalman filter over all the readings.
    Centralized,
    /// Covariance intersection, which is safe under any correlation.
    Intersection,
    /// The fusion of bounded-noise estimators.
    Bounded,
    /// One node's own estimate.
    Local(String),
}

impl Rule {
    const NAMED: [(&str, Self); 7] = [
        ("matrix", Self::Matrix),
        ("diagonal", Self::Diagonal),
        ("scalar", Self::Scalar),
        ("least-squares", Self::LeastSquares),
        ("centralized", Self::Centralized),
        ("intersection", Self::Intersection),
        ("bounded", Self::Bounded),
    ];

    /// The rule of a command or a call that names none: the model's own choice, or else `matrix`,
    /// unless it has bounded estimators, inputs, modes or tracks.
    pub fn default_for(model: &Model) -> Self {
        match &model.estimator().rule {
            Some(rule) => rule.clone(),
            None if model.has_bounded_noise() => Self::Bounded,
            None if model.has_inputs()
                || model.tracking().is_some()
                || !model.modes().is_empty() =>
            {
                Self::Centralized
            }
            None => Self::Matrix,
        }
    }

    /// The rules that combine this model's nodes, the default first.
    pub fn fusing(model: &Model) -> Vec<Self> {
        if !model.modes().is_empty() {
            return vec![Self::Centralized];
        }
        let rules = Self::NAMED.into_iter().map(|(_, rule)| rule);
        let mut rules: Vec<_> =
            rules.filter(|rule| (*rule == Self::Bounded) == model.has_bounded_noise()).collect();
        rules.sort_by_key(|rule| *rule != Self::default_for(model));
        rules
    }

    /// The rule for each of this model's sensors. An input has none, and with modes no sensor has.
    pub fn locals(model: &Model) -> Vec<Self> {
        let sensors = model
            .sensors()
            .iter()
            .filter(|sensor| sensor.input().is_none() && model.modes().is_empty());
        sensors.map(|sensor| Self::Local(sensor.name.clone())).collect()
    }
}

impl FromStr for Rule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let named = Self::NAMED.into_iter().find(|(name, _)| *name == text).map(|(_, rule)| rule);
        named.or_else(|| Some(Self::Local(text.strip_prefix("local:")?.into()))).ok_or_else(|| {
            let names = Self::NAMED.map(|(name, _)| name).join(", ");
            Error::Request(format!("there is no rule `{text:.80}`: use {names} or local:SENSOR"))
        })
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(sensor) => write!(formatter, "local:{sensor}"),
            _ => formatter.write_str(
                Self::NAMED.iter().find(|(_, rule)| rule == self).map_or("", |(name, _)| name),
            ),
        }
    }
}

/// The order of predicting and fusing (Song, Jeon and Shin, 2011).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Predictor {
    /// Predict the fused estimate.
    #[default]
    Pff,
    /// Fuse the local predictions.
    Flp,
}

/// A question about the state.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// How the nodes' estimates become one.
    pub rule: Rule,
    /// How far ahead to predict.
    pub lead: Duration,
    /// The order of predicting and fusing.
    pub predictor: Predictor,
    /// The functions of the state whose means and variances are wanted.
    pub costs: Vec<Cost>,
    /// Where their estimates come from.
    pub cost_method: CostMethod,
    /// Whether the sensors' errors are wanted too.
    pub sensor_errors: bool,
}

impl Request {
    /// This rule's estimate, with no lead and no costs.
    pub fn new(rule: Rule) -> Self {
        Self {
            rule,
            lead: Duration::ZERO,
            predictor: Predictor::default(),
            costs: Vec::new(),
            cost_method: CostMethod::default(),
            sensor_errors: false,
        }
    }

    /// Refuses a request that has no meaning for this model, and says what to ask instead.
    pub fn check(&self, model: &Model) -> Result<(), Error> {
        let refusal = match (&self.rule, model.has_bounded_noise()) {
(rule, _) if !model.modes().is_empty() && (*rule != Rule::Centralized || self.cost_method == CostMethod::Local) => {
    "with modes there are no local filters: use the rule `centralized` and the costs `state`".into()
}
            (Rule::Local(name), _) if model.sensors()[model.find_sensor(name)?].input().is_some() => { format!("`{name}` is an input, and has no estimate of its own: name a sensor")
}
(Rule::Bounded, false) => "the rule `bounded` needs `estimator.kind = \"bounded\"`: \
                with Kalman filters use `matrix`"
                .into(),
            (Rule::Bounded | Rule::Local(_), true) if self.cost_method == CostMethod::Local => {
                "bounded estimators have no covariances to weigh local costs by: use the costs `state`".into()
            }
            (Rule::Bounded | Rule::Local(_), _) | (_, false) => {
                if self.costs.iter().all(|cost| cost.fits(model.declared())) {
                    return model.check_lead(self.lead);
                }
                "a cost uses a state that the model does not have".into()
            }
            (rule, true) => format!(
                "the rule `{rule}` needs covariances, and bounded estimators have none: \
                 use `bounded` or `local:SENSOR`"
            ),
        };
        Err(Error::Request(refusal))
    }
}

/// An answer to a [`Request`]. All its numbers are finite.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The time that it is for, lead included.
    pub time: Time,
    /// The state, in the order of its names.
    pub mean: Vector,
    /// Bounded estimators have none.
    pub covariance: Option<Matrix>,
    /// One per cost in the request; `None` where its formula is undefined.
    pub costs: Vec<Option<CostValue>>,
    /// Each sensor's share tr(Wᵢ)/n of the estimate. Empty for the centralized filter.
    pub weights: Vec<f64>,
    /// Reasons to trust it less than its covariance says.
    pub caveats: Vec<Caveat>,
    /// If they were asked for, one per [error state](Model::error_states). Under every rule they are the
    /// centralized filter's.
    pub sensor_errors: Vec<CostValue>,
    /// For a track, the probability that it follows a real target.
    pub existence: Option<f64>,
    /// The probability of each of the model's [modes](Model::modes).
    pub modes: Vec<f64>,
}

impl Estimate {
    /// An estimate with no costs, weights or caveats.
    pub fn new(time: Time, mean: Vector, covariance: Option<Matrix>) -> Self {
        Self {
            time,
            mean,
            covariance,
            costs: Vec::new(),
            weights: Vec::new(),
            caveats: Vec::new(),
            sensor_errors: Vec::new(),
            existence: None,
            modes: Vec::new(),
        }
    }
}

/// A reason to trust an estimate less than its covariance says. Sensors are given by name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Caveat {
    /// The sensor contradicts another, and neither can be blamed.
    #[error(
        "sensor `{0}` conflicts with the rest, and it is not known which is wrong: do not trust the estimate"
    )]
    Conflict(String),
    /// No gain of this bounded estimator meets the contraction bound.
    #[error(
        "no gain of sensor `{0}` meets the contraction bound, because the dynamics do not shrink \
         what it cannot see: it runs on the best gain there is, and its error may grow"
    )]
    Uncontracted(String),
    /// The sensor's node has had no fresh guidance.
    #[error("sensor `{0}` has no fresh guidance, and linearises at its own estimate")]
    Unguided(String),
    /// The dynamics could not be followed up to this time.
    #[error(
        "the dynamics were undefined, overflowed or took too many steps, \
         so the state was held and its covariance widened"
    )]
    StateHeld,
    /// The prior has grown too vague for the rules that use it.
    #[error(
        "the prior has outgrown double precision and is retired: \
         `least-squares` gives `matrix`, and the costs `local` give `state`"
    )]
    PriorRetired,
    /// The input's readings have stopped, or have never begun.
    #[error(
        "input `{0}` has no recent reading, so its last value is held, and trusted less and less"
    )]
    InputStopped(String),
    /// The readings put this state far outside its bounds.
    #[error(
        "the readings put `{0}` far outside its bounds, so either they or the bounds are wrong"
    )]
    OutOfBounds(String),
    /// The readings so far fit several places, or a curved region such as a ring.
    #[error(
        "the readings do not fix the state yet: the estimate is the likeliest of several that fit them"
    )]
    Ambiguous,
    /// The innovations are far larger than the covariance allows.
    #[error(
        "the readings contradict the estimate: the filter has lost the state, \
         a reading was an outlier, or the noises are too small"
    )]
    Lost,
    /// The sensor's readings keep failing its gate, or lately made it give way.
    #[error(
        "readings of sensor `{0}` have failed its gate by far or again and again, \
         and it is not known yet whether they are outliers or the state has jumped"
    )]
    Outliers(String),
    /// The sensor has read an angle of well over 2π, and does not state its unit.
    #[error(
        "sensor `{0}` reads an angle beyond ±2π, so it is likely in degrees: \
         give its column \"degrees\" in `units`, or \"radians\" if it counts whole turns"
    )]
    NotRadians(String),
    /// The estimate was so much vaguer than a reading that rounding has spoilt the covariance.
    #[error(
        "the estimate was over 1e13 times vaguer than the readings, so its variances have lost their digits: \
         give the prior smaller ones"
    )]
    DigitsLost,
    /// Another assignment of a recent scan's detections was nearly as likely.
    #[error(
        "a recent detection may have been clutter or another target's, and the covariance takes it to be this one's"
    )]
    Contested,
}

impl Caveat {
    /// A short name for its kind.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Conflict(_) => "conflict",
            Self::Uncontracted(_) => "uncontracted",
            Self::Unguided(_) => "unguided",
            Self::StateHeld => "state-held",
            Self::PriorRetired => "prior-retired",
            Self::InputStopped(_) => "input-stopped",
            Self::OutOfBounds(_) => "out-of-bounds",
            Self::Ambiguous => "ambiguous",
            Self::Lost => "lost",
            Self::Outliers(_) => "outliers",
            Self::NotRadians(_) => "not-radians",
            Self::DigitsLost => "digits-lost",
            Self::Contested => "contested",
        }
    }
}
