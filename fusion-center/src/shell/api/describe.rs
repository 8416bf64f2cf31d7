//! Answers and statuses as protobuf messages.

use millman_engine::center::{Answer, NodeStatus};
use millman_estimation::{Caveat, CostValue, ErrorState, Model, Request, Standing, Target, Time};
use millman_proto::v1;
use millman_scenario::Frame;

fn standing(standing: Standing) -> v1::Standing {
    match standing {
        Standing::Suspect => v1::Standing::Suspect,
        Standing::Isolated => v1::Standing::Isolated,
        _ => v1::Standing::Healthy,
    }
}

fn caveat(caveat: &Caveat) -> v1::Caveat {
    v1::Caveat { code: caveat.code().into(), message: caveat.to_string() }
}

pub(super) fn estimate(
    answer: &Answer,
    target: &Target,
    request: &Request,
    model: &Model,
    frame: Option<&Frame>,
) -> v1::Estimate {
    let estimate = &answer.estimate;
    let costs = request.costs.iter().zip(&estimate.costs).map(|(cost, value)| v1::Cost {
        name: cost.name().into(),
        mean: value.map(|value| value.mean),
        variance: value.and_then(|value| value.variance),
    });
    let nodes = model.sensors().iter().enumerate().map(|(index, sensor)| {
        let retired = sensor.is_retired_at(estimate.time - request.lead);
        v1::Contribution {
            name: sensor.name.clone(),
            weight: estimate.weights.get(index).copied(),
            standing: if retired {
                v1::Standing::Retired
            } else {
                standing(answer.fusion.health(index).standing)
            }
            .into(),
            awaited: answer.awaited.contains(&index),
        }
    });
    let error = |(state, value): (&ErrorState, &CostValue)| v1::Cost {
        name: state.name.clone(),
        mean: Some(value.mean),
        variance: value.variance,
    };
    let (latitude, longitude) = frame.map(|frame| frame.to_geodetic(&estimate.mean)).unzip();
    v1::Estimate {
        time_ns: estimate.time.nanos(),
        names: model.state().names.clone(),
        mean: estimate.mean.to_vec(),
        covariance: estimate
            .covariance
            .as_ref()
            .map_or(Vec::new(), |covariance| covariance.as_slice().to_vec()),
        costs: costs.collect(),
        sensor_errors: model
            .error_states()
            .iter()
            .zip(&estimate.sensor_errors)
            .map(error)
            .collect(),
        rule: request.rule.to_string(),
        settled: answer.settled,
        age_ns: answer.age.as_nanos() as u64,
        stale: answer.stale,
        revision: answer.revision,
        nodes: nodes.collect(),
        caveats: estimate.caveats.iter().map(caveat).collect(),
        latitude,
        longitude,
        target: target.to_string(),
        existence: estimate.existence,
        modes: model
            .modes()
            .iter()
            .zip(&estimate.modes)
            .map(|(mode, &probability)| v1::Mode { name: mode.name.clone(), probability })
            .collect(),
    }
}

pub(in crate::shell) fn node(status: &NodeStatus) -> v1::Node {
    let (standing, reason, since) = match (status.retired, &status.health, &status.silent) {
        (Some(time), ..) => (
            v1::Standing::Retired,
            "it is no longer in the scenario".into(),
            Some(time).filter(|&time| time > Time::MIN),
        ),
        (_, health, Some((why, since)))
            if !health.as_ref().is_some_and(|health| health.is_isolated()) =>
        {
            (v1::Standing::Silent, why.clone(), Some(*since))
        }
        (_, Some(health), _) if status.isolated_for > 0 && !health.is_isolated() => (
            v1::Standing::Suspect,
            format!("it is isolated for {} of this center's targets", status.isolated_for),
            None,
        ),
        (_, Some(health), _) => {
            let unguided = || status.unguided.then(|| "it has no fresh guidance".into());
            let reason = health.reason.map(|reason| reason.to_string()).or_else(unguided);
            (standing(health.standing), reason.unwrap_or_default(), Some(health.since))
        }
        (_, None, _) => (v1::Standing::Healthy, "it waits for the time of the prior".into(), None),
    };
    v1::Node {
        name: status.name.clone(),
        standing: standing.into(),
        reason,
        since_ns: since.map(Time::nanos),
        connected: status.connected,
        finished: status.finished,
        last_report_ns: status.last_report.map(Time::nanos),
        rate: status.rate,
        lag_ns: status.lag.as_nanos() as u64,
        backlog: status.backlog,
        innovation: status.nis,
        reports: status.reports,
        losses: status.losses.iter().map(|(loss, count)| (loss.name(), *count)).collect(),
        isolations: status.health.as_ref().map_or(0, |health| health.isolations),
    }
}
