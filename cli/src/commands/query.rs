//! `query` and `watch`: a center's estimates.

use std::time::Duration;

use clap::{Args, ValueEnum};
use millman_estimation::{Target, Time};
use millman_proto::{
    json,
    v1::{self, get_estimate_request::When},
};
use millman_scenario::parse_time;
use millman_workbench::figure::{Table, plus_minus, rounded, short};

use crate::{
    Outcome,
    arguments::{CenterArgs, EstimateArgs, period, target},
    connection::Connection,
    lifetime::{block_on, stop_signal},
    terminal::{layout, show},
};

#[derive(Args)]
pub(super) struct Question {
    #[command(flatten)]
    pub center: CenterArgs,
    /// Which target or track, if there are many (see `millman targets`) [default for `query`: all tracks]
    #[arg(long, value_name = "NAME", value_parser = target)]
    target: Option<Target>,
    #[command(flatten)]
    estimate: EstimateArgs,
    /// Add a cost, such as "hypot(x, y)" or "range=hypot(x, y)"
    #[arg(long = "cost", value_name = "FORMULA", allow_hyphen_values = true)]
    formulas: Vec<String>,
    /// Which present to ask about
    #[arg(long, default_value = "now")]
    moment: Moment,
}

#[derive(Clone, Copy, ValueEnum)]
enum Moment {
    /// The newest reading's time, plus what has passed since it arrived
    Now,
    /// The time of the target's newest reading
    Latest,
    /// The time of the newest reading whose estimate is settled
    Settled,
}

impl Question {
    pub fn query(&self) -> Option<v1::Query> {
        Some(self.estimate.query(&self.target.clone().unwrap_or_default(), &self.formulas))
    }

    pub fn moment(&self) -> i32 {
        [v1::Moment::Now, v1::Moment::Latest, v1::Moment::Settled][self.moment as usize].into()
    }
}

#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    question: Question,
    /// Print one JSON object per estimate
    #[arg(long)]
    json: bool,
    /// Ask about this time, in seconds or as a date
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_negative_numbers = true, conflicts_with_all = ["moment", "range"])]
    at: Option<Time>,
    #[command(flatten)]
    range: Range,
    /// Also print the full covariance
    #[arg(long)]
    covariance: bool,
}

#[derive(Args)]
#[group(id = "range", multiple = true)]
struct Range {
    /// Print the history from this time on
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_negative_numbers = true)]
    from: Option<Time>,
    /// Print the history up to this time
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_negative_numbers = true)]
    to: Option<Time>,
    /// Print the history on a regular grid, and not at the readings' times
    #[arg(long, value_name = "SECONDS", value_parser = period)]
    every: Option<Duration>,
}

impl Query {
    pub fn run(self) -> Outcome {
        block_on(async {
            let center = self.question.center.connect().await?;
            let Range { from, to, every } = self.range;
            if from.is_some() || to.is_some() || every.is_some() {
                return self.history(&center).await;
            }
            let when =
                Some(self.at.map_or(When::Moment(self.question.moment()), |time| {
                    When::TimeNs(time.nanos())
                }));
            let response =
                center
                    .call(center.fusion().get_estimate(v1::GetEstimateRequest {
                        query: self.question.query(),
                        when,
                    }))
                    .await?;
            let Some(estimate) = response.estimate else {
                return Ok(show(match self.json {
                    true => response
                        .tracks
                        .iter()
                        .map(json::estimate)
                        .collect::<serde_json::Value>()
                        .to_string(),
                    false => describe_tracks(&response.tracks),
                })?);
            };
            Ok(show(if self.json {
                json::estimate(&estimate).to_string()
            } else {
                self.describe(&estimate)
            })?)
        })
    }

