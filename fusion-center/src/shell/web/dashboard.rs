//! The live page: its files, and the stream of events that feeds it.

use std::time::Duration;

use axum::{
    Router,
    extract::{Query, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response, Sse, sse::Event},
    routing::get,
};
use millman_estimation::{Request, Rule};
use millman_proto::{json, v1};
use serde::Deserialize;
use serde_json::{Value, json};
use tonic::Status;

use crate::{
    Moment,
    shell::api::{Api, node},
};

const FILES: [(&str, &str, &str); 5] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/dashboard.css", "text/css", include_str!("assets/dashboard.css")),
    ("/dashboard.js", "text/javascript", include_str!("assets/dashboard.js")),
    ("/plots.js", "text/javascript", include_str!("assets/plots.js")),
    ("/plan.js", "text/javascript", include_str!("assets/plan.js")),
];
/// The page may load nothing from elsewhere, and may run no inline script.
const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'";

const PERIOD: Duration = Duration::from_millis(200);
/// Points along the prediction.
const LEADS: u32 = 4;
/// Points of the past that a new page gets, one lead apart.
const PAST: u32 = 40;
/// Nodes whose own estimates are shown.
const LOCALS: usize = 16;

pub(super) fn routes() -> Router<Api> {
    FILES.into_iter().fold(
        Router::new().route("/events", get(events)),
        |router, (path, kind, text)| {
            let headers = [
                (header::CONTENT_TYPE, kind),
                (header::CONTENT_SECURITY_POLICY, POLICY),
                (header::CACHE_CONTROL, "no-cache"),
            ];
            router.route(path, get(move || async move { (headers, text) }))
        },
    )
}

#[derive(Deserialize)]
struct Choice {
    #[serde(default)]
    rule: String,
}

async fn events(State(api): State<Api>, Query(Choice { rule }): Query<Choice>) -> Response {
    let opened = api.reserve_stream().and_then(|place| {
        Ok((place, api.request(Some(v1::Query { rule, ..Default::default() }))?))
    });
    let (place, request) = match opened {
        Ok(opened) => opened,
        Err(status) => {
            return (StatusCode::BAD_REQUEST, status.message().to_owned()).into_response();
        }
    };
    let stream = api.stream(1, |api, sender| async move {
        let _place = place;
        let (model, past) = (api.model(), past(&api, &request).await.unwrap_or_default());
        let opening = json!({"scenario": api.scenario.name, "states": model.states, "rules": model.rules, "rule": request.rule.to_string(), "past": past});
        sender.send(Ok(Event::default().event("model").retry(Duration::from_secs(1)).data(opening.to_string()))).await.ok();
        while let Ok(slot) = sender.reserve().await {
            slot.send(Ok(Event::default().data(frame(&api, &request).await.to_string())));
            tokio::time::sleep(PERIOD).await;
        }
        Ok(())
    });
    Sse::new(stream).into_response()
}

/// The time between points of a prediction: a step, or about as long as the sensors take.
fn spacing(api: &Api) -> Duration {
    let fastest = api
        .engine
        .with(|center, _| center.nodes())
        .iter()
        .map(|node| node.rate)
        .fold(0.0, f64::max);
    let seconds =
        if fastest > 0.0 { fastest.recip().log2().round().exp2().clamp(1.0, 1e5) } else { 1.0 };
    Duration::from_secs_f64(
        api.scenario
            .model
            .dynamics()
            .step
            .map_or(seconds, |step| step * (seconds / step).round().max(1.0))
            .min(1e5),
    )
}

async fn past(api: &Api, request: &Request) -> Result<Vec<Value>, Status> {
    let span = spacing(api) * PAST;
    let job = api.engine.with(|center, now| {
        let to = center.resolve(now, Moment::Now)?;
        center.ask_history(
            now,
            center.history_from().max(Some(to - span)),
            Some(to),
            Some(span / 200),
            usize::MAX,
        )
    })?;
    Ok(api
        .answer(job, [request.clone()].into(), usize::MAX)
        .await?
        .1
        .iter()
        .map(json::estimate)
        .collect())
}

async fn frame(api: &Api, request: &Request) -> Value {
    let spacing = spacing(api);
    let ahead = (0..=LEADS).map(|count| {
        let mut ahead = request.clone();
        ahead.lead = spacing * count;
        ahead
    });
    let nodes: Vec<_> = api.engine.with(|center, _| center.nodes()).iter().map(node).collect();
    let mut frame = json!({"nodes": nodes.iter().map(json::node).collect::<Value>(), "span": (spacing * PAST).as_secs_f64()});
    match api.answer_at(Moment::Now, ahead.collect()).await {
        Ok(estimates) => {
            let moment = Moment::At(millman_estimation::Time::from_nanos(estimates[0].time_ns));
            let mut locals = Vec::new();
            for node in nodes.iter().take(LOCALS) {
                let local = api
                    .answer_at(moment, [Request::new(Rule::Local(node.name.clone()))].into())
                    .await;
                locals.push(local.ok().and_then(|estimates| estimates.first().map(json::estimate)));
            }
            (frame["estimates"], frame["locals"]) =
                (estimates.iter().map(json::estimate).collect(), locals.into());
        }
        Err(status) => frame["problem"] = status.message().into(),
    }
    frame
}
