//! The real binary, in a folder of its own.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
};

use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

use super::eventually;

pub const MILLMAN: &str = env!("CARGO_BIN_EXE_millman");

pub struct Sandbox(TempDir);

/// What a command printed.
pub struct Printed {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// With this text as `s.toml`.
    pub fn with(scenario: &str) -> Self {
        let sandbox = Self::new();
        sandbox.write("s.toml", scenario);
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The arguments are the words of `line`.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(MILLMAN);
        command
            .args(line.split_whitespace())
            .current_dir(self.0.path())
            .env("TMPDIR", self.0.path());
        ["MILLMAN_JOURNAL", "MILLMAN_TLS", "MILLMAN_CENTER", "RUST_LOG"]
            .iter()
            .fold(&mut command, |command, name| command.env_remove(name));
        command
    }

    pub fn run(&self, line: &str) -> Printed {
        Printed::of(&mut self.command(line))
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Printed {
        let printed = self.run(line);
        assert_eq!(printed.code, Some(0), "{line}: {}", printed.err);
        printed
    }

    /// The message of a clean refusal.
    #[track_caller]
    pub fn refusal(&self, line: &str) -> String {
        let printed = self.run(line);
        assert!(
            matches!(printed.code, Some(1 | 2)) && printed.out.is_empty(),
            "{line}: {:?} {}{}",
            printed.code,
            printed.out,
            printed.err
        );
        printed.err
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Vec<Value> {
        self.ok(&format!("{line} --json"))
            .out
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    pub fn start(&self, line: &str) -> Running {
        Running::of(self.command(line))
    }

    /// Starts a server on a free port.
    pub fn listen(&self, line: &str) -> Running {
        self.start(&format!("{line} --listen 127.0.0.1:0")).listening()
    }

    /// The time, the mean and the covariance of each estimate that `query` gives.
    #[track_caller]
    pub fn history(&self, center: &Running, arguments: &str) -> Vec<[Value; 3]> {
        let rows = self.json(&format!("query {arguments} {}", center.flag()));
        rows.iter().map(|row| ["time", "mean", "covariance"].map(|key| row[key].clone())).collect()
    }

    pub fn node(&self, center: &Running, sensor: usize) -> Value {
        self.json(&format!("nodes {}", center.flag()))[0][sensor].take()
    }

    /// How many reports of the first sensor a center has taken.
    pub fn reports(&self, center: &Running) -> u64 {
        self.node(center, 0)["reports"].as_u64().unwrap()
    }

    /// Replays the logs of a scenario's sensors through nodes, to their ends.
    pub fn replay(&self, scenario: &str, sensors: &[(&str, &str)]) {
        let node = |(sensor, centers): &(&str, &str)| {
            self.start(&format!("node {scenario} --sensor {sensor} --speed max --center {centers}"))
        };
        for mut node in sensors.iter().map(node).collect::<Vec<_>>() {
            assert!(node.wait().success(), "{}", node.log());
        }
    }

    /// Checks a center's settled history of each target against `run`, and gives the targets.
    #[track_caller]
    pub fn assert_equals_offline(&self, center: &Running, scenario: &str) -> Vec<String> {
        let mut offline = std::collections::BTreeMap::<String, Vec<_>>::new();
        for line in self.ok(&format!("run {scenario} --format jsonl")).out.lines() {
            let row: Value = serde_json::from_str(line).unwrap();
            offline.entry(row["target"].as_str().unwrap().into()).or_default().push([
                row["x"].clone(),
                row["vy_var"].clone(),
                true.into(),
            ]);
        }
        for (target, expected) in &offline {
            eventually(|| {
                let printed = Printed::of(
                    self.command(&format!("query --from 0 --json {}", center.flag()))
                        .arg(format!("--target={target}")),
                );
                let rows: Vec<Value> =
                    printed.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
                let rows: Vec<_> = rows
                    .iter()
                    .map(|row| {
                        [&row["mean"][0], &row["covariance"][3][3], &row["settled"]]
                            .map(Value::clone)
                    })
                    .collect();
                // A replica may be a moment behind.
                let is_whole =
                    rows.len() >= expected.len() && rows.iter().all(|row| row[2] == true);
                is_whole.then(|| assert_eq!(&rows, expected, "{target}"))
            });
        }
        offline.into_keys().collect()
    }

    /// Plays lines through a node to their end.
    pub fn feed(&self, center: &Running, arguments: &str, lines: &str) {
        let mut node = self.start(&format!("node s.toml --stdin {} {arguments}", center.flag()));
        node.type_in(lines);
        assert!(node.wait().success(), "{}", node.log());
    }
}

impl Printed {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code(), out, err }
    }

    /// A column of the CSV on standard output.
    pub fn column(&self, name: &str) -> Vec<f64> {
        column(&self.out, name).iter().map(|cell| cell.parse().unwrap()).collect()
    }

    /// The times of the rows that have this flag.
    pub fn flagged(&self, flag: &str) -> Vec<f64> {
        let rows = self.column("time").into_iter().zip(column(&self.out, "flags"));
        rows.filter(|(_, flags)| flags.split(' ').any(|own| own == flag))
            .map(|(time, _)| time)
            .collect()
    }

    /// The RMSE in the score on standard error.
    pub fn rmse(&self, estimate: &str) -> f64 {
        let line = self
            .err
            .lines()
            .find(|line| line.starts_with(&format!("{estimate} ")))
            .expect(&self.err);
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }
}

pub fn column(table: &str, name: &str) -> Vec<String> {
    let mut reader = csv::Reader::from_reader(table.as_bytes());
    let index = reader.headers().unwrap().iter().position(|own| own == name).expect(name);
    reader.records().map(|row| row.unwrap()[index].to_owned()).collect()
}

/// A process that is killed outright when this is dropped.
pub struct Running {
    pub child: Child,
    pub address: String,
    log: NamedTempFile,
}

impl Running {
    pub fn of(mut command: Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let stderr = File::options().append(true).open(log.path()).unwrap();
        Self {
            child: command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(stderr)
                .spawn()
                .unwrap(),
            address: String::new(),
            log,
        }
    }

