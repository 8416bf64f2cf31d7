//! Inputs, known columns, landmarks and expressions in users' files.

use std::io::Cursor;

use millman_estimation::{Context, Matrix, Reading, Rule};
use millman_scenario::{LogReader, Scenario};
use millman_testing::{assert_says, parse};

const ROBOT: &str = "[state]
names = ['x', 'y', 'heading']
mean = 0
covariance = 1
[expressions]
height = 2
reach = 'hypot(x - ax, y - ay, height)'
[[input]]
name = 'wheels'
columns = ['v', 'w']
[dynamics]
kind = 'continuous'
formulas = ['v * cos(heading)', 'v * sin(heading)', 'w']
[[sensor]]
name = 'radio'
formulas = ['reach', 'reach^2']
columns = ['a', 'b']
known = ['ax', 'ay']
";

fn rows(scenario: &Scenario, log: &str) -> Vec<Result<Reading, String>> {
    let reader = LogReader::new(&scenario.sources[0].log, Cursor::new(log.to_owned())).unwrap();
    reader.map(|row| row.unwrap().reading).collect()
}

#[test]
fn each_mistake_is_named_at_its_line() {
    for (old, new, line, phrase) in [
        ("['v', 'w']", "['v', 'x']", 10, "`x`, which is a state too"),
        ("['v', 'w']", "['v', 'w', 'slip']", 10, "`slip`, which no formula uses"),
        ("['v', 'w']", "['v', 'w', 'wheel speed']", 10, "cannot spell"),
        ("['v', 'w']", "['v', 'v']", 10, "an input's value or a known column too"),
        ("known = ['ax', 'ay']", "known = ['ax', 'ay', 'y']", 18, "`y`, which is a state too"),
        ("name = 'wheels'", "name = 'radio'", 9, "as a sensor's is"),
        ("y - ay", "y - ayy", 7, "did you mean `ay`"),
        ("height = 2", "height = 'reach'", 6, "unknown name `reach`"),
        ("height = 2", "x = 2", 6, "is a state too"),
        (
            "'w']\n[[sensor]]",
            "'w + reach']\n[[sensor]]",
            13,
            "in `reach`, the formula has an unknown name `ax`",
        ),
        ("[[input]]", "[estimator]\nrule = 'local:wheels'\n[[input]]", 9, "is an input"),
        ("[[input]]", "[estimator]\nrule = 'best'\n[[input]]", 9, "there is no rule `best`"),
        (
            "formulas = ['reach', 'reach^2']",
            "model = 'heading'",
            16,
            "needs to know the body's attitude",
        ),
        ("columns = ['a', 'b']", "landmarks = { p = [1, 2], q = [1] }", 17, "has 1 coordinates"),
    ] {
        let error = Scenario::parse("test", &ROBOT.replacen(old, new, 1), "".as_ref()).unwrap_err();
        assert_says(&error.to_string(), phrase);
        assert_eq!(error.line(), Some(line), "{error}");
    }
}

#[test]
fn expressions_stand_for_their_formulas() {
    let scenario = parse(ROBOT);
    let read = scenario.model.sensors()[0]
        .mapping
        .evaluate(Context::new(&[4.0, 8.0, 0.0], 0.0).with_given(&[0.0, 0.0, 1.0, 2.0]));
    assert!((read[0] - 7.0).abs() < 1e-14 && (read[1] - 49.0).abs() < 1e-13);
    assert_eq!(scenario.formula("height * x").unwrap().value(&[3.0], 0.0), 6.0);
}

#[test]
fn expressions_that_grow_without_bound_are_refused() {
    let doubling: String = (1..60).map(|k| format!("e{k} = 'e{0} * e{0}'\n", k - 1)).collect();
    let deep: String =
        (1..60).map(|k| format!("e{k} = 'e{}{}'\n", k - 1, "+x".repeat(200))).collect();
    for (lines, phrase) in [(doubling, "expands to more than"), (deep, "operations deep")] {
        let text = ROBOT.replace("height = 2", &format!("height = 2\ne0 = 'x'\n{lines}"));
        assert_says(&Scenario::parse("test", &text, "".as_ref()).unwrap_err().to_string(), phrase);
    }
}

