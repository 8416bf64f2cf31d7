//! Each way of saving a log gives the same readings as a clean one.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use millman_estimation::Reading;
use millman_scenario::Scenario;

use millman_testing::*;

const CLEAN: &str =
    "time,x,y\n1709251199.25,0.5,-1200.75\n1709251200,1.5,3\n1709251260,-2.125,0.004\n";

/// What a sensor with two components and these further keys reads from a file.
pub fn read(keys: &str, bytes: impl AsRef<[u8]>) -> Result<Vec<Reading>, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.csv"), bytes).unwrap();
    let log =
        Scenario::parse("s.toml", &format!("{}log = 'a.csv'\n{keys}\n", plane(1)), folder.path())
            .unwrap()
            .logs()
            .map_err(|error| error.to_string())?
            .remove(0)
            .unwrap();
    Ok(log.readings().unwrap().map(|row| row.unwrap().1).collect())
}

#[track_caller]
fn assert_clean(keys: &str, bytes: impl AsRef<[u8]>) {
    let expected = [
        ("1709251199.25", [0.5, -1200.75]),
        ("1709251200", [1.5, 3.0]),
        ("1709251260", [-2.125, 0.004]),
    ];
    let expected = expected.map(|(time, values)| Reading::new(time.parse().unwrap(), values));
    assert_eq!(
        read(keys, &bytes),
        Ok(expected.into()),
        "{}",
        String::from_utf8_lossy(bytes.as_ref())
    );
}

