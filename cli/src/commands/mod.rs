//! One module per command.

mod backup;
mod bag;
mod center;
mod certs;
mod compose;
mod demo;
mod experiment;
mod inspect;
mod node;
mod prepare;
mod publish;
mod query;
mod reproduce;
mod run;
mod simulate;
mod tunnel;

use clap::{CommandFactory, Subcommand};
use millman_estimation::Action;
use millman_simulator::builtin;
use millman_workbench::figure::Table;

pub use self::run::{Columns, Findings, Row, Run, TableWriter};
use crate::{
    Cli, Outcome,
    terminal::{layout, show},
};

#[derive(Subcommand)]
pub enum Command {
    /// Start a simulator, a center and its nodes, show the fused estimate live, and score it
    Demo(demo::Demo),
    /// Write a first scenario for your logs
    Init(prepare::Init),
    /// List the topics of a ROS bag or an MCAP file, or print one's messages
    Bag(bag::Bag),
    /// Explain a scenario, and say how well its logs fit it
    Check(prepare::Check),
    /// Fit a scenario's noises to its logs
    Tune(prepare::Tune),
    /// Fuse recorded logs and print the table
    Run(run::Run),
    /// Run the fusion center
    Center(Box<center::Center>),
    /// Run one sensor's node
    Node(node::Node),
    /// Simulate a true state and its sensors, for nodes to read or as logs
    Simulate(simulate::Simulate),
    /// Ask a center for one estimate, or for a stretch of its history
    Query(query::Query),
    /// Follow a center's estimate
    Watch(query::Watch),
    /// Publish a center's estimate to an MQTT broker or to ROS 2
    Publish(publish::Publish),
    /// Show the health of a center's nodes
    Nodes(inspect::Nodes),
    /// List a center's targets
    Targets(inspect::Targets),
    /// Leave a sensor out of the fusion until it is readmitted
    Isolate(inspect::Decision),
    /// Take a sensor back into the fusion
    Readmit(inspect::Decision),
    /// Exit with 0 if a center or a simulator is ready for reports
    Health(inspect::Health),
    /// Copy a data directory or a shared journal, even while it is in use
    Backup(backup::Backup),
    /// Make a data directory or a shared journal from a backup of either
    Restore(backup::Restore),
    /// Make Monte Carlo runs under a fault plan, and write a report
    Experiment(experiment::Experiment),
    /// Rerun the experiments of the five papers behind Millman
    Reproduce(reproduce::Reproduce),
    /// Write a docker-compose file for a scenario
    Compose(compose::Compose),
    /// Make a private authority, and certificates for a scenario's processes and users
    Certs(certs::Certs),
    /// Offer a TLS center on a plain local port, for a browser
    Tunnel(tunnel::Tunnel),
    /// List the built-in scenarios, or print one
    Scenarios { name: Option<String> },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Self::Demo(command) => command.run(),
            Self::Init(command) => command.run(),
            Self::Bag(command) => command.run(),
            Self::Publish(command) => command.run(),
            Self::Check(command) => command.run(),
            Self::Tune(command) => command.run(),
            Self::Reproduce(command) => command.run(),
            Self::Compose(command) => command.run(),
            Self::Run(command) => command.run(),
            Self::Center(command) => command.run(),
            Self::Node(command) => command.run(),
            Self::Simulate(command) => command.run(),
            Self::Query(command) => command.run(),
            Self::Watch(command) => command.run(),
            Self::Nodes(command) => command.run(),
            Self::Targets(command) => command.run(),
            Self::Isolate(command) => command.run(Action::Isolate),
            Self::Readmit(command) => command.run(Action::Readmit),
            Self::Health(command) => command.run(),
            Self::Experiment(command) => command.run(),
            Self::Backup(command) => command.run(),
            Self::Restore(command) => command.run(),
            Self::Certs(command) => command.run(),
            Self::Tunnel(command) => command.run(),
            Self::Scenarios { name } => scenarios(name.as_deref()),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "millman", &mut script);
                Ok(show(String::from_utf8_lossy(&script))?)
            }
        }
    }
}

fn scenarios(name: Option<&str>) -> Outcome {
    if let Some(name) = name {
        let found = builtin::SCENARIOS.iter().find(|(known, _)| *known == name);
        let (_, text) = found.ok_or_else(|| {
            format!("there is no built-in scenario `{name}`: `millman scenarios` lists them")
        })?;
        return Ok(show(text.trim_end())?);
    }
    let mut table = Table::new(["name", "what it is"]);
    for (name, _) in builtin::SCENARIOS {
        table.push([name.to_string(), builtin::named(name)?.description()]);
    }
    Ok(show(layout(&table))?)
}
