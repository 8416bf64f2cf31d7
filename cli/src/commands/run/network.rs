//! A run on a real center and node processes.

use std::time::Duration;

use millman_estimation::{CostMethod, Predictor, Request, Time};
use millman_proto::{transport::Remote, v1};
use millman_simulator::fleet::Fleet;

use super::{Job, Row, Sink};
use crate::{Outcome, arguments::Connection};

/// Estimates in one call.
const PAGE: u32 = 50_000;

pub(super) async fn run(job: &Job, fleet: Fleet, sink: &mut Sink) -> Outcome {
    let sensors = job.scenario.model.sensors();
    let start = format!("--set=state.time={}", job.start);
    // The rows are read at the end, so the center keeps the whole history.
    let keep_all = [
        start.clone(),
        "--window=9e9".into(),
        format!("--max-reports={}", u32::MAX),
        "--silence=3600".into(),
    ];
    let (mut center, address) = fleet.listen("center", &keep_all).await?;
    let connection = Connection::open(Remote::new("center", &address, None)?).await?;
    let mut nodes = Vec::new();
    for (index, (sensor, log)) in sensors.iter().zip(&job.logs).enumerate() {
        let mut arguments = vec![start.clone(), "--speed=max".into()];
        if log.is_none() {
            std::fs::write(fleet.path("empty.csv"), "")?;
            arguments.push(format!("--log={}", fleet.path("empty.csv").display()));
        }
        nodes.push(fleet.node(index, &sensor.name, &address, &arguments)?);
    }
    while !nodes.iter_mut().try_fold(true, |all, node| node.has_ended().map(|ended| all & ended))? {
        if center.has_ended()? {
            return Err(center.failure().into());
        }
        if !sink.bar.is_hidden() {
            let settled = connection
                .call(connection.fusion().get_model(v1::GetModelRequest {}))
                .await?
                .settled_before_ns;
            sink.bar.set_position(
                settled.map_or(0, |nanos| Time::from_nanos(nanos).since(sink.first).as_secs()),
            );
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    for (node, sensor) in nodes.iter().zip(sensors) {
        let log = node.log();
        let warnings = log
            .lines()
            .filter_map(|line| line.split_once(" WARN "))
            .filter(|(_, text)| !text.contains("before `state.time`"));
        warnings
            .for_each(|(_, text)| sink.remarks.note(format!("sensor `{}`: {text}", sensor.name)));
    }
    let (first, last) = job.span.unwrap_or_default();
    for (index, request) in job.requests.iter().enumerate() {
        let outcome =
            history(&connection, request, first..=last, job.every, |row| sink.push(index, &row))
                .await;
        // A node whose own estimate overflows only goes unscored.
        if index == 0 {
            outcome?;
        }
    }
    for node in
        connection.call(connection.fusion().list_nodes(v1::ListNodesRequest {})).await?.nodes
    {
        sink.remarks.losses(&node.name, node.losses);
    }
    Ok(())
}

/// Reads a center's history page by page, at the readings' times or on a grid.
pub async fn history(
    connection: &Connection,
    request: &Request,
    range: std::ops::RangeInclusive<Time>,
    every: Option<Duration>,
    mut visit: impl FnMut(Row) -> Outcome,
) -> Outcome {
    let query = v1::Query {
        rule: request.rule.to_string(),
        lead_ns: request.lead.as_nanos() as u64,
        predictor: if request.predictor == Predictor::Flp {
            v1::Predictor::Flp
        } else {
            v1::Predictor::Pff
        }
        .into(),
        cost_method: if request.cost_method == CostMethod::Local {
            v1::CostMethod::Local
        } else {
            v1::CostMethod::State
        }
        .into(),
        ..Default::default()
    };
    let (mut from, mut count) = (*range.start(), PAGE);
    while count == PAGE && from <= *range.end() {
        let step_ns = every.map_or(0, |step| step.as_nanos() as u64);
        let (from_ns, to_ns) = (Some(from.nanos()), Some(range.end().nanos()));
        let page = v1::GetHistoryRequest {
            query: Some(query.clone()),
            from_ns,
            to_ns,
            step_ns,
            limit: PAGE,
        };
        let mut messages = connection.call(connection.fusion().get_history(page)).await?;
        count = 0;
        while let Some(message) = connection.explained(messages.message().await)? {
            for row in message.estimates.into_iter().map(Row::from) {
                (from, count) =
                    (row.time - request.lead + every.unwrap_or(Duration::from_nanos(1)), count + 1);
                visit(row)?;
            }
        }
    }
    Ok(())
}