    async fn history(&self, center: &Connection) -> Outcome {
        let request = v1::GetHistoryRequest {
            query: self.question.query(),
            from_ns: self.range.from.map(Time::nanos),
            to_ns: self.range.to.map(Time::nanos),
            step_ns: self.range.every.map_or(0, |step| step.as_nanos() as u64),
            ..Default::default()
        };
        let (mut pages, mut lines) =
            (center.call(center.fusion().get_history(request)).await?, Lines::default());
        while let Some(page) = center.explained(pages.message().await)? {
            for estimate in &page.estimates {
                show(if self.json {
                    json::estimate(estimate).to_string()
                } else if self.question.target.is_none() && !estimate.target.is_empty() {
                    format!("{}, track {}", lines.next(estimate, &[]), estimate.target)
                } else {
                    lines.next(estimate, &[])
                })?;
            }
        }
        Ok(())
    }

    fn describe(&self, estimate: &v1::Estimate) -> String {
        let mut table = Table::new(["", "estimate", "std. dev."]);
        quantities(estimate).for_each(|(name, mean, deviation)| {
            table.push([name.to_owned(), rounded(mean, deviation), short(deviation)])
        });
        let heading = format!(
            "time {}, rule {}, {}, {:.3} s after its last reading",
            Time::from_nanos(estimate.time_ns),
            estimate.rule,
            status(estimate),
            estimate.age_ns as f64 / 1e9
        );
        let mut parts = vec![heading, layout(&table)];
        parts.extend(
            estimate
                .latitude
                .zip(estimate.longitude)
                .map(|(north, east)| format!("latitude {north:.7}, longitude {east:.7}")),
        );
        if self.covariance && !estimate.covariance.is_empty() {
            let mut matrix =
                Table::new(["covariance".to_owned()].into_iter().chain(estimate.names.clone()));
            for (name, row) in
                estimate.names.iter().zip(estimate.covariance.chunks(estimate.names.len().max(1)))
            {
                matrix
                    .push([name.clone()].into_iter().chain(row.iter().map(|&entry| short(entry))));
            }
            parts.push(layout(&matrix));
        }
        parts.extend(estimate.caveats.iter().map(|caveat| format!("caution: {}", caveat.message)));
        parts.join("\n\n")
    }
}

#[derive(Args)]
pub struct Watch {
    #[command(flatten)]
    question: Question,
    /// Print one JSON object per estimate
    #[arg(long)]
    json: bool,
    /// At most so many estimates a second
    #[arg(long, value_name = "HZ", default_value_t = 2.0)]
    rate: f64,
    /// Add a prediction this far ahead
    #[arg(long, value_name = "SECONDS", value_parser = period)]
    predict: Vec<Duration>,
    /// Stop after so many estimates
    #[arg(long)]
    count: Option<u64>,
}

impl Watch {
    pub fn run(self) -> Outcome {
        block_on(async {
            let mut stop = stop_signal(false)?;
            tokio::select! {
                outcome = self.follow() => outcome,
                _ = stop.wait_for(|&stop| stop) => Ok(()),
            }
        })
    }

    async fn follow(&self) -> Outcome {
        let mut center = self.question.center.connect().await?;
        let prediction_leads_ns = self.predict.iter().map(|lead| lead.as_nanos() as u64).collect();
        let request = v1::SubscribeRequest {
            query: self.question.query(),
            rate: self.rate,
            moment: self.question.moment(),
            prediction_leads_ns,
        };
        let (mut lines, mut left, mut reached) =
            (Lines::default(), self.count.unwrap_or(u64::MAX), i64::MIN);
        loop {
            let mut updates = center.attempt(center.fusion().subscribe(request.clone())).await?;
            let status = loop {
                let update = match &mut updates {
                    Ok(_) if left == 0 => return Ok(()),
                    Ok(updates) => updates.message().await,
                    Err(status) => Err(status.clone()),
                };
                let (estimate, update) = match update {
                    Ok(Some(update)) => (update.estimate.clone().unwrap_or_default(), update),
                    Ok(None) => return Ok(()),
                    Err(status) => break status,
                };
                // A center that takes over may be a moment behind.
                if estimate.time_ns >= reached {
                    (left, reached) = (left - 1, estimate.time_ns);
                    show(if self.json {
                        json::update(&update).to_string()
                    } else {
                        lines.next(&estimate, &update.predictions)
                    })?;
                }
            };
            center = center.fail_over(status).await?;
        }
    }
}

