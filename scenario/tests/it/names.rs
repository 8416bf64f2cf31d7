//! Targets' names, however their file was saved.

use encoding_rs::Encoding;
use millman_scenario::Scenario;
use millman_testing::*;

/// The names in a log, and the notes on it.
fn names(keys: &str, rows: &[u8]) -> (Vec<String>, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.csv"), [b"time,target,x\n", rows].concat()).unwrap();
    let text = format!("{}log = 'a.csv'\n{keys}\n[targets]", walk(1));
    let log =
        Scenario::parse("s.toml", &text, folder.path()).unwrap().logs().unwrap().remove(0).unwrap();
    (
        log.readings().unwrap().map(|row| row.unwrap().1.target.to_string()).collect(),
        log.survey().notes.concat(),
    )
}

#[test]
fn a_legacy_encoding_is_named_and_then_read_rightly() {
    for (label, expected) in [
        ("windows-1251", ["Аврора", "Надежда"]),
        ("GBK", ["长江一号", "黄河二号"]),
        ("Shift_JIS", ["さくら丸", "ソヨカゼ"]),
        ("EUC-KR", ["한강호", "무궁화호"]),
    ] {
        let rows = format!("1,{},0\n2,{},1\n", expected[0], expected[1]);
        let bytes = Encoding::for_label(label.as_bytes()).unwrap().encode(&rows).0;
        assert_says(&names("", &bytes).1, &format!("set `encoding`, perhaps to \"{label}\""));
        assert_eq!(
            names(&format!("encoding = '{label}'"), &bytes),
            (expected.map(String::from).into(), String::new())
        );
    }
    assert_eq!(names("", b"1,Ren\xe9,0\n"), (vec!["René".into()], String::new()));
}

#[test]
fn a_stray_byte_leaves_the_names_around_it_alone() {
    let rows = [
        "1,Åsa,0\n# caf".as_bytes(),
        b"\xe9\n",
        "2,Åsa,1,".as_bytes(),
        b"\xa0\n",
        "3,A\u{30a}sa,2\n".as_bytes(),
    ]
    .concat();
    let (names, notes) = names("", &rows);
    assert_eq!(names, ["Åsa"; 3]);
    assert_says(&notes, "the first being line 3");
}
