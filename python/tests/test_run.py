import multiprocessing
import os
import shlex
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import millman
import numpy as np
import pandas as pd
import pytest
from support import LEVEL, ROOT, TRACKER, assert_equals_command, command

pytestmark = pytest.mark.filterwarnings("ignore::millman.Note")
RECORDINGS = Path(os.environ.get("MILLMAN_RECORDINGS", "none"))
# pandas' own parser may be off in the last bit.
EXACT = dict.fromkeys(range(5), lambda cell: float(cell or "nan"))


@pytest.mark.parametrize(
    "case", sorted(ROOT.glob("cli/tests/reference/*/checks.toml")), ids=lambda own: own.parent.name
)
def test_reference_cases_give_the_commands_bits(case):
    for check in tomllib.loads(case.read_text())["check"]:
        words = shlex.split(check["args"])
        options = {flag.removeprefix("--"): value for flag, value in zip(words[::2], words[1::2], strict=True)}
        scenario = case.with_name("scenario.toml")
        assert_equals_command(millman.run(scenario, **options), scenario, *words)


@pytest.mark.parametrize(
    "scenario", sorted(RECORDINGS.glob("*/*.toml")), ids=lambda own: f"{own.parent.name}/{own.stem}"
)
def test_recordings_give_the_commands_bits(scenario):
    assert_equals_command(millman.run(scenario), scenario)


@pytest.mark.parametrize("scene", sorted(RECORDINGS.glob("clutter/*/radar*")), ids=lambda own: own.parent.name)
def test_scenes_in_clutter_give_the_commands_bits(scene):
    scenario, logs = (
        ROOT / "examples/clutter/scenario.toml",
        {"radar": scene, "lidar": next(scene.parent.glob("lidar*"))},
    )
    settings = [f"--set=sensor.{name}.log={path.resolve()}" for name, path in logs.items()]
    frames = {name: pd.read_csv(path, converters=EXACT) for name, path in logs.items()}
    assert_equals_command(millman.run(scenario, frames, every=1), scenario, "--every=1", *settings)


@pytest.mark.parametrize("covariance", [False, True])
def test_a_lone_sensor_with_rows_in_doubt_gives_the_bits_of_its_file(tmp_path, covariance):
    rows = np.column_stack([np.arange(1, 40_001) / 10, np.random.default_rng(1).normal(0, 2, (40_000, 2))])
    rows[10_000::10_000, 1] = 1e6
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="time,x,y", comments="")
    sensor = {"name": "coarse", "model": "position", "noise": 4, "log": str(tmp_path / "a.csv")}
    saved = millman.Scenario(TRACKER | {"sensor": [sensor], "cost": []}).save(tmp_path / "s.toml")
    result = millman.run(saved, rows, rule="centralized", covariance=covariance)
    assert result.flags[10_000] and not result.flags[9_999] and not result.flags[-1]
    assert_equals_command(result, saved, "--rule=centralized", *["--covariance"] * covariance)


def test_every_kind_of_table_gives_the_bits_of_its_file(tmp_path):
    command(
        "simulate", millman.Scenario(TRACKER).save(tmp_path / "s.toml"), "--duration=20", "--out", tmp_path / "logs"
    )
    saved = tmp_path / "logs/scenario.toml"
    frames = {name: pd.read_csv(saved.with_name(f"{name}.csv"), converters=EXACT) for name in ("coarse", "fine")}
    for form in [
        lambda frame: frame,
        lambda frame: frame.set_index("time"),
        lambda frame: frame.sample(frac=1, random_state=1),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_numpy(),
        lambda frame: frame.to_records(index=False),
        lambda frame: (frame["time"], frame.iloc[:, 1:].to_numpy()),
    ]:
        assert_equals_command(millman.run(TRACKER, {name: form(frame) for name, frame in frames.items()}), saved)
    options = {"rule": "centralized", "lead": timedelta(seconds=0.5), "every": np.float64(2), "covariance": True}
    result = millman.run(TRACKER, frames, **options, settings={"sensor.coarse.noise": [1, 9]}, network=True)
    line = ["--rule=centralized", "--lead=0.5", "--every=2", "--covariance", "--set=sensor.coarse.noise=[1,9]"]
    assert_equals_command(result, saved, *line)
    assert result.means.shape == (10, 4) and (result.means[:, 1] == result["y"]).all()
    assert (result.covariances[:, 3, 1] == result.to_pandas()["y_vy_cov"]).all()
    assert_equals_command(millman.run(saved, smooth=True), saved, "--smooth")


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        ([1, 2, 2, 5], {}),
        ([3, 1, 4, 2], {}),
        ([1_733_053_256_001, 1_733_053_256_102, 1_733_053_256_203, 1_733_053_257_000], {"time_unit": "ms"}),
        ([1_733_053_256_000_000_001 + 10**9 * k for k in range(4)], {"time_unit": "ns"}),
        ([1_733_053_256.7479, 1_733_053_256.8479003, 1_733_053_257.1, 1_733_053_258.0], {}),
        ([1, 2, 3, 4], {"missing": [-999]}),
        ([20240130, 20240131, 20240201, 20240202], {"time_format": "%Y%m%d"}),
        (["01/02/2024", "02/02/2024", "01/03/2024", "02/03/2024"], {"time_format": "%d/%m/%Y"}),
    ],
)
def test_whole_numbers_and_every_kind_of_time_give_the_bits_of_their_file(tmp_path, times, keys):
    frame = pd.DataFrame({"time": times, "level": [3, -999, 4, 7]})
    frame.to_csv(tmp_path / "gauge.csv", index=False)
    scenario = LEVEL | {"sensor": [LEVEL["sensor"][0] | keys | {"log": str(tmp_path / "gauge.csv")}]}
    saved = millman.Scenario(scenario).save(tmp_path / "s.toml")
    assert_equals_command(millman.run(scenario, frame, dates=False), saved)


