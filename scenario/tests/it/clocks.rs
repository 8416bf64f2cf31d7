//! Local times, clocks that roll over, and spreadsheets' dates.

use millman_testing::*;

use crate::logs::read;

/// The steps between the times of a log with these cells, in the order of its rows.
fn steps(keys: &str, cells: &[impl AsRef<str>]) -> Result<Vec<f64>, String> {
    let rows: String = cells
        .iter()
        .enumerate()
        .map(|(row, cell)| format!("{},{row},0\n", cell.as_ref()))
        .collect();
    let mut readings = read(keys, format!("time,x,y\n{rows}"))?;
    readings.sort_by_key(|reading| reading.values[0] as u64);
    Ok(readings.windows(2).map(|pair| pair[1].time.seconds_since(pair[0].time)).collect())
}

#[test]
fn the_repeated_hour_is_refused_or_read_in_the_order_of_the_rows() {
    let zone = "time_zone = 'Europe/Oslo'";
    for minutes in [10, 30, 60] {
        let local = |since: u32| since - if since >= 180 { 60 } else { 0 };
        let mut cells: Vec<_> = (0..300)
            .step_by(minutes)
            .map(local)
            .map(|own| format!("2024-10-27 {:02}:{:02}", own / 60, own % 60))
            .collect();
        let step = 60.0 * minutes as f64;
        assert_eq!(steps(zone, &cells), Ok(vec![step; cells.len() - 1]));
        if minutes < 60 {
            assert_says(&steps("", &cells).unwrap_err(), "`time_zone`");
        }
        cells.reverse();
        assert_eq!(steps(zone, &cells), Ok(vec![-step; cells.len() - 1]));
    }
}

#[test]
fn a_zone_moves_only_the_times_that_have_no_offset() {
    let first = |keys: &str, cell: &str| {
        read(keys, format!("time,x,y\n{cell},0,0\n")).map(|readings| readings[0].time)
    };
    let noon = first("", "2024-07-01T12:00:00Z");
    for (keys, cell) in [
        ("time_zone = 'America/New_York'", "2024-07-01 08:00"),
        ("time_zone = '+05:30'", "2024-07-01 17:30"),
        ("time_zone = 'Asia/Tokyo'", "2024-07-01T12:00:00Z"),
        ("time_zone = 'Asia/Tokyo'", "2024-07-01 12:00:00 UTC"),
        ("time_unit = 'serial-days'", "45474.5"),
        ("time_unit = 'serial-days'\ntime_zone = 'Europe/Oslo'", "45474.5833333333"),
    ] {
        assert_eq!(first(keys, cell), noon, "{keys}");
    }
    assert_says(
        &first("time_zone = 'Europe/Oslo'", "2024-03-31 02:30").unwrap_err(),
        "skipped 2024-03-31T02:30",
    );
    assert_says(&first("time_zone = 'Europe/Oslo'", "17").unwrap_err(), "`time_offset`");
}

#[test]
fn each_roll_over_is_named_with_a_key_that_mends_it() {
    for (period, step, key) in [
        (86_400.0, 60.0, "\"day\""),
        (3600.0, 5.0, "\"hour\""),
        (65_536.0, 100.0, "\"2^16\""),
        (4_294_967.296, 0.5, "\"2^32 * 1e-3\""),
    ] {
        let cells: Vec<_> = (0..40)
            .map(|tick| format!("{:.3}", (period + step * f64::from(tick - 20)) % period))
            .collect();
        assert_says(&steps("", &cells).unwrap_err(), &format!("time_wrap = {key}"));
        assert_eq!(steps(&format!("time_wrap = {key}"), &cells), Ok(vec![step; 39]));
        assert!(steps("time_wrap = false", &cells).unwrap()[19] < 0.0);
    }
}

#[test]
fn disorder_is_no_roll_over() {
    assert_eq!(
        steps("time_wrap = 'day'", &["86398", "0", "86399", "1", "50000"]),
        Ok(vec![2.0, -1.0, 2.0, 49_999.0])
    );
    let shuffled: Vec<_> = (0..257).map(|tick| (tick * 101 % 257).to_string()).collect();
    assert!(steps("", &shuffled).is_ok());
}

#[test]
fn one_wild_time_does_not_move_the_rows_after_it() {
    assert_eq!(steps("time_wrap = 'day'", &["40499", "0", "40501"]), Ok(vec![2.0]));
    assert_eq!(
        steps("time_wrap = 'day'", &["40499", "7", "40501"]).unwrap().iter().sum::<f64>(),
        2.0
    );
}
