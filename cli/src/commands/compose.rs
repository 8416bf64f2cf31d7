//! `compose`: a docker-compose file for a scenario.

use std::path::{Path, PathBuf};

use clap::Args;
use millman_scenario::Scenario;
use millman_workbench::relative;

use super::certs::node_label;
use crate::{
    Outcome,
    arguments::ScenarioArgs,
    terminal::{say, show, write_file},
};

#[derive(Args)]
pub struct Compose {
    /// A scenario file, or the name of a built-in one
    scenario: PathBuf,
    /// Write the file here [default: standard output, with paths from the current folder]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Build the image from this checkout of Millman, as seen from the compose file
    #[arg(long, value_name = "FOLDER")]
    build: Option<String>,
}

/// Text as a YAML string in which compose substitutes nothing.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text.replace('$', "$$")).to_string()
}

impl Compose {
    pub fn run(self) -> Outcome {
        let scenario =
            ScenarioArgs { scenario: self.scenario.clone(), settings: Vec::new() }.load()?;
        let folder = self.out.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        std::fs::create_dir_all(folder)?;
        let file = self.scenario.is_file().then(|| relative(&self.scenario, folder)).transpose()?;
        let stack = Stack {
            scenario: if file.is_some() { "/scenario.toml".into() } else { scenario.name.clone() },
            mount: file.map(|file| {
                quoted(&format!("{}:/scenario.toml:ro", Path::new(".").join(file).display()))
            }),
        };
        let text = stack.file(&scenario, self.build.as_deref());
        match &self.out {
            Some(out) => write_file(out, text).map(|()| {
                say!("wrote {0}; start it with `docker compose -f {0} up`", out.display())
            }),
            None => Ok(show(text.trim_end())?),
        }
    }
}

struct Stack {
    /// What the containers call the scenario.
    scenario: String,
    /// How they get at its file, unless it is built in.
    mount: Option<String>,
}

impl Stack {
    fn file(&self, scenario: &Scenario, build: Option<&str>) -> String {
        let nodes: Vec<_> = scenario
            .model
            .sensors()
            .iter()
            .map(|sensor| (node_label(&sensor.name), &sensor.name))
            .collect();
        let servers = ["center", "simulator"]
            .into_iter()
            .chain(nodes.iter().map(|(label, _)| label.as_str()));
        let parties = servers.clone().chain(["authority", "reader", "admin"]);
        let mounts = parties.clone().map(|party| format!("{party}-tls:/data/{party}"));
        let mut text = include_str!("compose.head.yaml")
            .replace(
                "@BUILD@\n",
                &build
                    .map(|folder| {
                        format!(
                            "    build:\n      context: {}\n      dockerfile: deploy/Dockerfile\n",
                            quoted(folder)
                        )
                    })
                    .unwrap_or_default(),
            )
            .replace(
                "@COMMAND@",
                &self.command("certs", &["--out=/data".into(), "--owner=65532".into()]),
            )
            .replace("@VOLUMES@\n", &self.volumes(mounts));

        let server = |name: &str, command: String, extra: &str| {
            let volumes =
                self.volumes([format!("{name}-tls:/tls:ro"), format!("{name}-data:/data")]);
            format!("\n  {name}:\n    <<: *service\n    command: {command}\n{extra}{volumes}")
        };
        let health = |arguments: String| {
            format!(
                "    healthcheck:\n      <<: *health\n      test: [CMD, /millman, health, {arguments}]\n"
            )
        };
        text += &server(
            "simulator",
            self.command(
                "simulate",
                &["--forever".into(), "--listen=0.0.0.0:7471".into(), "--data=/data".into()],
            ),
            &("    networks: [sensing]\n".to_owned()
                + &health("\"--center=localhost:7471\"".into())),
        );
        text += &server(
            "center",
            self.command("center", &["--listen=0.0.0.0:7470".into(), "--data=/data".into()]),
            &("    ports: [\"127.0.0.1:${MILLMAN_PORT-7470}:7470\"]\n    networks: [default, viewing]\n".to_owned() + &health("\"--center=localhost:7470\"".into())),
        );
        for (label, sensor) in &nodes {
            let command = self.command(
                "node",
                &[
                    format!("--sensor={sensor}"),
                    "--driver=simulator:7471".into(),
                    "--data=/data".into(),
                ],
            );
            text += &server(
                label,
                command,
                &("    networks: [default, sensing]\n".to_owned()
                    + &health(quoted(&format!("--sensor={sensor}")))),
            );
        }
        text += include_str!("compose.tail.yaml");
        let volumes = parties
            .map(|party| format!("  {party}-tls:\n"))
            .chain(servers.map(|server| format!("  {server}-data:\n")));
        text + &volumes.collect::<String>()
    }

    fn command(&self, command: &str, arguments: &[String]) -> String {
        format!(
            "[{command}, {}]",
            [&self.scenario]
                .into_iter()
                .chain(arguments)
                .map(|text| quoted(text))
                .collect::<Vec<_>>()
                .join(", ")
        )
    }

    fn volumes(&self, own: impl IntoIterator<Item = String>) -> String {
        own.into_iter()
            .chain(self.mount.clone())
            .fold("    volumes:\n".to_owned(), |text, volume| format!("{text}      - {volume}\n"))
    }
}