/// One line for each track.
pub fn describe_tracks(tracks: &[v1::Estimate]) -> String {
    let Some(first) = tracks.first() else { return "there are no tracks".into() };
    let mut table = Table::new(
        ["track"].into_iter().chain(quantities(first).map(|(name, ..)| name)).chain(["status"]),
    );
    for track in tracks {
        let cells = quantities(track).map(|(_, mean, deviation)| plus_minus(mean, deviation));
        table.push([track.target.clone()].into_iter().chain(cells).chain([status(track)]));
    }
    format!(
        "time {:.3}, rule {}\n{}",
        Time::from_nanos(first.time_ns).seconds(),
        first.rule,
        layout(&table)
    )
}

/// The states, the costs, the sensors' errors and any probabilities, each with its name, value and standard deviation.
pub fn quantities(
    estimate: &v1::Estimate,
) -> impl Iterator<Item = (&str, Option<f64>, Option<f64>)> {
    let states =
        estimate.names.iter().zip(&estimate.mean).enumerate().map(|(index, (name, &mean))| {
            (
                name.as_str(),
                Some(mean),
                estimate.covariance.get(index * (estimate.mean.len() + 1)).copied(),
            )
        });
    let costs = estimate
        .costs
        .iter()
        .chain(&estimate.sensor_errors)
        .map(|cost| (cost.name.as_str(), cost.mean, cost.variance));
    let existence = estimate.existence.map(|existence| ("existence", Some(existence), None));
    let modes =
        estimate.modes.iter().map(|mode| (mode.name.as_str(), Some(mode.probability), None));
    states
        .chain(costs)
        .chain(existence)
        .chain(modes)
        .map(|(name, mean, variance)| (name, mean, variance.map(f64::sqrt)))
}

pub fn status(estimate: &v1::Estimate) -> String {
    let marks = estimate
        .caveats
        .iter()
        .map(|caveat| caveat.code.as_str())
        .chain(estimate.stale.then_some("stale"));
    [if estimate.settled { "settled" } else { "provisional" }]
        .into_iter()
        .chain(marks)
        .collect::<Vec<_>>()
        .join(", ")
}

/// One line per estimate, the first under a header.
#[derive(Default)]
pub struct Lines {
    widths: Vec<usize>,
}

impl Lines {
    pub fn next(&mut self, estimate: &v1::Estimate, predictions: &[v1::Estimate]) -> String {
        let mut cells = vec![(
            "time".to_owned(),
            format!("{:.3}", Time::from_nanos(estimate.time_ns).seconds()),
        )];
        for shown in [estimate].into_iter().chain(predictions) {
            let lead =
                Time::from_nanos(shown.time_ns).seconds_since(Time::from_nanos(estimate.time_ns));
            let label =
                |name| if lead > 0.0 { format!("{name} +{lead} s") } else { String::from(name) };
            cells.extend(
                quantities(shown)
                    .map(|(name, mean, deviation)| (label(name), plus_minus(mean, deviation))),
            );
        }
        let is_first = self.widths.is_empty();
        if is_first {
            self.widths = cells
                .iter()
                .map(|(name, value)| name.chars().count().max(value.chars().count() + 2))
                .collect();
        }
        let line = |cell: fn(&(String, String)) -> &String| {
            cells
                .iter()
                .zip(&self.widths)
                .map(|(pair, &width)| format!("{:>width$}  ", cell(pair)))
                .collect::<String>()
        };
        let header = if is_first { line(|pair| &pair.0) + "status\n" } else { String::new() };
        header + &line(|pair| &pair.1) + &status(estimate)
    }
}
