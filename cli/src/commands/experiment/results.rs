//! An experiment's figures, as tables and as JSON.

use millman_simulator::{
    Score,
    experiment::{Experiment, Summary},
};
use millman_workbench::figure::{Table, short};
use serde_json::{Map, Value, json};

use crate::commands::run::GOSPA_NAMES;

pub struct Variant {
    /// Of the setting that is swept.
    pub value: Option<String>,
    pub experiment: Experiment,
    pub summary: Summary,
}

pub struct Results {
    /// The setting that is swept.
    pub key: Option<String>,
    pub network: bool,
    pub variants: Vec<Variant>,
}

/// Each figure's name for programs and for people.
const FIGURES: [(&str, &str); 12] = [
    ("rmse", "RMSE"),
    ("rmse_in_faults", "RMSE in faults"),
    ("predicted_rmse", "predicted RMSE"),
    ("nees", "NEES"),
    ("detection_delay", "detection delay (s)"),
    ("false_isolations", "false isolations"),
    ("recovery_time", "recovery time (s)"),
    ("worst_detection_delay", ""),
    ("undetected", ""),
    ("unrecovered", ""),
    ("unanswered", ""),
    ("reports", ""),
];

/// How many of the first figures are RMSEs, which mean something only for like states.
const RMSES: usize = 3;

fn cell(value: Option<f64>, exact: bool) -> String {
    if exact { value.map(|value| value.to_string()).unwrap_or_default() } else { short(value) }
}

impl Variant {
    /// The scored states, in groups of like ones.
    pub fn groups(&self) -> Vec<Vec<usize>> {
        self.experiment.scenario.groups_among(self.experiment.states())
    }

    /// A score cut down to the group that charts show.
    pub fn of_first_group(&self, score: &Score) -> Score {
        score.of_group(self.experiment.states(), &self.groups()[0])
    }

    pub fn first_group_label(&self) -> String {
        format!("RMSE of {}", self.experiment.scenario.names_of(&self.groups()[0]))
    }

    /// The first [`RMSES`] figures, for one group.
    fn rmses(&self, track: usize, group: &[usize]) -> [Option<f64>; RMSES] {
        let (faults, scored) = (&self.experiment.scenario.faults, self.experiment.states());
        let whole = self.summary.score(track, |_| true).of_group(scored, group);
        let in_faults =
            self.summary.score(track, |time| faults.iter().any(|fault| fault.is_active(time)));
        [whole.rmse(), in_faults.of_group(scored, group).rmse(), whole.predicted_rmse()]
    }

    /// In the order of [`GOSPA_NAMES`], with the switches per run. `None` unless the scenario has tracks.
    fn gospa(&self, track: usize) -> Option<[Option<f64>; 5]> {
        let gospa = self.experiment.scenario.model.tracking().map(|_| self.summary.gospa(track))?;
        let [whole, localisation, missed, false_tracks] = gospa.figures();
        Some([
            whole,
            localisation,
            missed,
            false_tracks,
            Some(gospa.switches as f64 / f64::from(self.summary.runs)),
        ])
    }

    pub fn isolates(&self) -> bool {
        let model = &self.experiment.scenario.model;
        model.estimator().isolation && !model.has_bounded_noise()
    }

    /// In the order of [`FIGURES`].
    fn figures(&self, track: usize) -> [Option<f64>; 12] {
        let (summary, faults) = (&self.summary, &self.experiment.scenario.faults);
        let (whole, recovery) = (summary.score(track, |_| true), &summary.tracks[track].recovery);
        let count = |count: u64| Some(count as f64);
        [
            whole.rmse(),
            summary.score(track, |time| faults.iter().any(|fault| fault.is_active(time))).rmse(),
            whole.predicted_rmse(),
            whole.nees(),
            summary.detection.mean(),
            count(summary.false_isolations),
            recovery.mean(),
            summary.detection.worst(),
            count(summary.detection.missed),
            count(recovery.missed),
            count(summary.tracks[track].unanswered),
            count(summary.reports),
        ]
    }
}

impl Results {
    fn tracks(&self) -> impl Iterator<Item = (&Variant, usize)> {
        self.variants.iter().flat_map(|variant| {
            (0..variant.summary.tracks.len()).map(move |track| (variant, track))
        })
    }

    fn label_names(&self) -> impl Iterator<Item = String> {
        self.key.clone().into_iter().chain(["rule".into(), "isolation".into()])
    }

    fn labels(variant: &Variant, track: usize) -> impl Iterator<Item = String> {
        let own = [
            variant.summary.tracks[track].rule.to_string(),
            if variant.isolates() { "on" } else { "off" }.into(),
        ];
        variant.value.clone().into_iter().chain(own)
    }

    fn mixes_units(&self) -> bool {
        self.variants.iter().any(|variant| variant.groups().len() > 1)
    }

    /// What people are shown.
    pub fn tables(&self) -> Vec<Table> {
        self.gospa(false)
            .into_iter()
            .chain([self.table(false)])
            .chain(self.mixes_units().then(|| self.by_group(false)))
            .collect()
    }

    /// GOSPA and its parts in one row per rule and variant, if the scenario has tracks.
    pub fn gospa(&self, exact: bool) -> Option<Table> {
        let names = GOSPA_NAMES.map(|(key, label)| if exact { key } else { label }.to_owned());
        let mut table = Table::new(self.label_names().chain(names));
        for (variant, track) in self.tracks() {
            table.push(
                Self::labels(variant, track)
                    .chain(variant.gospa(track)?.map(|value| cell(value, exact))),
            );
        }
        Some(table)
    }

