//! The table on standard output.

use std::io::{self, BufWriter, StdoutLock, Write};

use clap::ValueEnum;
use millman_scenario::{Frame, Scenario};
use millman_workbench::figure::Table;

use super::Row;
use crate::terminal::{as_text, csv};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Csv,
    /// One JSON object per row, with the columns as keys
    Jsonl,
}

pub struct Output {
    out: BufWriter<StdoutLock<'static>>,
    format: Format,
    /// What goes before each cell but the time and the target.
    prefixes: Vec<String>,
    has_variances: bool,
    /// The pairs of states whose covariances are printed.
    pairs: Vec<(usize, usize)>,
    frame: Option<Frame>,
    /// The sensors' names, if flags are printed.
    sensors: Option<Vec<String>>,
}

impl Output {
    pub fn new(
        scenario: &Scenario,
        format: Format,
        covariance: bool,
        flags: bool,
    ) -> io::Result<Self> {
        let (states, has_variances) =
            (&scenario.model.state().names, !scenario.model.has_bounded_noise());
        let mut columns = Vec::new();
        for name in
            states.iter().map(String::as_str).chain(scenario.costs.iter().map(|cost| cost.name()))
        {
            columns.push(name.to_owned());
            columns.extend(has_variances.then(|| format!("{name}_var")));
        }
        if covariance && !has_variances {
            return Err(io::Error::other(
                "bounded estimators have no covariance: leave out --covariance",
            ));
        }
        let pairs: Vec<_> = (0..states.len())
            .flat_map(|i| (i + 1..states.len()).map(move |j| (i, j)))
            .filter(|_| covariance)
            .collect();
        columns.extend(pairs.iter().map(|&(i, j)| format!("{}_{}_cov", states[i], states[j])));
        columns.extend(scenario.frame.iter().flat_map(|_| ["latitude".into(), "longitude".into()]));
        columns.extend(flags.then(|| "flags".into()));

        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        if format == Format::Csv {
            out.write_all(&csv(&Table::new(
                ["time".to_owned()]
                    .into_iter()
                    .chain(scenario.model.targets().map(|_| "target".into()))
                    .chain(columns.clone()),
            ))?)?;
        }
        let prefix = |name: String| {
            if format == Format::Csv {
                ",".into()
            } else {
                format!(",{}:", serde_json::Value::from(name))
            }
        };
        let sensors = flags
            .then(|| scenario.model.sensors().iter().map(|sensor| sensor.name.clone()).collect());
        Ok(Self {
            out,
            format,
            prefixes: columns.into_iter().map(prefix).collect(),
            has_variances,
            pairs,
            frame: scenario.frame.clone(),
            sensors,
        })
    }

    pub fn write(&mut self, row: &Row) -> io::Result<()> {
        let json = self.format == Format::Jsonl;
        write!(self.out, "{}{}", if json { "{\"time\":" } else { "" }, row.time)?;
        match row.target.as_str() {
            "" => {}
            name if json => write!(self.out, ",\"target\":{}", serde_json::Value::from(name))?,
            name if name.chars().all(char::is_alphanumeric) => write!(self.out, ",{name}")?,
            name => write!(self.out, ",{}", quoted(name))?,
        }
        let quantities = row.quantities().flat_map(|(mean, variance)| {
            [mean].into_iter().chain(self.has_variances.then_some(variance))
        });
        let covariances =
            self.pairs.iter().map(|&pair| row.covariance.as_ref().map(|matrix| matrix[pair]));
        let place = self
            .frame
            .iter()
            .flat_map(|frame| <[f64; 2]>::from(frame.to_geodetic(&row.mean)).map(Some));
        let mut prefixes = self.prefixes.iter();
        for (value, prefix) in quantities.chain(covariances).chain(place).zip(&mut prefixes) {
            self.out.write_all(prefix.as_bytes())?;
            // JSON's numbers are the shortest that read back to the same double.
            if value.is_some() || json {
                serde_json::to_writer(&mut self.out, &value)?;
            }
        }
        if let Some((sensors, prefix)) = self.sensors.as_ref().zip(prefixes.next()) {
            let isolated =
                row.isolated.iter().map(|&sensor| format!("isolated:{}", sensors[sensor]));
            let mut flags: Vec<_> =
                row.caveats.iter().map(|(code, _)| code.clone()).chain(isolated).collect();
            flags.dedup();
            let cell = if json {
                serde_json::Value::from(flags).to_string()
            } else {
                quoted(&flags.join(" "))
            };
            write!(self.out, "{prefix}{cell}")?;
        }
        self.out.write_all(if json { b"}\n" } else { b"\n" })
    }

    pub fn finish(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", as_text(text).replace('"', "\"\""))
}
