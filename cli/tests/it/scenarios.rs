//! What is said of a scenario that has no meaning.

use crate::support::*;

#[test]
fn a_mistake_is_shown_at_its_line_with_what_was_expected() {
    for (old, new, says) in [
        (
            "covariance",
            "covarience",
            "line 4: unknown key `state.covarience`: did you mean `covariance`?",
        ),
        ("[dynamics]", "[dynamic]", "line 6: unknown key `dynamic`: did you mean `dynamics`?"),
        (
            "[0, 0, 3, 1]",
            "[0, 0, 3]",
            "line 3: `state.mean` has 3 entries, but needs 4: one per state",
        ),
        ("mean = [0, 0, 3, 1]\n", "", "line 1: `state` needs `mean`"),
        ("time = 0", "time = true", "line 5: `state.time` must be seconds or an ISO 8601 date"),
        (
            "'constant-velocity'",
            "'constant-speed'",
            "line 7: `dynamics.model` cannot be `constant-speed`",
        ),
        (
            "model = 'position'",
            "matrix = [[1, 0]]",
            "line 11: `sensor.matrix` is 1×2, but must be 1×4: one column per state",
        ),
        (
            "model = 'position'",
            "formulas = ['x + z']",
            "line 11: `sensor.formulas` is wrong: the formula has an unknown name `z`",
        ),
        (
            "period = 0.1",
            "gate = 3",
            "line 13: `sensor.gate` must be the share of good readings that pass",
        ),
        ("[[sensor]]", "[sensor]", "line 9: `sensor` must be a list: write [[sensor]]"),
        ("name = 'a'", "name = a", "line 10: this is not TOML"),
        (
            "period = 0.1",
            "[[cost]]\nname = 'x_var'\nformula = 'x'",
            "line 14: `cost.name` would give the output a second column",
        ),
        (
            "period = 0.1",
            "[[cost]]\nname = 'c'\nformula = 'x^17'",
            "degree 17 is past the limit of 16",
        ),
        ("period = 0.1", "[[shared_noise]]\nvariance = 1", "needs `dynamics.kind = \"discrete\"`"),
        (
            "period = 0.1",
            &fault("bias", "q", (1.0, 2.0), "size = 1"),
            "line 15: `fault.subject` cannot be `q`",
        ),
        (
            "period = 0.1",
            &fault("frozen", "a", (3.0, 2.0), ""),
            "line 17: `fault.end` must be after the start",
        ),
    ] {
        let message = Sandbox::with(&plane(1).replace(old, new)).refusal("experiment s.toml");
        assert_says(&message, says);
        assert_says(&message, " ^");
    }
}

#[test]
fn a_combination_without_meaning_says_what_to_use_instead() {
    let sandbox = Sandbox::new();
    sandbox.ok("simulate bounded-tracking --out b");
    sandbox.ok("simulate power-supply --out k");
    for (line, says) in [
        ("run b/scenario.toml --rule matrix", "use `bounded` or `local:SENSOR`"),
        ("run b/scenario.toml --costs local", "use the costs `state`"),
        ("run k/scenario.toml --rule bounded", "use `matrix`"),
        ("run k/scenario.toml --rule local:slowest", "the sensors are fast, medium, slow"),
        ("run k/scenario.toml --lead 0.015", "use a multiple of 0.01 s"),
        ("run k/scenario.toml --lead -1", "zero or more"),
        (
            "run k/scenario.toml --set dynamics.step=0.02",
            "fast.csv, line 2: the reading at 0.01 cannot be used, because it falls between the steps",
        ),
        ("run oscillator", "millman simulate oscillator --out"),
        ("run nothing.toml", "nothing.toml: cannot read it"),
    ] {
        assert_says(&sandbox.refusal(line), says);
    }
}
