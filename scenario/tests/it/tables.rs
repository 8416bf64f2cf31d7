//! A table gives the same readings wherever they are kept: in memory, in a temporary file, or in its own file.

use millman_scenario::{InMemory, Log, Numbers, Scenario};
use millman_testing::*;

const ROWS: usize = 5000;

/// The cell of each row.
type Column = fn(f64) -> f64;

fn open(keys: &str, table: impl Fn() -> InMemory) -> Log {
    parse(&(plane(1) + keys)).logs_or(|_| Some(table())).unwrap().remove(0).unwrap()
}

#[test]
fn numbers_give_the_readings_and_the_survey_of_their_text() {
    let tenths: Column = |row| row / 10.0;
    let cases: [(&str, Column, bool); 10] = [
        ("", tenths, true),
        ("", |row| (row / 3.0).floor(), true),
        ("", |row| 1_733_053_256.0 + 0.013 * row, true),
        ("time_unit = 'ms'", |row| 7.0 * row, true),
        ("time_offset = -0.25\nlag = 0.5", tenths, true),
        ("columns = ['y', 'x']", tenths, true),
        ("", |row| row + 3.0 * row.sin(), false),
        ("missing = [3]", tenths, false),
        ("noise_columns = ['x', 'x']\ncolumns = ['y', 'y']", tenths, false),
        ("time_wrap = 100", |row| row % 100.0, false),
    ];
    for (keys, time, is_plain) in cases {
        let columns: [Column; 3] = [time, |row| 1.0 + row % 7.0, f64::cos];
        let columns = columns.map(|cell| Vec::from_iter((0..ROWS).map(|row| cell(row as f64))));
        let [times, x, y] = &columns;
        let lines = (0..ROWS).map(|row| format!("{},{},{}\n", times[row], x[row], y[row]));
        let text = "time,x,y\n".to_owned() + &String::from_iter(lines);
        let numbers = Numbers::new("time,x,y".into(), columns.into()).unwrap();

        let held = open(keys, || InMemory::Numbers(numbers.clone()));
        let written = open(keys, || InMemory::Text(text.clone().into()));
        assert_eq!(held.plain_table().is_some(), is_plain, "{keys}");
        let [held, written] = [held, written].map(|log| {
            let readings = Vec::from_iter(log.readings().unwrap().map(Result::unwrap));
            (readings, log.survey().readings, log.survey().span, log.survey().notes.clone())
        });
        assert!(held == written && held.1 == ROWS, "{keys}");
    }
}

#[test]
fn a_long_file_gives_the_readings_of_its_text_whether_spooled_or_parsed_again() {
    let cases = [
        ("", false),
        ("missing = [3]\nlag = 0.5", false),
        ("deviation_columns = ['x', 'x']", false),
        ("covariance_columns = ['x', 'zero', 'x']", false),
        ("[targets]", true),
    ];
    let line = |row: usize| match row % 1000 {
        999 => "broken,,,,\n".to_owned(),
        _ => format!("{row},{},{},0,t{}\n", 1 + row % 7, (row as f64).cos(), row % 3),
    };
    let text = "time,x,y,zero,target\n".to_owned() + &String::from_iter((0..ROWS).map(line));
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.csv"), &text).unwrap();
    for (keys, is_read_again) in cases {
        let keys = format!("log = 'a.csv'\ncolumns = ['x', 'y']\n{keys}\n");
        let scenario = Scenario::parse("s.toml", &(plane(1) + &keys), folder.path()).unwrap();
        let of_file = scenario.logs().unwrap().remove(0).unwrap();
        let of_text = open(&keys, || InMemory::Text(text.clone().into()));
        assert_eq!(of_file.is_read_again(), is_read_again, "{keys}");
        let [of_file, of_text] = [of_file, of_text]
            .map(|log| Vec::from_iter(log.readings().unwrap().map(Result::unwrap)));
        assert!(of_file == of_text && of_file.len() == ROWS - ROWS / 1000, "{keys}");
    }
}