fn with_times([a, b, c]: [&str; 3]) -> String {
    format!("time,x,y\n{a},0.5,-1200.75\n{b},1.5,3\n{c},-2.125,0.004\n")
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn encodings_and_compression() {
    let (text, keys) = (CLEAN.replace(",x,", ",µ€°,"), "columns = ['µ€°', 'y']");
    let marked = format!("\u{feff}{text}");
    let (head, tail) = text.split_once("µ€°").unwrap();
    let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
    gzip.write_all(&utf16(&marked, u16::to_le_bytes)).unwrap();
    let wide = [&text, &marked]
        .into_iter()
        .flat_map(|text| [u16::to_le_bytes, u16::to_be_bytes].map(|order| utf16(text, order)));
    let others = [
        text.clone().into_bytes(),
        marked.clone().into_bytes(),
        [head.as_bytes(), b"\xb5\x80\xb0", tail.as_bytes()].concat(),
        gzip.finish().unwrap(),
    ];
    wide.chain(others).for_each(|bytes| assert_clean(keys, bytes));
}

#[test]
fn delimiters_decimal_commas_quotes_and_line_endings() {
    for delimiter in [",", ";", "\t", " ", "   ", ", ", " ; ", "|"] {
        for ending in ["\n", "\r\n", "\r"] {
            let text = CLEAN.replace(',', delimiter).replace('\n', ending);
            assert_clean("", &text);
            assert_clean("", text.trim_end());
            if !delimiter.contains(',') {
                assert_clean("", text.replace('.', ","));
            }
        }
    }
    let quoted = |text: &str, delimiter: &str| {
        text.lines()
            .map(|line| format!("\"{}\"\n", line.replace(';', &format!("\"{delimiter}\""))))
            .collect::<String>()
    };
    let semicolons = CLEAN.replace(',', ";");
    [",", ";", " "].iter().for_each(|delimiter| assert_clean("", quoted(&semicolons, delimiter)));
    assert_clean("", quoted(&semicolons.replace('.', ",").replace("1200,75", "1.200,75"), ","));
}

#[test]
fn titles_comments_headers_and_empty_rows() {
    let body = CLEAN.split_once('\n').unwrap().1;
    let titles = "Logger 7, serial 1234\n\"Exported 01/02/2024\nsep=,\nSite,Trondheim\n\n,,\n";
    for keys in ["", "columns = ['x', 'y']"] {
        for text in [
            format!("{titles}{CLEAN}"),
            format!("# made by hand, twice\n{CLEAN}# the end\n"),
            format!("# {CLEAN}"),
            body.into(),
            format!("My log\n{body}"),
        ] {
            assert_clean(keys, text);
        }
        assert_clean(keys, CLEAN.replace('\n', "\n\n , ,\n"));
        assert_clean(keys, CLEAN.replace('\n', ",\n"));
        assert_clean(keys, CLEAN.replacen('\n', "\ns,m,m\n", 1));
    }
}

#[test]
fn extra_columns_other_cases_and_other_orders() {
    let wide = " Y ,Remark,STAMP,volts,X\n3,\"fine, \"\"really\"\"\",1709251200,5,1.5\n-1200.75,\"two\nlines\",1709251199.25,5,0.5\n0.004,,1709251260,,-2.125\n";
    assert_clean("columns = ['x', 'y']\ntime_column = 'stamp'", wide);
    assert_clean("", CLEAN.replace('\n', ",ok\n"));
    assert_clean("", CLEAN.replace('\n', ",7\n").replace("y,7", "y,volts"));
    assert_clean(
        "",
        CLEAN
            .lines()
            .zip(["", "0", "1", "2"])
            .map(|(line, index)| format!("{index},{line}\n"))
            .collect::<String>(),
    );
}

#[test]
fn json_lines() {
    let text = "{\"time\": 1709251199250000000, \"x\": 0.5, \"y\": -1200.75}\n{\"y\": 3, \"x\": \"1.5\", \"time\": 1709251200000000000, \"tags\": [1, 2]}\n\
        {\"time\": 1709251260000000000, \"x\": -2.125, \"y\": 4e-3}\n";
    assert_clean("time_unit = 'ns'", text);
}

#[test]
fn times() {
    for (keys, times) in [
        ("time_unit = 'ms'", ["1709251199250", "1709251200000", "1.70925126e12"]),
        ("time_unit = 'us'", ["1709251199250000", "1709251200000000", "1709251260000000"]),
        ("", ["2024-02-29T23:59:59.25Z", "2024-03-01T01:00:00+01:00", "2024-02-29 19:01:00-0500"]),
        ("", ["2024-02-29 23:59:59.250", "2024-03-01", "2024-03-01T00:01"]),
        ("", ["29/02/2024 23:59:59.25", "01/03/2024 00:00", "1/3/2024 12:01 AM"]),
        (
            "time_format = '%y%m%d %Hh%M:%S%.f'",
            ["240229 23h59:59.25", "240301 00h00:00", "240301 00h01:00"],
        ),
        ("time_offset = 1709251200", ["-0.75", "0", "60"]),
    ] {
        assert_clean(keys, with_times(times));
    }
    assert_clean(
        "",
        with_times(["2024-02-29 23:59:59.25", "2024-03-01 00:00:00", "2024-03-01 00:01:00"])
            .replace(',', " "),
    );
    assert_eq!(
        read("time_unit = 'ns'", "t,x,y\n1733053256747906923,1,2\n").unwrap()[0].time.nanos(),
        1_733_053_256_747_906_923
    );
}

#[test]
fn what_is_ambiguous_or_unusable_is_refused_with_the_key_that_settles_it() {
    for (keys, text, cause) in [
        (
            "",
            with_times(["01/02/2024 10:00", "02/02/2024 10:00", "03/02/2024 10:00"]),
            "`time_format` to \"%d/%m/%Y %H:%M\" or \"%m/%d/%Y %H:%M\"",
        ),
        ("", with_times(["1709251199250", "1709251200000", "1709251260000"]), "`time_unit`"),
        ("", "time;x;y\n1;1,234;5\n2;7;6\n".into(), "`decimal`"),
        ("", "time,a,b,c\n1,2,3,4\n".into(), "`columns`"),
        ("", "time,y,x\n1,2,3\n".into(), "another order"),
        ("", "time,x,y\n1,0,5,2,5\n".into(), "it has 5 cells, but the log has 3 columns"),
        ("columns = ['x', 'heigth']", "time,x,height\n1,2,3\n".into(), "did you mean `height`?"),
        ("columns = ['x', 'y']", "time,x,y,y\n1,2,3,4\n".into(), "more than one column `y`"),
        ("", "PK\u{3}\u{4}....".into(), "save it as CSV"),
    ] {
        assert_says(&read(keys, text).unwrap_err(), cause);
    }
    assert_eq!(read("decimal = ','", "time;x;y\n1;1,234;5\n").unwrap()[0].values[0], 1.234);
}

#[test]
fn a_scenario_may_be_saved_in_any_of_those_ways_too() {
    let (file, text) = (tempfile::NamedTempFile::new().unwrap(), walk(1).replace("'a'", "'é'"));
    let legacy = text.chars().map(|letter| letter as u8).collect();
    for bytes in [
        utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes),
        format!("\u{feff}{}", text.replace('\n', "\r")).into_bytes(),
        legacy,
    ] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(Scenario::load(&file).unwrap().text, text);
    }
}