def test_seconds_and_datetimes_need_not_be_in_the_time_format_of_the_log():
    settings, days = {"sensor.gauge.time_format": "%d/%m/%Y"}, pd.to_datetime(["1970-01-02", "1970-01-03"])
    for times in [[86_400, 172_800], [86_400.0, 172_800.0], days]:
        result = millman.run(LEVEL, pd.DataFrame({"time": times, "level": [1, 2]}), settings=settings, dates=False)
        assert list(result.times) == [86_400, 172_800]


def last_level(reading):
    return millman.run(LEVEL, [[1, reading]]).means[-1, 0]


def test_children_of_a_fork_can_run():
    assert last_level(10.1) == pytest.approx(10)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(last_level, [10.1, 20.2]).get(60) == pytest.approx([10, 20])


def test_a_score_a_plot_and_a_display():
    simulated = millman.simulate(TRACKER, duration=60)
    result = millman.run(simulated.scenario, simulated.readings, truth=simulated.truth)
    errors = [result[name] - simulated.truth[name] for name in "xy"]
    assert result.score[0]["RMSE"] == pytest.approx(np.sqrt(np.sum(np.square(errors), axis=0).mean()), rel=1e-3)
    assert (result.score[0]["estimate"], result.score[0]["of"]) == ("matrix", "x, y, over 720 rows")
    (plot,) = result.plot("speed").axes
    assert (plot.lines[0].get_ydata() == result["speed"]).all() and len(plot.collections) == 1
    assert "720 rows" in result._repr_html_() and "<th>speed_var</th>" in result._repr_html_()


def test_dates_come_out_where_dates_went_in():
    local = pd.to_datetime(["2024-06-01 12:00:00.000000001", "2024-06-01 12:00:01"], format="ISO8601")
    zoned = local.tz_localize("Europe/Oslo")
    for times, settings in [(zoned, {}), (local, {"sensor.gauge.time_zone": "Europe/Oslo"})]:
        result = millman.run(LEVEL, pd.Series([1.0, 2.0], index=times), settings=settings)
        assert list(result.to_pandas()["time"]) == list(zoned) and result.times.dtype == "datetime64[ns]"
    start = datetime(2024, 6, 1, tzinfo=UTC)
    result = millman.run(LEVEL, ([start + timedelta(seconds=3)], [0.0]), settings={"state.time": start}, dates=False)
    assert (result.times[0], result["level_var"][0]) == pytest.approx((start.timestamp() + 3, 103 / 104), abs=1e-9)


def test_targets_missing_values_and_notes():
    frame = pd.DataFrame({"time": [1, 1, 2, 3], "target": ["a, b", "7", "7", "7"], "level": [1, 5, np.nan, np.inf]})
    with pytest.warns(millman.Note) as caught:
        result = millman.run(LEVEL | {"targets": {}}, {"gauge": frame})
    assert list(result.targets) == ["7", "a, b"] and list(result.to_pandas())[:2] == ["time", "target"]
    assert [str(own.message) for own in caught] == result.notes and caught[0].filename == __file__
    assert "readings['gauge']: line 5 is skipped" in result.notes[1]


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "says"),
    [
        ((TRACKER, {"fine": np.zeros((3, 2))}), {}, ValueError, r"readings\['fine'\] must have the shape \[rows, 3\]"),
        ((TRACKER, {"fine": ([1, 2], np.zeros((3, 2)))}), {}, ValueError, r"`y1` of readings\['fine'\] has the shape"),
        ((TRACKER, {"fin": []}), {}, ValueError, "has `fin`, and the sensors are coarse, fine"),
        ((TRACKER, np.zeros((3, 3))), {}, TypeError, "must be a dict from sensors"),
        ((LEVEL, {"gauge": 3}), {}, TypeError, "must be a DataFrame"),
        ((LEVEL, ([1], [1j])), {}, TypeError, "holds complex128"),
        ((LEVEL, ([1], ["high"])), {}, millman.Error, "`high`, which is not a number"),
        (
            (LEVEL, pd.DataFrame({"time": [1], "a": [1]})),
            {"settings": {"sensor.gauge.columns": ["b"]}},
            millman.Error,
            "no column `b`",
        ),
        ((LEVEL, ([1], [1])), {"rule": "matrx"}, millman.Error, "matrx"),
        ((LEVEL, ([1], [1])), {"every": {}}, TypeError, "`every` must be seconds"),
        ((LEVEL | {"dynamic": {}},), {}, millman.Error, r"did you mean `dynamics`(?s:.*)\[dynamic\]"),
        ((LEVEL | {"state": {"mean": {1}}},), {}, TypeError, "`state.mean` must be a number"),
        ((7,), {}, TypeError, "a scenario must be a path"),
        (("none.toml",), {}, millman.Error, "none.toml: cannot read it"),
    ],
)
def test_bad_input_is_named(arguments, options, kind, says):
    with pytest.raises(kind, match=says):
        millman.run(*arguments, **options)
