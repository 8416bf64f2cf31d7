//! NMEA 0183 and GPX.

use std::io::Cursor;

use millman_estimation::Time;
use millman_scenario::{Columns, LogReader, LogSpec, parse_time};
use millman_testing::*;

type Rows = Vec<(usize, Result<(Time, Vec<Option<f64>>), String>)>;

fn rows_of(reader: LogReader) -> Rows {
    let values = |own: millman_estimation::Reading| {
        (own.time, (0..own.values.len()).map(|k| own.has(k).then_some(own.values[k])).collect())
    };
    reader.map(Result::unwrap).map(|row| (row.line, row.reading.map(values))).collect()
}

fn spec(columns: &str) -> LogSpec {
    LogSpec::new("log", Columns::Named(columns.split(' ').map(String::from).collect()))
}

fn rows(text: &str, columns: &str) -> Rows {
    rows_of(LogReader::new(&spec(columns), Cursor::new(text.to_owned())).unwrap())
}

fn times(rows: Rows) -> Vec<Time> {
    rows.into_iter().filter_map(|(_, row)| Some(row.ok()?.0)).collect()
}

fn sentences<S: AsRef<str>>(bodies: impl IntoIterator<Item = S>) -> String {
    let line = |body: S| {
        format!(
            "${}*{:02X}\r\n",
            body.as_ref(),
            body.as_ref().bytes().fold(0, |sum, byte| sum ^ byte)
        )
    };
    bodies.into_iter().map(line).collect()
}

fn gga(time: &str, quality: u8) -> String {
    format!("GNGGA,{time},4830.00,S,01115.00,W,{quality},08,0.9,545.4,M,46.9,M,,")
}

fn rmc(time: &str, date: &str) -> String {
    format!("GNRMC,{time},A,4830.00,S,01115.00,W,36.0,84.4,{date},,,A")
}

fn time(text: &str) -> Time {
    parse_time(text).unwrap()
}

#[test]
fn the_sentences_of_one_time_are_one_fix() {
    let others = ["GPGSV,1,1,00", "HEHDT,271.5,T", "GNGST,120000.25,1.0,2.0,1.0,0.0,0.7,1.3,2.1"]
        .map(String::from);
    let text = "u-blox, start 1\n".to_owned()
        + &sentences([gga("120000.25", 1), rmc("120000.25", "020124")].into_iter().chain(others));
    let rows = rows(
        &text,
        "latitude longitude altitude speed course heading latitude_sd longitude_sd altitude_sd hdop satellites",
    );
    let [(2, Ok((stamp, values)))] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!(*stamp, time("2024-01-02T12:00:00.25Z"));
    for (value, expected) in
        values.iter().zip([-48.5, -11.25, 545.4, 18.52, 84.4, 271.5, 0.7, 1.3, 2.1, 0.9, 8.0])
    {
        assert!((value.unwrap() - expected).abs() < 1e-12, "{values:?}");
    }
}

#[test]
fn midnight_is_passed_with_a_date_that_is_late_stale_or_absent() {
    let around = [
        "2024-12-31T23:59:58Z",
        "2024-12-31T23:59:59Z",
        "2025-01-01T00:00:00Z",
        "2025-01-01T00:00:01Z",
    ]
    .map(time);
    let late = [gga("235958", 1), gga("235959", 1), gga("000000", 1), rmc("000001", "010125")];
    let stale = [
        rmc("235958", "311224"),
        gga("235959", 1),
        rmc("000000", "311224"),
        gga("235959", 1),
        gga("000001", 1),
    ];
    assert_eq!(times(rows(&sentences(late), "latitude")), around);
    assert_eq!(times(rows(&sentences(stale), "latitude")), around);

    let absent = sentences(["235958", "235959", "000000", "000001"].map(|time| gga(time, 1)));
    assert_eq!(times(rows(&absent, "latitude")), [86_398.0, 86_399.0, 86_400.0, 86_401.0].map(at));
    // A live stream takes the host's date, even if it is joined in the middle of a sentence.
    let live = LogReader::live(
        &spec("latitude"),
        Cursor::new("0.00,W,1,08*5A\r\n".to_owned() + &absent),
        || time("2025-01-01T00:00:30Z"),
    );
    assert_eq!(times(rows_of(live.unwrap())), around);
}

