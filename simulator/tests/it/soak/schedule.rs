//! Drawing a scenario and its faults from a seed.

use std::{collections::BTreeSet, time::Duration};

use millman_scenario::Scenario;
use millman_simulator::{Conditions, HostFault, HostFaultKind};
use millman_testing::{guarantees::line, *};
use rand::{RngExt, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

pub const SECONDS: f64 = 30.0;

pub struct Schedule {
    pub scenario: Scenario,
    pub conditions: Conditions,
    /// Whether nothing in it allows a report to be dropped.
    pub lossless: bool,
    /// The names of its features and its faults.
    pub traits: BTreeSet<&'static str>,
}

/// A schedule that is being drawn.
struct Draft<'a> {
    random: &'a mut ChaCha8Rng,
    text: String,
    /// The nodes are named by their numbers, in the scenario's order.
    nodes: usize,
    traits: BTreeSet<&'static str>,
}

impl Schedule {
    /// One linear target of two states and one center, under faults of links, processes and a node's clock.
    pub fn plain(random: &mut ChaCha8Rng) -> Self {
        let periods: Vec<_> = (0..random.random_range(2..=4))
            .map(|_| *[0.1, 0.25, 0.3, 0.5, 1.0].choose(random).unwrap())
            .collect();
        let mut draft =
            Draft { random, text: line(&periods), nodes: periods.len(), traits: BTreeSet::new() };
        let lossless = draft.random.random_bool(0.5);
        for _ in 0..draft.random.random_range(1..=6) {
            draft.add_service_fault(lossless);
        }
        let conditions = draft.conditions(lossless);
        Self { scenario: parse(&draft.text), conditions, lossless, traits: draft.traits }
    }

    /// Any kind of model and of center, under any kind of fault.
    pub fn wide(random: &mut ChaCha8Rng) -> Self {
        Self::around(random, |draft| draft.add_model())
    }

    /// The same for a target that switches between modes of motion.
    pub fn with_modes(random: &mut ChaCha8Rng) -> Self {
        Self::around(random, |draft| {
            let count = draft.random.random_range(2..=4);
            draft.add_plane(count);
            draft.add_modes();
            draft.add_named_targets();
        })
    }

    /// The same for tracks in clutter.
    pub fn with_tracks(random: &mut ChaCha8Rng) -> Self {
        Self::around(random, |draft| draft.add_scene())
    }

    fn around(random: &mut ChaCha8Rng, add_model: fn(&mut Draft)) -> Self {
        let mut draft = Draft { random, text: String::new(), nodes: 0, traits: BTreeSet::new() };
        add_model(&mut draft);
        let (lossless, mut host_faults) = (draft.random.random_bool(0.6), Vec::new());
        let replicas =
            if draft.has(0.2, "replicas") { draft.random.random_range(2..=3) } else { 0 };
        for _ in 0..draft.random.random_range(1..=6) {
            match draft.random.random_range(0..10) {
                0 => draft.add_wrong_values(),
                1..=4 => host_faults.push(draft.host_fault(lossless, replicas > 0)),
                _ => draft.add_service_fault(lossless),
            }
        }
        // A second backup of one disk would replace the first, and only one clock is ever wrong.
        let mut seen = Vec::new();
        host_faults.retain(|fault: &HostFault| {
            let key = (std::mem::discriminant(&fault.kind), fault.sensor);
            let is_new = !seen.contains(&key);
            seen.push(key);
            is_new
        });
        if draft.traits.contains("node's clock") {
            host_faults.retain(|fault| !matches!(fault.kind, HostFaultKind::Clock(_)));
            draft.traits.remove("center's clock");
        }
        let has_unix_times =
            draft.traits.contains("center's clock") || draft.random.random_bool(0.5);
        let conditions =
            Conditions { replicas, has_unix_times, host_faults, ..draft.conditions(lossless) };
        Self { scenario: parse(&draft.text), conditions, lossless, traits: draft.traits }
    }

    pub fn has_any(&self, traits: &[&str]) -> bool {
        traits.iter().any(|name| self.traits.contains(name))
    }
}

