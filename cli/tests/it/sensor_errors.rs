//! Offsets and lags from the command line: offline, live and with many targets.

use crate::support::*;

const ERRORS: &str = "--set sensor.a.offset.variance=4 --set sensor.a.offset.time_constant=5 --set sensor.b.lag=0.25 \
    --set sensor.b.scale_error.variance=1e-4";

#[test]
fn sensor_errors_are_shown_on_request_and_the_network_gives_the_same() {
    for text in [plane(3), crowd(3, 3)] {
        let sandbox = Sandbox::with(&text);
        sandbox.ok(&format!("simulate s.toml {ERRORS} --duration 20 --out logs"));
        let [offline, network] = ["", "--network"]
            .map(|way| sandbox.ok(&format!("run logs/scenario.toml --sensor-errors {way}")));
        assert_eq!(offline.out, network.out);
        assert_within(*offline.column("a_offset_2_var").last().unwrap(), 0.01, 1.0);
        assert!(
            offline
                .column("time")
                .iter()
                .all(|time| ((10.0 * time).round() - 10.0 * time).abs() < 1e-6)
        );
        assert!(sandbox.read("logs/b.csv").contains("\n0.35,"));
        assert!(!sandbox.ok("run logs/scenario.toml").out.contains("offset"));
        assert_says(
            &sandbox.ok("run logs/scenario.toml --smooth --sensor-errors").out,
            "b_scale_error_1_var",
        );
    }
}

#[test]
fn a_simulated_driver_stamps_by_its_own_clock_and_its_node_corrects_that() {
    let text = plane(1) + "lag = 0.25\ntime_offset = 100\noffset.variance = 4\n";
    let sandbox = Sandbox::with(&text);
    let (simulator, center) = (
        sandbox.listen("simulate s.toml --duration 1 --speed 10"),
        sandbox.listen("center s.toml"),
    );
    sandbox.ok(&format!("node s.toml --sensor a --driver {} {}", simulator.address, center.flag()));
    let estimate =
        sandbox.json(&format!("query --moment latest --sensor-errors {}", center.flag())).remove(0);
    assert_eq!(estimate["time"].as_str().unwrap().parse::<f64>(), Ok(1.0));
    assert_eq!(estimate["sensor_errors"][1]["name"], "a_offset_2");
}