#[test]
fn a_lost_fix_dead_reckoning_and_a_wrong_checksum_are_skipped_by_their_lines() {
    let text = sentences([
        gga("120000", 1),
        gga("120001", 0),
        gga("120002", 6),
        gga("120003", 1),
        gga("120004", 4),
    ])
    .replace("120003,48", "120003,49");
    let mut rows = rows(&text, "latitude");
    rows.sort_by_key(|(line, _)| *line);
    assert_eq!(
        Vec::from_iter(rows.iter().map(|(line, row)| (*line, row.is_ok()))),
        [(1, true), (2, false), (3, false), (4, false), (5, true)]
    );
    for (index, why) in [(1, "no fix"), (2, "no fix"), (3, "checksum")] {
        assert_says(rows[index].1.as_ref().unwrap_err(), why);
    }
}

#[test]
fn a_gpx_file_gives_its_tracks_points_up_to_where_it_is_cut() {
    let text = "<?xml version='1.0'?>\n<gpx version='1.1'><wpt lat='9' lon='9'><time>2024-01-01T00:00:00Z</time></wpt>\n<trk><trkseg>\n\
                <trkpt lon='2.5' lat='-1.25'><ele> 3 </ele><name>4</name><time>2024-01-02T10:00:00+01:00</time>\n\
                <extensions><x:speed>1.5</x:speed></extensions></trkpt>\n\
                <trkpt lat='1' lon='2'/>\n\
                <trkpt lat='1,5' lon='2'><time>2024-01-02T09:00:01Z</time></trkpt>\n\
                <trkpt lat='1' lon='2'><time>2024-01-02T09:00:02Z</time></trkpt>\n\
                <trkpt lat='1' lon='2'><time>2024-01";
    let rows = rows(text, "latitude longitude altitude speed");
    assert_eq!(
        rows[0],
        (4, Ok((time("2024-01-02T09:00:00Z"), [-1.25, 2.5, 3.0, 1.5].map(Some).into())))
    );
    assert_eq!(
        rows[3],
        (8, Ok((time("2024-01-02T09:00:02Z"), vec![Some(1.0), Some(2.0), None, None])))
    );
    for (index, line, why) in [(1, 6, "no time"), (2, 7, "not a number"), (4, 9, "cut off")] {
        assert_eq!(rows[index].0, line);
        assert_says(rows[index].1.as_ref().unwrap_err(), why);
    }
}

#[test]
fn a_file_that_is_no_log_is_named_as_such() {
    let noise = Vec::from_iter((1..4000u32).map(|k| (k.wrapping_mul(2_654_435_761) >> 24) as u8));
    for (bytes, why) in [
        (noise, "it is binary"),
        (b"#ROSBAG V2.0\n\x45\0".into(), "ROS bag"),
        (b"\x89MCAP0\r\n".into(), "MCAP"),
    ] {
        let error = LogReader::new(&spec("x"), Cursor::new(bytes)).err().unwrap().to_string();
        assert!(error.contains(why) && error.is_ascii(), "{error}");
    }
}

#[test]
fn a_clock_that_runs_ahead_and_a_sentence_of_an_old_version_cost_no_fix() {
    let second =
        |k: u32| [gga(&format!("12000{k}"), 1), format!("GPZDA,12000{},02,01,2024,00,00", k + 2)];
    let text =
        sentences((0..4).flat_map(second).chain(["GPGLL,4830.00,S,01115.00,W,120004,A".into()]));
    let expected = Vec::from_iter((0..5).map(|k| time(&format!("2024-01-02T12:00:0{k}Z"))));
    assert_eq!(times(rows(&text, "latitude")), expected);
}
