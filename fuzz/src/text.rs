//! What users write: formulas, scenarios, logs and the payloads of MQTT.

use std::{io::Cursor, path::Path, time::Duration};

use millman_estimation::{Cost, Detection, Gaussian, Matrix, Reading, Target, Time};
use millman_scenario::{Columns, LogReader, LogSpec, PayloadReader, Scenario, parse_formula};
use millman_simulator::builtin;
use millman_testing::{assert_finite, engine, every_request};

pub fn formula(bytes: &[u8]) -> bool {
    let Ok(formula) = parse_formula(&String::from_utf8_lossy(bytes), &["x".into(), "y".into()])
    else {
        return false;
    };
    let belief = Gaussian { mean: [0.5, -2.0].into(), covariance: Matrix::identity(2) };
    let value = Cost::new("cost", &formula).ok().and_then(|cost| cost.under(&belief, 1.0));
    assert!(
        value.is_none_or(
            |value| value.mean.is_finite() && value.variance.is_some_and(f64::is_finite)
        )
    );
    true
}

pub fn formulas() -> Vec<Vec<u8>> {
    [
        "sqrt(x^2 + y^2)",
        "atan2(y, x) * 180 / pi",
        "max(abs(x), 1e-3) - exp(-t / 2.5)",
        "(x - 1)^3 * log(y^2 + 1)",
    ]
    .map(Vec::from)
    .into()
}

/// A scenario that is accepted also fuses two readings of each sensor, under every rule.
pub fn scenario(bytes: &[u8]) -> bool {
    let Ok(scenario) = Scenario::parse("fuzz", &String::from_utf8_lossy(bytes), Path::new(""))
    else {
        return false;
    };
    let (model, mut engine) = (&scenario.model, engine(&scenario));
    let target: Target = model.targets().map(|_| "one".parse().unwrap()).unwrap_or_default();
    for step in [1, 2] {
        let span =
            Duration::try_from_secs_f64(model.dynamics().step.unwrap_or(0.01)).unwrap_or_default();
        let time = model.start() + span.saturating_mul(step);
        for (index, sensor) in model.sensors().iter().enumerate() {
            let mut reading = Reading::new(time, &vec![1.0; sensor.size()][..]);
            if sensor.detector.is_some() {
                reading = Reading::of_scan(time, [Detection::new(reading.values)]);
            }
            reading.known = (!sensor.known.is_empty())
                .then(|| Box::new(vec![2.0; sensor.known.len()][..].into()));
            reading.target = target.clone();
            engine.absorb_all([(index, reading)]).ok();
        }
        let rows = every_request(&scenario)
            .filter_map(|request| engine.estimate_at(&target, time, &request).ok());
        rows.for_each(|row| assert_finite(&row.estimate));
        let tracks = engine.tracks_at(time, &engine.request()).unwrap_or_default();
        tracks.iter().for_each(|row| assert_finite(&row.estimate));
    }
    true
}

pub fn scenarios() -> Vec<Vec<u8>> {
    let keys = "[state]\nnames = ['x', 'h']\nmean = 0\ncovariance = 1\nangles = ['h']\n[dynamics]\nmodel = 'random-walk'\nnoise = 1\n\
                [[sensor]]\nname = 'a'\nformulas = ['x * cos(h)']\nnoise = 1\ngate = 0.99\noffset = { variance = 1, time_constant = 9 }\n";
    builtin::SCENARIOS.iter().map(|(_, text)| *text).chain([keys]).map(Vec::from).collect()
}

pub fn log(bytes: &[u8]) -> bool {
    let count = |columns| {
        let rows = LogReader::new(&LogSpec::new("fuzz", columns), Cursor::new(bytes.to_vec()));
        let readings =
            rows.into_iter().flatten().map_while(Result::ok).filter_map(|row| row.reading.ok());
        readings.inspect(|reading| assert!(reading.values.is_in_range())).count()
    };
    [Columns::All, Columns::Count(vec![None]), Columns::Named(vec!["x".into()])].map(count)
        != [0; 3]
}

pub fn logs() -> Vec<Vec<u8>> {
    [
        "time,x\n0,1\n0.5,-2e3\n1,\n",
        "\u{feff}# note\r\nt;x\r\n2024-01-02T10:00:00+01:00;1,5\r\n2024-01-02 10:00:01.25;\"2,5\"\r\n",
        "{\"time\": 1, \"x\": 2}\n{\"time\": 2, \"x\": null}\n",
        "date\tx\n13/01/2024 10:00\t1\n14/01/2024 10:00\tnan\n",
        "1700000000.5 3\n1700000001 4\n",
        "$GPGGA,235959.0,4807.0,N,01131.0,E,1,08,0.9,545.4,M,46.9,M,,*5E\r\n$GPRMC,000000.0,A,4807.0,N,01131.0,E,2.0,84.4,020124,,*35\r\n",
        "<gpx><trk><trkseg><trkpt lat='1.5' lon='2'><ele>3</ele><time>2024-01-02T10:00:00Z</time></trkpt></trkseg></trk></gpx>",
    ].map(Vec::from).into()
}

/// Each line is a message.
pub fn payload(bytes: &[u8]) -> bool {
    let count = |(columns, target): (Columns, Option<&str>)| {
        let mut spec = LogSpec::new("fuzz", columns);
        spec.target_column = target.map(|_| "id".into());
        let mut reader = PayloadReader::new(&spec).unwrap();
        let readings = bytes
            .split(|&byte| byte == b'\n')
            .filter_map(|own| reader.read(own, target, Time::ZERO).ok());
        readings.inspect(|reading| assert!(reading.values.is_in_range())).count()
    };
    [
        (Columns::Count(vec![None]), None),
        (Columns::Named(vec!["a.b[1]".into(), "c".into()]), Some("van")),
    ]
    .map(count)
        != [0; 2]
}

pub fn payloads() -> Vec<Vec<u8>> {
    [
        "21.5\n-3e2",
        "1.5;2;3\n[2, 4, 5]",
        r#"{"time": "2024-01-02T10:00:00Z", "id": 7, "a": {"b": [1, 2.5]}, "c": null}"#,
    ]
    .map(Vec::from)
    .into()
}
