//! Fuses a GNSS receiver and a radar, and asks where a boat will be and how far from its berth.

use std::time::Duration;

use millman_engine::{Engine, Reading, Scenario, Time, nalgebra::Vector4};

const SCENARIO: &str = r#"
    state = { names = ["x", "y", "vx", "vy"], mean = [30, 40, 0, 0], covariance = 25 }
    dynamics = { model = "constant-velocity", noise = 0.01 }
    sensor = [
        { name = "gnss", model = "position", noise = 1 },
        { name = "radar", model = "range-bearing", at = [0, 0], noise = [0.25, 1e-4] },
    ]
    cost = [{ name = "distance", formula = "hypot(x - 60, y - 40)" }]
"#;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut engine = Engine::new(&Scenario::parse("boat", SCENARIO, "".as_ref())?);
    for second in (0..10).map(f64::from) {
        let (time, x, y) = (Time::from_seconds(second), 30.0 + 2.0 * second, 40.0_f64);
        engine.absorb("gnss", Reading::new(time, [x, y]))?;
        engine.absorb("radar", Reading::new(time, [x.hypot(y), y.atan2(x)]))?;
    }

    let mut request = engine.request();
    request.lead = Duration::from_secs(3);
    let ahead = engine.estimate(&request)?.estimate;
    let distance = ahead.costs[0].ok_or("the distance is undefined")?;
    println!("at {} s the state is {:.1}", ahead.time, Vector4::try_from(&ahead.mean)?.transpose());
    println!("{:.1} ± {:.1} m to go", distance.mean, distance.variance.unwrap_or(0.0).sqrt());
    Ok(())
}