impl Draft<'_> {
    /// Gives the schedule a trait with this probability.
    fn has(&mut self, probability: f64, name: &'static str) -> bool {
        let has = self.random.random_bool(probability);
        self.traits.extend(has.then_some(name));
        has
    }

    fn add_model(&mut self) {
        let count = self.random.random_range(2..=4);
        match self.random.random_range(0..10) {
            0 => self.add_bounded(count),
            1 | 2 => self.add_robot(count),
            3..=5 => self.add_plane(count),
            _ => {
                self.traits.insert("linear");
                self.text = line(&[]);
                (1..=count).for_each(|noise| {
                    self.add_sensor(&format!("model = 'position'\nnoise = {noise}"), 1.0)
                });
            }
        }
        if !self.traits.contains("bounded estimators")
            && !self.traits.contains("inputs")
            && self.has(0.08, "outside trackers")
        {
            self.text += &format!(
                "[[sensor]]\nname = '{}'\nmodel = 'tracker'\nnoise = 4\nperiod = 1\n",
                self.nodes
            );
            self.nodes += 1;
        }
        self.add_named_targets();
    }

    fn add_modes(&mut self) {
        self.traits.insert("modes");
        self.text += "[[mode]]\nname = 'calm'\nduration = 10\n[[mode]]\nname = 'lively'\nduration = 4\nnoise = 3\n";
    }

    /// Targets that come and go in a square of 200 m. One sensor may flood it.
    fn add_scene(&mut self) {
        self.traits.insert("tracks");
        let limit = if self.has(0.2, "a limit of tracks") { 2 } else { 100 };
        self.text = plane(0)
            + &format!(
                "[tracks]\nbirth_density = 1e-5\nlifetime = 20\nseparation = {}\nlimit = {limit}\n\
         [simulation]\ntargets = 3\nregion = [-60, 60]\nbirth_rate = 0.1\nlifetime = 20\n",
                self.random.random_range(0..3)
            );
        for node in 0..self.random.random_range(2..=4) {
            let (keys, variance) = match self.random.random_range(if node == 0 {
                0..2
            } else {
                0..4
            }) {
                0 => (
                    "model = 'position'\nnoise = 1\nclutter_density = 5e-5\nclutter_region = [-100, 100]",
                    1.0,
                ),
                1 => {
                    self.traits.insert("clutter maps");
                    (
                        "model = 'position'\nnoise = 2\nclutter_density = 5e-5\nclutter_region = [-100, 100]\nclutter_map = { cell = 20 }\n\
                  field_of_view = { formula = 'hypot(x, y)', max = 90 }",
                        1.0,
                    )
                }
                2 => (
                    "model = 'bearing'\nat = [0, -500]\nnoise = 1e-5\nclutter_density = 2\nclutter_region = [1.3, 1.8]",
                    1e-5,
                ),
                _ => (
                    "formulas = ['hypot(x + 500, y)', 'atan2(y, x + 500)']\nnoise = [1, 1e-5]\nclutter_density = 0.02\n\
                   clutter_region = [[400, 600], [-0.2, 0.2]]",
                    1e-5,
                ),
            };
            self.add_sensor(&format!("{keys}\ndetection_probability = 0.85"), variance);
        }
        if self.has(0.15, "floods") {
            let span = self.span();
            self.text += &fault("clutter", "0", span, "factor = 40");
        }
        if self.random.random_bool(0.2) {
            self.add_modes();
        }
    }

    fn add_named_targets(&mut self) {
        if self.has(0.2, "named targets") {
            self.text += &format!(
                "[targets]\nidle = 60\n[simulation]\ntargets = {}\n",
                self.random.random_range(1..=2)
            );
        }
    }

    /// `variance` is about that of the sensor's noise.
    fn add_sensor(&mut self, keys: &str, variance: f64) {
        self.text += &format!(
            "[[sensor]]\nname = '{}'\n{keys}\nperiod = {}\n",
            self.nodes,
            [0.2, 0.5, 0.5, 0.75, 1.0].choose(self.random).unwrap()
        );
        if self.has(0.1, "gates") {
            self.text += "gate = 0.999\n";
        }
        if self.has(0.06, "offsets") {
            self.text += &format!("offset = {{ variance = {variance}, time_constant = 5 }}\n");
        }
        self.nodes += 1;
    }

    /// A position, and then ranges and bearings from all around.
    fn add_sensors_in_plane(&mut self, count: usize) {
        self.traits.insert("nonlinear");
        self.add_sensor("model = 'position'\nnoise = 4", 4.0);
        for place in &["[-300, 40]", "[50, 400]", "[200, -300]"][..count - 1] {
            let (model, noise) = *[("range", 1.0), ("bearing", 1e-4)].choose(self.random).unwrap();
            let way = if self.has(0.25, "unscented") { "unscented" } else { "extended" };
            self.add_sensor(
                &format!("model = '{model}'\nat = {place}\nnoise = {noise}\nfilter = '{way}'"),
                noise,
            );
        }
    }

    fn add_plane(&mut self, count: usize) {
        self.text = plane(0);
        self.add_sensors_in_plane(count);
    }

    fn add_robot(&mut self, count: usize) {
        self.traits.insert("inputs");
        self.text = "[state]\nnames = ['x', 'y', 'heading']\nmean = 0\ncovariance = [1, 1, 0.01]\ntime = 0\n\
                     [dynamics]\nmodel = 'differential-drive'\nnoise = [0.01, 0.01, 1e-4]\n".into();
        self.add_sensors_in_plane(count);
        self.text += &format!(
            "[[input]]\nname = '{}'\ncolumns = ['speed', 'turn_rate']\nnoise = [0.01, 1e-3]\nperiod = 0.25\nsignal = ['1', '0.2']\n",
            self.nodes
        );
        self.nodes += 1;
    }

    fn add_bounded(&mut self, count: usize) {
        self.traits.insert("bounded estimators");
        self.text = "[state]\nnames = ['x', 'v']\nmean = [0, 1]\ntime = 0\n[estimator]\nkind = 'bounded'\n\
                     [dynamics]\nkind = 'discrete'\nstep = 0.5\nmatrix = [[1, 0.5], [0, 1]]\nnoise_gain = [[0.1], [0.5]]\n\
                     disturbance = { formulas = ['cos(t)'] }\n".into();
        for node in 0..count {
            self.text += &format!(
                "[[sensor]]\nname = '{node}'\nmatrix = [[1, {node}]]\nnoise_gain = [[1]]\n\
                 disturbance = {{ formulas = ['sin({node} + 3 * t)'] }}\nperiod = {}\n",
                [0.5, 1.0].choose(self.random).unwrap()
            );
        }
        self.nodes = count;
    }

    fn span(&mut self) -> (f64, f64) {
        let start = self.random.random_range(0.0..SECONDS - 1.0);
        (start, start + self.random.random_range(0.01_f64..3.5).powi(2))
    }

    fn add_service_fault(&mut self, lossless: bool) {
        let span = self.span();
        let (random, nodes) = (&mut *self.random, self.nodes);
        let node = random.random_range(0..nodes).to_string();
        let anyone = if random.random_bool(0.4) { "center" } else { &node };
        let (name, text) = match random.random_range(0..if lossless { 5 } else { 7 }) {
            0 => {
                let details = format!(
                    "delay = {}\njitter = {}",
                    random.random_range(0.0..2.0),
                    random.random_range(0.0..1.0)
                );
                ("delays", fault("delay", anyone, span, &details))
            }
            1 => (
                "resets",
                fault(
                    "resets",
                    anyone,
                    span,
                    &format!("period = {}", random.random_range(0.05..2.0)),
                ),
            ),
            2 => ("partitions", fault("partition", anyone, span, "")),
            3 | 4 => ("crashes", fault("crash", anyone, span, "")),
            5 => ("lost disks", fault("crash", &node, span, "lose_disk = true")),
            // Only one clock is ever wrong, since a majority of wrong ones cannot be told from right.
            _ => {
                let offset = [86_400.0, 30.0, 0.5, -0.5, -5.0, -86_400.0].choose(random).unwrap();
                ("node's clock", fault("clock", "0", span, &format!("offset = {offset}")))
            }
        };
        self.traits.insert(name);
        self.text += &text;
    }

    fn add_wrong_values(&mut self) {
        let (span, size) = (self.span(), *[0.05, 3.0, 100.0, 1e12].choose(self.random).unwrap());
        let (kind, details) = match self.random.random_range(0..3) {
            0 => ("bias", format!("size = {size:e}")),
            1 => ("outliers", format!("size = {size:e}\nprobability = 0.2")),
            _ => ("frozen", String::new()),
        };
        self.text +=
            &fault(kind, &self.random.random_range(0..self.nodes).to_string(), span, &details);
        self.traits.insert("wrong values");
    }

    fn host_fault(&mut self, lossless: bool, is_shared: bool) -> HostFault {
        let (start, end) = self.span();
        let node = Some(self.random.random_range(0..self.nodes));
        let anyone = node.filter(|_| self.random.random_bool(0.6));
        let (name, kind, sensor) = match self.random.random_range(0..6) {
            0 => ("full disks", HostFaultKind::FullDisk, anyone),
            1 => ("wrong updates", HostFaultKind::WrongUpdates, node),
            2 => (
                "center's clock",
                HostFaultKind::Clock(
                    *[-86_400.0, -300.0, -3.0, 300.0].choose(self.random).unwrap(),
                ),
                None,
            ),
            3 | 4 if !lossless => {
                ("damaged disks", HostFaultKind::DamagedDisk, if is_shared { node } else { anyone })
            }
            3 | 4 if is_shared => ("lost messages", HostFaultKind::LostMessages, None),
            _ => ("pauses", HostFaultKind::Pause, anyone),
        };
        self.traits.insert(name);
        HostFault {
            kind,
            sensor,
            span: Duration::from_secs_f64(start)..Duration::from_secs_f64(end),
        }
    }

    fn conditions(&mut self, lossless: bool) -> Conditions {
        let latency = Duration::from_millis(self.random.random_range(1..80));
        let mut conditions =
            Conditions { latency, duplication: 0.1, traced: true, ..Conditions::default() };
        (conditions.center.durable, conditions.node.durable) = (true, true);
        if !lossless {
            conditions.center.window =
                Duration::from_secs(*[4, 10, 600].choose(self.random).unwrap());
            conditions.node.outbox = *[20, 100_000].choose(self.random).unwrap();
        }
        conditions
    }
}
