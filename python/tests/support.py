"""What the tests of the installed package share. They set it beside the command that cargo has built."""

import csv
import io
import os
import subprocess
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
COMMAND = os.environ.get("MILLMAN", ROOT / "target/debug/millman")
TRACKER = {
    "state": {"names": ["x", "y", "vx", "vy"], "mean": 0, "covariance": 25 * np.eye(4), "time": 0},
    "dynamics": {"model": "constant-velocity", "noise": 0.5},
    "sensor": [
        {"name": "coarse", "model": "position", "noise": 4, "period": 0.1},
        {"name": "fine", "model": "range-bearing", "at": [-90, 0], "noise": [0.1, 1e-4], "period": 0.25},
    ],
    "cost": [{"name": "speed", "formula": "hypot(vx, vy)"}],
}
LEVEL = {
    "state": {"names": ["level"], "mean": 0, "covariance": 100},
    "dynamics": {"model": "random-walk", "noise": 1},
    "sensor": [{"name": "gauge", "model": "position", "noise": 1}],
}


def command(*arguments):
    return subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, text=True, check=True, timeout=600)


def assert_equals_command(result, *arguments):
    """To the last bit, in every column."""
    header, *rows = csv.reader(io.StringIO(command("run", *arguments, "--flags").stdout))
    assert header == result.columns and len(rows) == len(result) > 0
    for name, cells in zip(header, zip(*rows, strict=True), strict=True):
        expected = cells if name in ("target", "flags") else [float(cell or "nan") for cell in cells]
        np.testing.assert_array_equal(result[name], np.array(expected), err_msg=name)
