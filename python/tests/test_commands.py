"""The commands as functions, the package as a whole, and its documents."""

import re
import signal
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import millman
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
from support import LEVEL, ROOT, TRACKER

pytestmark = pytest.mark.filterwarnings("ignore::millman.Note")


def test_init_tune_and_check_find_the_noises_of_two_dataframes(tmp_path):
    draw, times = np.random.default_rng(1), np.arange(600) / 2
    true = 20 + 3 * np.sin(times / 30)
    frames = {
        name: pd.DataFrame({"time": times, "celsius": draw.normal(true, own)}) for name, own in [("a", 0.1), ("b", 1)]
    }
    with pytest.warns(millman.Note, match="a.csv: .* 600 readings"):
        scenario = millman.init(frames)
    tuned = millman.tune(scenario.edited({"sensor.b.noise": 30}), frames, noises_only=True)
    noises = np.hstack([own["noise"] for own in tomllib.loads(tuned.scenario.text)["sensor"]])
    assert noises == pytest.approx([0.01, 1], rel=0.2)
    assert "sensor.b.noise" in str(tuned.changes) and "millman-" not in tuned.scenario.text
    diagnosis = millman.check(tuned.scenario, frames)
    assert [row["innovations"] for row in diagnosis.tables["The logs"]] == pytest.approx([1, 1], abs=0.2)
    result = millman.run(tuned.scenario.save(tmp_path / "s.toml"), frames)
    assert np.std(result["celsius"] - true) < 0.07
    with pytest.raises(millman.Error, match="no column `kelvin`"):
        millman.init(frames, time_column="kelvin")


def test_an_experiment_gives_its_figures_and_its_verdicts():
    settings = {"simulation.duration": 10, "experiment.max_rmse": 1e-3}
    found = millman.experiment(
        millman.Scenario(TRACKER).edited(settings), runs=20, sweep=("sensor.coarse.noise", [0.1, 9])
    )
    rmse = {(own["value"], own["rule"]): own["rmse"] for own in found.results}
    assert rmse["0.1", "centralized"] < rmse["9", "centralized"] and len(rmse) == 4 and not found.passed
    assert len(pd.DataFrame(found.errors)) > 100


def test_other_threads_work_during_a_run():
    readings, ticks, done = (np.arange(200_000.0), np.zeros(200_000)), [], threading.Event()

    def tick():
        while not done.wait(0.001):
            ticks.append(sys._current_frames()[threading.main_thread().ident].f_code.co_name)

    threading.Thread(target=tick).start()
    try:
        millman.run(LEVEL, readings)
    finally:
        done.set()
    assert ticks.count("run") > 20


@pytest.mark.parametrize(
    "call",
    [
        # It would take hours: each of 10⁸ rows predicts a turning target through days.
        "run(dict(state=dict(names=list('abcde'), mean=1, covariance=1), dynamics=dict(model='coordinated-turn',"
        " noise=1), sensor=[dict(name='s', model='position', noise=1)]), [[0, 0, 0], [9e7, 0, 0]], every=1)",
        "experiment('lying-sensor', runs=1_000_000)",
    ],
)
def test_ctrl_c_interrupts(call):
    script = "import millman, os, signal, threading\nmillman.run\n"
    # A shell's background job starts with the signal ignored.
    script += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += f"threading.Timer(1, os.kill, [os.getpid(), {int(signal.SIGINT)}]).start()\nmillman.{call}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.stderr.endswith("KeyboardInterrupt\n"), done.stderr


def test_the_wheel_has_the_command_and_needs_neither_pandas_nor_matplotlib(tmp_path):
    demo = subprocess.run(
        [Path(sys.executable).with_name("millman"), "demo", "--speed=30"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        timeout=300,
    )
    assert demo.returncode == 0 and "centralized filter" in demo.stdout, demo.stderr
    script = "import sys\nsys.modules.update(pandas=None, matplotlib=None)\nimport millman\n"
    script += f"millman.run({LEVEL}, [[1, 2]]).to_pandas()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.endswith("ImportError: this needs pandas: `pip install pandas`\n")


def test_the_stubs_fit_the_compiled_module(tmp_path):
    (tmp_path / "mypy.ini").write_text("[mypy]\nignore_missing_imports = True\n")
    line = [sys.executable, "-m", "mypy.stubtest", "millman._native", "--mypy-config-file=mypy.ini"]
    done = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout


def test_both_project_files_describe_one_package():
    inner, outer = (tomllib.loads((ROOT / name / "pyproject.toml").read_text()) for name in ("python", "."))
    assert (inner["project"], inner["build-system"]) == (outer["project"], outer["build-system"])


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/from-filterpy.md"])
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})


def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "examples/python/tour.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    kinds = {kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})}
    assert {"image/png", "text/html"} <= kinds
