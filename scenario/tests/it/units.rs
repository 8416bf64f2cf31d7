//! What `units` and its kin make of a model.

use std::f64::consts::PI;

use millman_estimation::{Context, Turn};
use millman_scenario::Scenario;
use millman_testing::*;

fn sensor(keys: &str) -> String {
    format!("{}[[sensor]]\nname = 'a'\nnoise = 1\n{keys}\n", plane(0))
}

#[test]
fn a_sensor_expects_what_its_column_would_hold() {
    // The target is 3 east and 4 north of the origin, which is 36.87° on a compass.
    for (keys, expected, turn) in [
        ("model = 'bearing'\nunits.c = 'degrees'", 53.130, Some(360.0)),
        ("model = 'bearing'\nunits.c = 'compass'", 36.870, Some(360.0)),
        ("formulas = ['atan2(y, x) * 180 / pi']\nunits.c = 'compass'", 36.870, Some(360.0)),
        (
            "model = 'bearing'\nunits.c = { angle = 'degrees', scale = 0.1, offset = 3 }",
            501.301,
            Some(3600.0),
        ),
        (
            "formulas = ['x']\nunits.c = { angle = 'degrees', formula = 'radians' }",
            171.887,
            Some(360.0),
        ),
        ("matrix = [[1, 1, 0, 0]]\nunits.c = { scale = 0.01, offset = -40 }", 4700.0, None),
    ] {
        let model = parse(&sensor(&format!("columns = ['c']\n{keys}"))).model;
        let own = &model.sensors()[0];
        assert_within(
            own.mapping.evaluate(Context::new(&[3.0, 4.0, 0.0, 0.0], 0.0))[0],
            expected - 1e-3,
            expected + 1e-3,
        );
        assert_eq!(own.turns.get(&0).map(|turn| turn.0.round()), turn, "{keys}");
    }
}

#[test]
fn formulas_get_inputs_and_known_columns_in_radians() {
    let text = "state = { names = ['h'], mean = 0, covariance = 1 }\ndynamics = { kind = 'continuous', formulas = ['rate'] }\n\
        [[input]]\nname = 'gyro'\ncolumns = ['rate']\nunits.rate = 'degrees'\n\
        [[sensor]]\nname = 'a'\nformulas = ['h + rate + mast']\nknown = ['mast']\nunits.mast = 'compass'\nnoise = 1";
    let (model, context) = (parse(text).model, Context::new(&[0.0], 0.0).with_given(&[180.0, 0.0]));
    assert_within(model.dynamics().mapping.evaluate(context)[0], PI - 1e-12, PI + 1e-12);
    assert_within(
        model.sensors()[0].mapping.evaluate(context)[0],
        1.5 * PI - 1e-12,
        1.5 * PI + 1e-12,
    );
}

#[test]
fn a_compass_in_a_frame_is_against_true_north_where_it_stands() {
    let bearing = |keys: &str| {
        let radar = sensor(&format!(
            "model = 'bearing'\nat = [2e5, 0]\ncolumns = ['c']\nunits.c = 'compass'\n{keys}"
        ));
        let model =
            parse(&(radar + "[frame]\nlatitude = 60\nlongitude = 0\neast = 'x'\nnorth = 'y'"))
                .model;
        Turn::DEGREES
            .wrap(model.sensors()[0].mapping.evaluate(Context::new(&[2e5, 1e3, 0.0, 0.0], 0.0))[0])
    };
    // 200 km east is 3.58° of longitude, and the meridians close in by that times the sine of the latitude.
    assert_within(bearing(""), 3.09, 3.11);
    assert_within(bearing("true_north = []"), -1e-9, 1e-9);
}

#[test]
fn what_cannot_be_meant_is_refused_at_its_key() {
    for (text, cause) in [
        (sensor("model = 'bearing'\nunits.c = 'degrees'"), "`columns` must list them"),
        (
            sensor("formulas = ['x']\ncolumns = ['c']\nunits.c = 'degrees'"),
            "not clear in which unit",
        ),
        (
            sensor("formulas = ['x']\ncolumns = ['c']\nunits.d = 'degrees'"),
            "unknown key `sensor.units.d`",
        ),
        (sensor("formulas = ['x']\ncolumns = ['c']\nunits.c.scale = 0"), "`sensor.units.c.scale`"),
        (sensor("formulas = ['vx']\ncolumns = ['c']\ntrue_north = ['c']"), "needs a [frame]"),
        (sensor("formulas = ['x']\ntime_zone = 'Mars/Olympus'"), "`sensor.time_zone`"),
        (sensor("formulas = ['x']\nencoding = 'klingon'"), "`sensor.encoding`"),
        (walk(1).replace("time = 0", "bounds.x = { min = 1 }"), "the prior's mean"),
        (walk(1).replace("time = 0", "bounds.x = { min = 0, max = 0 }"), "`min` below"),
    ] {
        assert_says(&Scenario::parse("s.toml", &text, "".as_ref()).unwrap_err().to_string(), cause);
    }
}

#[test]
fn any_sum_with_a_state_in_degrees_is_an_angle() {
    for (formula, turn) in
        [("90 - x", Some(Turn::DEGREES)), ("x * pi / 180", Some(Turn::RADIANS)), ("0.5 * x", None)]
    {
        let text = walk(1)
            .replace("time = 0", "degrees = ['x']")
            .replace("model = 'position'", &format!("formulas = ['{formula}']"));
        let sensor = parse(&text).model.sensors()[0].clone();
        assert_eq!(
            sensor.angles.first().map(|angle| sensor
                .turns
                .get(angle)
                .copied()
                .unwrap_or(Turn::RADIANS)),
            turn
        );
    }
}
