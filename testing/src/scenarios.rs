//! Small scenarios, and shorthand for times and requests.

use std::path::Path;

use millman_estimation::{Estimate, Reading, Request, Rule, Time};
use millman_scenario::Scenario;

pub fn parse(text: &str) -> Scenario {
    Scenario::parse("test", text, Path::new("")).unwrap()
}

/// A random walk `x` that sensors `a`, `b`, … read with variance 1, ten times a second.
pub fn walk(sensors: usize) -> String {
    let head = "[state]\nnames = ['x']\nmean = [0]\ncovariance = 4\ntime = 0\n[dynamics]\nmodel = 'random-walk'\nnoise = 0.1\n";
    head.to_owned() + &positions(sensors)
}

/// The same sensors on a target in a plane, whose velocity wanders.
pub fn plane(sensors: usize) -> String {
    let head = "[state]\nnames = ['x', 'y', 'vx', 'vy']\nmean = [0, 0, 3, 1]\ncovariance = [25, 25, 1, 1]\ntime = 0\n\
        [dynamics]\nmodel = 'constant-velocity'\nnoise = 0.5\n";
    head.to_owned() + &positions(sensors)
}

/// So many targets like that of [`plane`], which expire after five seconds.
pub fn crowd(sensors: usize, targets: usize) -> String {
    plane(sensors) + &format!("[targets]\nidle = 5\n[simulation]\ntargets = {targets}\n")
}

/// So many targets without names in a square of 400 m. Sensors `a`, `b`, … scan it each second, and make 8
/// false detections a scan.
pub fn clutter(sensors: usize, targets: usize) -> String {
    let keys = "period = 1\ndetection_probability = 0.9\nclutter_density = 5e-5\nclutter_region = [-200, 200]\n";
    let head = "[state]\nnames = ['x', 'y', 'vx', 'vy']\nmean = 0\ncovariance = [1e4, 1e4, 1, 1]\ntime = 0\n\
                [dynamics]\nmodel = 'constant-velocity'\nnoise = 0.01\n[tracks]\nbirth_density = 1e-6\n";
    format!("{head}[simulation]\ntargets = {targets}\nregion = [-120, 120]\n")
        + &positions(sensors).replace("period = 0.1\n", keys)
}

fn positions(sensors: usize) -> String {
    ('a'..)
        .take(sensors)
        .map(|name| {
            format!("[[sensor]]\nname = '{name}'\nmodel = 'position'\nnoise = 1\nperiod = 0.1\n")
        })
        .collect()
}

/// A log for [`walk`], from one tenth of a second to another.
pub fn lines(from: u32, to: u32) -> String {
    (from..=to)
        .map(|tenth| format!("{},{}\n", f64::from(tenth) / 10.0, f64::from(tenth).sin()))
        .collect()
}

pub fn fault(kind: &str, subject: &str, (start, end): (f64, f64), details: &str) -> String {
    format!(
        "[[fault]]\nkind = '{kind}'\nsubject = '{subject}'\nstart = {start}\nend = {end}\n{details}\n"
    )
}

pub fn at(seconds: f64) -> Time {
    Time::from_seconds(seconds)
}

pub fn ask(rule: &str) -> Request {
    Request::new(rule.parse().unwrap())
}

/// A reading of a named target, for [`crowd`].
pub fn sighting(target: &str, seconds: f64, value: f64) -> Reading {
    let mut reading = Reading::new(at(seconds), [value, -value]);
    reading.target = target.parse().unwrap();
    reading
}

/// An outside tracker, to append to a scenario.
pub const TRACKER: &str = "[[sensor]]\nname = 'vendor'\nmodel = 'tracker'\n";

pub fn assert_finite(estimate: &Estimate) {
    let costs =
        estimate.costs.iter().flatten().flat_map(|cost| [cost.mean, cost.variance.unwrap_or(0.0)]);
    let covariance = estimate.covariance.iter().flat_map(|matrix| matrix.as_slice());
    let mut numbers =
        estimate.mean.iter().chain(covariance).chain(&estimate.weights).copied().chain(costs);
    assert!(numbers.all(f64::is_finite), "{estimate:?}");
    assert!(
        estimate
            .covariance
            .iter()
            .all(|matrix| matrix.diagonal().iter().all(|&variance| variance >= 0.0)),
        "{estimate:?}"
    );
}

/// One request for every rule, with the scenario's costs.
pub fn every_request(scenario: &Scenario) -> impl Iterator<Item = Request> {
    Rule::fusing(&scenario.model).into_iter().chain(Rule::locals(&scenario.model)).map(|rule| {
        let mut request = Request::new(rule);
        request.costs = scenario.costs.clone();
        request
    })
}
