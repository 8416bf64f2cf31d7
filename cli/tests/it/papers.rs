//! `millman reproduce`.

use crate::support::*;

#[test]
fn the_exact_variances_are_those_worked_out_independently() {
    let sandbox = Sandbox::new();
    sandbox.ok("reproduce --runs 4");
    let table = sandbox.read("reproduction/variances.csv");
    for (name, expected) in [
        (
            "centralized",
            [
                "0.220007", "1.035682", "0.035128", "0.064108", "0.081804", "0.410633", "0.048504",
                "0.584331",
            ],
        ),
        (
            "least-squares",
            ["0.220007", "1.077", "0.035804", "0.065009", "", "", "0.048613", "0.600471"],
        ),
        (
            "matrix",
            ["", "", "0.035870", "0.074650", "0.091127", "0.424454", "0.050659", "0.605511"],
        ),
        ("best node", ["", "", "0.037535", "0.082586", "", "", "0.088181", "0.719405"]),
        ("local costs", ["0.243601", "1.139499", "", "", "", "", "", ""]),
    ] {
        let ours = column(&table, name);
        assert!(
            ours.len() == 8
                && ours.iter().zip(expected).all(|(ours, expected)| ours.starts_with(expected)),
            "{name}: {ours:?}"
        );
    }
    let page = sandbox.read("reproduction/index.html");
    ["It is 10.0% larger", "DIFFERS", "H∞ filter", "FLP over PFF"]
        .iter()
        .for_each(|phrase| assert_says(&page, phrase));
    assert!(page.matches("<svg").count() > 25 && !page.contains("NaN"));
}
