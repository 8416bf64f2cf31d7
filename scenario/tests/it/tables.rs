//! Numbers in memory give what a file of them gives, with or without a reader.

use millman_scenario::{InMemory, Log, Numbers};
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