    /// The RMSEs in one row per rule, variant and group of like states.
    pub fn by_group(&self, exact: bool) -> Table {
        let names = FIGURES[..RMSES].iter().map(|(key, label)| if exact { *key } else { *label });
        let mut table = Table::new(
            self.label_names().chain(["states"].into_iter().chain(names).map(String::from)),
        );

        for (variant, track) in self.tracks() {
            for group in variant.groups() {
                let states = variant.experiment.scenario.names_of(&group);
                table.push(
                    Self::labels(variant, track)
                        .chain([states])
                        .chain(variant.rmses(track, &group).map(|value| cell(value, exact))),
                );
            }
        }
        table
    }

    /// One row per rule and variant: every figure in full, or the main ones for people.
    pub fn table(&self, exact: bool) -> Table {
        let mut names = FIGURES.map(|(key, label)| if exact { key } else { label });
        if !exact && self.mixes_units() {
            names[..RMSES].fill("");
        }
        let mut table = Table::new(
            self.label_names()
                .chain(names.into_iter().filter(|name| !name.is_empty()).map(String::from)),
        );
        for (variant, track) in self.tracks() {
            let summary = &variant.summary;
            let cells = names
                .into_iter()
                .zip(FIGURES)
                .zip(variant.figures(track))
                .filter(|((name, _), _)| !name.is_empty());
            let cells = cells.map(|((_, (key, _)), value)| {
                let delays = if key == "detection_delay" {
                    &summary.detection
                } else {
                    &summary.tracks[track].recovery
                };
                match key {
                    _ if exact || key == "false_isolations" => {
                        value.map(|value| value.to_string()).unwrap_or_default()
                    }
                    "detection_delay" | "recovery_time" => match (value, delays.missed) {
                        (None, 0) => "-".into(),
                        (None, _) => "- (never)".into(),
                        (Some(mean), 0) => format!("{mean:.2}"),
                        (Some(mean), missed) => format!("{mean:.2} ({missed} never)"),
                    },
                    _ => short(value),
                }
            });
            table.push(Self::labels(variant, track).chain(cells));
        }
        table
    }

    /// One row per rule, variant and instant.
    pub fn errors(&self) -> Table {
        let mut table = Table::new(
            self.label_names().chain(["time", "rmse", "predicted_rmse", "nees"].map(String::from)),
        );
        for (variant, track) in self.tracks() {
            for (time, score) in
                variant.summary.times.iter().zip(&variant.summary.tracks[track].scores)
            {
                let figures =
                    [Some(time.as_secs_f64()), score.rmse(), score.predicted_rmse(), score.nees()];
                table.push(Self::labels(variant, track).chain(
                    figures.map(|value| value.map(|value| value.to_string()).unwrap_or_default()),
                ));
            }
        }
        table
    }

    pub fn json(&self) -> Value {
        let rows = self.tracks().map(|(variant, track)| {
            let rule = variant.summary.tracks[track].rule.to_string();
            let labels = [
                ("value", json!(variant.value)),
                ("rule", json!(rule)),
                ("isolation", json!(variant.isolates())),
            ];
            let of_tracks = GOSPA_NAMES.into_iter().zip(variant.gospa(track).into_iter().flatten());
            let figures = FIGURES
                .into_iter()
                .zip(variant.figures(track))
                .chain(of_tracks)
                .map(|((key, _), value)| (key, json!(value)));
            labels
                .into_iter()
                .chain(figures)
                .map(|(key, value)| (key.to_owned(), value))
                .collect::<Map<_, _>>()
        });
        let (first, verdicts) = (&self.variants[0].experiment, self.verdicts());
        json!({
            "scenario": first.scenario.name,
            "seed": first.seed,
            "runs": first.runs,
            "network": self.network,
            "sweep": self.key,
            "results": rows.collect::<Vec<_>>(),
            "thresholds": verdicts.iter().map(|(met, text)| json!({"met": met, "message": text})).collect::<Vec<_>>(),
            "passed": verdicts.iter().all(|(met, _)| *met),
        })
    }

    /// For each threshold, whether the first rule met it and a sentence that says so.
    pub fn verdicts(&self) -> Vec<(bool, String)> {
        let mut verdicts = Vec::new();
        for Variant { value, experiment, summary } in &self.variants {
            let (limits, score, track) =
                (&experiment.scenario.thresholds, summary.score(0, |_| true), &summary.tracks[0]);
            let all_seen = |figure: Option<f64>, missed: u64| {
                Some(figure.unwrap_or(0.0)).filter(|_| missed == 0)
            };
            let checks = [
                ("the RMSE", limits.rmse, score.rmse()),
                ("the NEES", limits.nees, score.nees()),
                ("the GOSPA", limits.gospa, summary.gospa(0).figures()[0]),
                (
                    "the longest detection delay",
                    limits.detection_delay,
                    all_seen(summary.detection.worst(), summary.detection.missed),
                ),
                (
                    "the mean recovery time",
                    limits.recovery_time,
                    all_seen(track.recovery.mean(), track.recovery.missed),
                ),
                (
                    "the number of false isolations",
                    limits.false_isolations,
                    Some(summary.false_isolations as f64),
                ),
            ];
            let case = self
                .key
                .as_ref()
                .zip(value.as_ref())
                .map(|(key, value)| format!(" with {key} = {value}"))
                .unwrap_or_default();
            for (name, limit, figure) in checks {
                let Some(limit) = limit else { continue };
                let met = figure.is_some_and(|figure| figure <= limit);
                let figure = figure.map_or("unbounded or unknown".into(), short);
                verdicts.push((
                    met,
                    format!(
                        "{}: for {}{case}, {name} is {figure}, against a limit of {limit}",
                        if met { "met" } else { "MISSED" },
                        track.rule
                    ),
                ));
            }
        }
        verdicts
    }
}