    pub fn listening(mut self) -> Self {
        self.address = self.line_with("listening on ").trim_start_matches("listening on ").into();
        self
    }

    /// Reads standard output up to a line with this phrase.
    pub fn line_with(&mut self, phrase: &str) -> String {
        let mut lines = BufReader::with_capacity(1, self.child.stdout.as_mut().unwrap()).lines();
        lines
            .find_map(|line| line.ok().filter(|line| line.contains(phrase)))
            .unwrap_or_else(|| panic!("{}", self.log()))
    }

    pub fn flag(&self) -> String {
        format!("--center {}", self.address)
    }

    /// A sample on the metrics page.
    pub fn metric(&self, name: &str) -> f64 {
        let page = http_get(&self.address, "/metrics");
        page.lines()
            .find_map(|line| line.strip_prefix(name)?.rsplit_once(' ')?.1.parse().ok())
            .expect(&page)
    }

    pub fn type_in(&mut self, lines: &str) {
        self.child.stdin.as_mut().unwrap().write_all(lines.as_bytes()).unwrap();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    #[track_caller]
    pub fn await_log(&self, phrase: &str) {
        eventually(|| self.log().contains(phrase).then_some(()));
    }

    pub fn signal(&self, name: &str) {
        signal(self.child.id(), name);
    }

    /// Closes its standard input, and waits for its end.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.child.stdin = None;
        eventually(|| self.child.try_wait().unwrap())
    }

    /// Waits for its end.
    pub fn ended(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

pub fn signal(process: u32, name: &str) {
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -s {name} {process}")])
            .status()
            .unwrap()
            .success()
    );
}

pub fn http_get(address: &str, path: &str) -> String {
    let mut stream = std::net::TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
    std::io::read_to_string(stream).unwrap()
}

/// How many live processes were started in the sandbox.
#[cfg(target_os = "linux")]
pub fn survivors(sandbox: &Sandbox) -> usize {
    let folder = sandbox.path("").canonicalize().unwrap();
    fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter(|entry| fs::read_link(entry.path().join("cwd")).is_ok_and(|own| own == folder))
        .count()
}

/// A figure in kilobytes from a process's status, such as "VmRSS".
pub fn kilobytes(process: u32, field: &str) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    status.lines().find(|line| line.starts_with(field))?.split_whitespace().nth(1)?.parse().ok()
}