#[test]
fn the_default_rule_is_centralized_with_inputs_unless_another_is_named() {
    let scenario = parse(ROBOT);
    assert_eq!(Rule::default_for(&scenario.model), Rule::Centralized);
    assert_eq!(
        Rule::fusing(&scenario.with("estimator.rule", "scalar").unwrap().model)[0],
        Rule::Scalar
    );
}

#[test]
fn a_row_gives_its_known_values_or_says_why_not() {
    let read = rows(&parse(ROBOT), "time,ay,a,ax,b\n1,5,0.5,4,2\n2,,0.5,4,2\n3,5,0.5,far,2\n");
    assert_eq!(read[0].as_ref().unwrap().known_values(), [4.0, 5.0]);
    assert_says(read[1].as_ref().unwrap_err(), "known column `ay` is missing");
    assert_says(read[2].as_ref().unwrap_err(), "`ax` is `far`");
}

#[test]
fn a_row_may_name_a_landmark_of_a_table_or_of_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let files = [
        "id,x,y\nnorth gate,1.5,2\n7,3,4\n",
        "y,landmark,x,note\n2,north gate,1.5,new\n4,7.0,3,old\n",
        "north gate;1,5;2\r\n7;3;4\r\n",
        "Survey\nay,note,landmark,ax\n2,old,north gate,1.5\n4,,7,3\n",
    ];
    let mut tables = vec!["{ 'north gate' = [1.5, 2], 7 = [3, 4] }".to_owned()];
    for (index, text) in files.iter().enumerate() {
        std::fs::write(folder.path().join(index.to_string()), text).unwrap();
        tables.push(format!("'{index}'"));
    }
    for table in tables {
        let scenario =
            Scenario::parse("test", &format!("{ROBOT}landmarks = {table}"), folder.path()).unwrap();
        let read = rows(&scenario, "time,landmark,a,b\n1,7,0,0\n2,north gate,0,0\n3,8,0,0\n");
        assert_eq!(
            [0, 1].map(|row| read[row].as_ref().unwrap().known_values()),
            [[3.0, 4.0], [1.5, 2.0]],
            "{table}"
        );
        assert_says(read[2].as_ref().unwrap_err(), "landmark `8` is not in");
    }
    std::fs::write(folder.path().join("crossed"), "id,north,east\n7,4,3\n").unwrap();
    let crossed =
        Scenario::parse("test", &format!("{ROBOT}landmarks = 'crossed'"), folder.path()).unwrap();
    assert_says(
        &crossed.sources[0].log.landmarks().unwrap_err().to_string(),
        "not clear which of its columns",
    );
}

#[test]
fn a_row_may_bring_standard_deviations_or_a_covariance() {
    let log = "time,a,b,ax,ay,p,q,r\n1,0,0,0,0,4,1,2\n2,0,0,0,0,-4,9,2\n3,0,,0,0,4,,\n";
    let deviations = rows(&parse(&format!("{ROBOT}deviation_columns = ['p', 'r']")), log);
    assert_eq!(deviations[0].as_ref().unwrap().variances.as_deref().unwrap()[..], [16.0, 4.0]);
    assert_says(
        deviations[1].as_ref().unwrap_err(),
        "standard deviation `p` is missing or negative",
    );
    for columns in ["['p', 'q', 'r']", "['p', 'q', 'q', 'r']"] {
        let read = rows(&parse(&format!("{ROBOT}covariance_columns = {columns}")), log);
        let covariance = |row: usize| *read[row].clone().unwrap().covariance.unwrap();
        assert_eq!(
            [covariance(0), covariance(2)],
            [Matrix::from_rows(&[[4.0, 1.0], [1.0, 2.0]]), Matrix::from_diagonal(&[4.0, 0.0])]
        );
        assert_says(read[1].as_ref().unwrap_err(), "its covariance has a negative variance");
    }
}
