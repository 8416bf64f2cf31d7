use std::path::PathBuf;

use clap::{Args, builder::PossibleValuesParser};
use millman_workbench::{
    figure::Table,
    papers::{Findings, PAPERS, Paper},
};

use crate::{
    Outcome,
    page::Page,
    terminal::{csv, layout, progress, show, write_file},
};

const ESTIMATORS: [&str; 5] =
    ["centralized", "least-squares", "matrix", "best node", "local costs"];

#[derive(Args)]
pub struct Reproduce {
    /// Only this paper [default: all five]
    #[arg(value_parser = PossibleValuesParser::new(PAPERS.map(|paper| paper.name)))]
    paper: Option<String>,
    /// Monte Carlo runs, in place of each paper's own 500 or 1000
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    runs: Option<u32>,
    /// Write index.html, claims.csv, variances.csv and curves.csv here
    #[arg(long, value_name = "FOLDER", default_value = "reproduction")]
    out: PathBuf,
}

impl Reproduce {
    pub fn run(self) -> Outcome {
        let papers: Vec<_> = PAPERS
            .iter()
            .filter(|paper| self.paper.as_ref().is_none_or(|name| name == paper.name))
            .collect();
        std::fs::create_dir_all(&self.out)
            .map_err(|error| format!("cannot make {}: {error}", self.out.display()))?;
        let bar = progress(papers.len() as u64, "papers");
        let results = bar
            .wrap_iter(papers.into_iter())
            .map(|paper| paper.reproduce(self.runs).map(|findings| (paper, findings)));
        let results: Vec<_> = results.collect::<Result<_, _>>()?;
        let (claims, variances) = (claims(&results), variances(&results));
        for (file, table) in [
            ("claims.csv", &claims),
            ("variances.csv", &variances),
            ("curves.csv", &curves(&results)),
        ] {
            write_file(&self.out.join(file), csv(table)?)?;
        }
        page(&results, &claims, &variances)?.write(&self.out.join("index.html"))?;
        for row in &claims.rows {
            show(format_args!("{:7} {}: {}", row[4], row[1], row[2]))?;
        }
        if !variances.rows.is_empty() {
            show(format_args!("\nExact error variances:\n{}", layout(&variances)))?;
        }
        Ok(())
    }
}

fn verdict(agrees: bool) -> &'static str {
    if agrees { "agrees" } else { "DIFFERS" }
}

fn claims(results: &[(&Paper, Findings)]) -> Table {
    let mut table = Table::new(["paper", "experiment", "claim", "result", "verdict"]);
    for (paper, experiment) in results.iter().flat_map(|(paper, findings)| {
        findings.experiments.iter().map(move |experiment| (paper, experiment))
    }) {
        for comparison in &experiment.comparisons {
            table.push([
                paper.name,
                &experiment.title,
                comparison.claim,
                &comparison.result,
                verdict(comparison.agrees),
            ]);
        }
    }
    table
}

fn variances(results: &[(&Paper, Findings)]) -> Table {
    let mut table = Table::new(["scenario", "quantity", "time"].into_iter().chain(ESTIMATORS));
    for figure in results.iter().flat_map(|(_, findings)| &findings.figures) {
        let cell = |name| {
            figure
                .variances
                .iter()
                .find(|(own, _)| *own == name)
                .map_or(String::new(), |(_, value)| format!("{value:.6}"))
        };
        table.push(
            [figure.scenario.into(), figure.quantity.clone(), figure.time.to_string()]
                .into_iter()
                .chain(ESTIMATORS.map(cell)),
        );
    }
    table
}

fn curves(results: &[(&Paper, Findings)]) -> Table {
    let mut table = Table::new(["paper", "experiment", "chart", "series", "x", "y"]);
    for (paper, experiment) in results.iter().flat_map(|(paper, findings)| {
        findings.experiments.iter().map(move |experiment| (paper, experiment))
    }) {
        for (chart, series) in experiment
            .charts
            .iter()
            .flat_map(|chart| chart.series.iter().map(move |series| (chart, series)))
        {
            for (x, y) in &series.points {
                table.push([
                    paper.name,
                    &experiment.title,
                    &chart.title,
                    &series.name,
                    &x.to_string(),
                    &y.to_string(),
                ]);
            }
        }
    }
    table
}

fn page(results: &[(&Paper, Findings)], claims: &Table, variances: &Table) -> Outcome<Page> {
    let mut page = Page::new("The papers' experiments, reproduced");
    let differing: Vec<_> = claims
        .rows
        .iter()
        .filter(|row| row[4] == verdict(false))
        .map(|row| format!("{}: “{}” {}", row[1], row[2], row[3]))
        .collect();
    page.paragraph(&format!(
        "Each experiment runs a built-in scenario through Millman's own nodes and center. The claims are the papers', in our words. \
         Our results agree with {} of the {}.{}",
        claims.rows.len() - differing.len(),
        claims.rows.len(),
        if differing.is_empty() { "" } else { " They differ on these:" }
    ));
    page.list(&differing);
    for (paper, findings) in results {
        page.heading(&format!("{} ({})", paper.subject, paper.authors));
        for experiment in &findings.experiments {
            page.subheading(&experiment.title);
            page.paragraph(&experiment.setting);
            let mut table = Table::new(["The paper's claim", "Our result", ""]);
            experiment.comparisons.iter().for_each(|comparison| {
                table.push([comparison.claim, &comparison.result, verdict(comparison.agrees)])
            });
            [&table]
                .into_iter()
                .chain(&experiment.table)
                .filter(|table| !table.rows.is_empty())
                .for_each(|table| page.table(table));
            page.charts(&experiment.charts)?;
        }
        if !paper.left_out.is_empty() {
            page.subheading("Comparisons left out, because they need another paper's algorithm");
            page.list(&paper.left_out.iter().map(|&text| text.to_owned()).collect::<Vec<_>>());
        }
    }
    if !variances.rows.is_empty() {
        page.heading("Exact error variances at the end of each scenario");
        page.table(variances);
    }
    Ok(page)
}
