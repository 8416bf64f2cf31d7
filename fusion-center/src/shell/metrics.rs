//! The center's state in the OpenMetrics text format, taken afresh at each scrape.

use std::fmt;

use millman_engine::center::Loss;
use millman_proto::{json, v1};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, text},
    metrics::MetricType,
    registry::Registry,
};

use super::api::{Api, node};

pub(super) fn scrape(api: &Api) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("millman");
    registry.register_collector(Box::new(Snapshot::take(api)));
    let mut page = String::new();
    text::encode(&mut page, &registry).map(|()| page)
}

type Sample = (Vec<(&'static str, String)>, f64);

#[derive(Debug)]
struct Snapshot(Vec<(MetricType, &'static str, &'static str, Vec<Sample>)>);

impl Snapshot {
    fn take(api: &Api) -> Self {
        use MetricType::{Counter, Gauge};
        let (nodes, load, undurable) = api.runtime.with(|center, _| {
            (center.nodes(), center.load(), center.ledger().revision - center.durable_revision())
        });
        let (targets, fused) = api.runtime.with(|center, now| {
            let live = || {
                center.targets(now).filter(|target| !target.expired && !target.name.is_unnamed())
            };
            (live().count(), live().filter(|target| center.partitions().has(&target.name)).count())
        });
        let nodes: Vec<_> = nodes.iter().map(node).collect();
        let label = |node: &v1::Node| ("sensor", node.name.clone());
        let each = |value: fn(&v1::Node) -> f64| {
            nodes.iter().map(|node| (vec![label(node)], value(node))).collect()
        };
        let one = |value: f64| vec![(Vec::new(), value)];
        // A series that began with its first loss would hide that loss from `increase()`.
        let losses = nodes.iter().flat_map(|node| {
            Loss::ALL.map(Loss::name).map(|reason| {
                let count = node.losses.get(&reason).copied().unwrap_or(0);
                (vec![label(node), ("reason", reason)], count as f64)
            })
        });
        let standings = nodes.iter().flat_map(|node| {
            [
                v1::Standing::Healthy,
                v1::Standing::Suspect,
                v1::Standing::Isolated,
                v1::Standing::Silent,
            ]
            .map(|standing| {
                (
                    vec![label(node), ("standing", json::standing(standing))],
                    f64::from(node.standing() == standing),
                )
            })
        });
        let since =
            nodes.iter().filter_map(|node| Some((vec![label(node)], node.since_ns? as f64 / 1e9)));
        let refused =
            api.refused().into_iter().map(|(code, count)| (vec![("code", code)], count as f64));
        Self(vec![
            (Counter, "reports", "Reports taken", each(|node| node.reports as f64)),
            (Counter, "losses", "Readings and reports that had no effect", losses.collect()),
            (
                Counter,
                "isolations",
                "Times that a node was isolated",
                each(|node| node.isolations as f64),
            ),
            (Counter, "refused_calls", "Calls that failed, by gRPC status", refused.collect()),
            (Gauge, "node_standing", "One for a node's present standing", standings.collect()),
            (
                Gauge,
                "node_standing_since_seconds",
                "When that began, on the readings' clock",
                since.collect(),
            ),
            (Gauge, "node_rate_hertz", "Recent reports per second", each(|node| node.rate)),
            (
                Gauge,
                "node_lag_seconds",
                "How far a node is behind the newest report",
                each(|node| node.lag_ns as f64 / 1e9),
            ),
            (Gauge, "node_backlog", "Reports in a node's outbox", each(|node| node.backlog as f64)),
            (
                Gauge,
                "node_innovation",
                "Recent normalised innovation squared per component",
                each(|node| node.innovation),
            ),
            (
                Counter,
                "fused_events",
                "Events that this center has fused, replays included",
                one(load.replayed as f64),
            ),
            (Gauge, "targets", "Named targets that have not expired", one(targets as f64)),
            (Gauge, "fused_targets", "Those of them that this center fuses", one(fused as f64)),
            (
                Gauge,
                "replay_depth",
                "Events in the last replay to the present",
                one(load.replay_depth as f64),
            ),
            (
                Gauge,
                "window_events",
                "Events in the history window",
                one(load.window_events as f64),
            ),
            (Gauge, "uncommitted_events", "Events that are not durable yet", one(undurable as f64)),
            (
                Gauge,
                "journal_failing",
                "One while the journal cannot be written",
                one(f64::from(*api.runtime.journal_failing.borrow())),
            ),
            (
                Gauge,
                "streams",
                "Open subscriptions and history streams",
                one(api.open_streams() as f64),
            ),
        ])
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (kind, name, help, samples) in &self.0 {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, value) in samples {
                let mut metric = family.encode_family(labels)?;
                match kind {
                    MetricType::Counter => metric
                        .encode_counter::<prometheus_client::encoding::NoLabelSet, _, f64>(
                            &(*value as u64),
                            None,
                        )?,
                    _ => metric.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}
