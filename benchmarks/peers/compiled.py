"""Millman beside compiled filters: Eigen's at a fixed size, and statsmodels'."""

import io
import os
import subprocess
import time
import tomllib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from ours import Millman
from pair import MANY_ROUNDS, Pair, Result, close
from peers import INTENSITY, PERIOD, PRIOR
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

ROWS = 200_000


def compiled(millman: Millman, source: str, *definitions: str) -> Path:
    program = millman.scratch / "-".join([source, *definitions])
    code = Path(__file__).parent / "eigen" / f"{source}.cpp"
    options = ["-std=c++20", "-O3", "-march=native", "-DNDEBUG", "-I/usr/include/eigen3"]
    options += [f"-D{definition}" for definition in definitions]
    subprocess.run([os.environ.get("CXX", "g++"), *options, code, "-o", program, "-lz"], check=True)
    return program


def words(*arrays: Any) -> str:
    return " ".join(repr(float(value)) for array in arrays for value in np.ravel(array))


def dense_problem(millman: Millman, states: int) -> tuple[Path, str]:
    """A stable model with no zeros, half as many values as states, and simulated logs. Also gives Eigen's input."""
    draw, values = np.random.default_rng(states), states // 2

    def covariance(size: int) -> Any:
        root = draw.normal(size=(size, size))
        return (root @ root.T + (root @ root.T).T) / (2 * size) + np.eye(size)

    drift = 0.5 * draw.normal(size=(states, states)) / np.sqrt(states) - np.eye(states)
    intensity, sensor, noise = covariance(states), draw.normal(size=(values, states)), covariance(values)
    path = millman.scratch / f"dense{states}.toml"
    path.write_text(
        f"state = {{ names = {[f'x{k}' for k in range(states)]}, mean = 0, covariance = {PRIOR}, time = 0 }}\n"
        f"dynamics = {{ kind = 'continuous', matrix = {drift.tolist()}, noise = {intensity.tolist()} }}\n"
        f"sensor = [{{ name = 's0', matrix = {sensor.tolist()}, noise = {noise.tolist()}, period = {PERIOD} }}]\n"
    )
    logs = millman.simulated(path, 40_000 // states)
    # Van Loan's way to Φ and Q.
    both = expm(PERIOD * np.block([[-drift, intensity], [np.zeros_like(drift), drift.T]]))
    transition = both[states:, states:].T
    readings = np.loadtxt(logs.parent / "s0.csv", delimiter=",", skiprows=1)[:, 1:]
    return logs, words(transition, transition @ both[:states, states:], sensor, noise, PRIOR * np.eye(states), readings)


def eigen_filter(program: Path, problem: str) -> Result:
    text = subprocess.run([program], input=problem, capture_output=True, text=True, check=True).stdout
    microseconds, *mean = map(float, text.split())
    return {"value": microseconds, "mean": mean}


def eigen_inertial(program: Path, path: Path) -> Result:
    """The whole job in seconds, and the table that it prints."""
    scenario = tomllib.loads(path.read_text())
    state, (source,), (sensor,) = scenario["state"], scenario["input"], scenario["sensor"]
    settings = words(
        state["mean"], state["covariance"], scenario["dynamics"]["noise"], source["noise"], sensor["noise"]
    )
    command, out = [program, path.parent / source["log"], path.parent / sensor["log"]], program.with_suffix(".csv")
    with out.open("w") as file:
        began = time.perf_counter()
        subprocess.run(command, input=settings, stdout=file, text=True, check=True)
        seconds = time.perf_counter() - began
    header = ",".join(["time", *state["names"], *(f"{name}_var" for name in state["names"])])
    return {"value": seconds, "text": f"{header}\n{out.read_text()}"}


def statsmodels_filter(readings: Any) -> Any:
    """With its defaults, under which it stops working out the covariance once that has settled."""
    axes = readings.shape[1]
    each = partial(np.kron, b=np.eye(axes))
    transition = each([[1, PERIOD], [0, 1]])
    noise = INTENSITY * each([[PERIOD**3 / 3, PERIOD**2 / 2], [PERIOD**2 / 2, PERIOD]])
    kalman = KalmanFilter(k_endog=axes, k_states=2 * axes)
    kalman.bind(np.ascontiguousarray(readings))
    kalman["design"], kalman["obs_cov"] = np.eye(axes, 2 * axes), np.eye(axes)
    kalman["transition"], kalman["selection"], kalman["state_cov"] = transition, np.eye(2 * axes), noise
    kalman.initialize_known(np.zeros(2 * axes), PRIOR * transition @ transition.T + noise)
    return kalman.filter()


def on_arrays(readings: Any) -> Result:
    began = time.perf_counter()
    filtered = statsmodels_filter(readings)
    return {"value": 1e6 * (time.perf_counter() - began) / len(readings), "means": filtered.filtered_state.T[-1:]}


def through_pandas(log: Path) -> Result:
    began = time.perf_counter()
    frame = pandas.read_csv(log, index_col="time")
    filtered = statsmodels_filter(frame.to_numpy())
    columns = np.hstack([filtered.filtered_state.T, np.diagonal(filtered.filtered_state_cov)])
    pandas.DataFrame(columns, index=frame.index).to_csv(log.with_name("filtered.csv"))
    return {"value": 1e6 * (time.perf_counter() - began) / len(frame), "means": filtered.filtered_state.T}


def same_means(ours: Result, theirs: Result) -> bool:
    """statsmodels' covariance stops a little short of its limit."""
    means = pandas.read_csv(io.StringIO(ours["text"])).to_numpy()[-len(theirs["means"]) :, 1::2]
    return bool(np.allclose(means, theirs["means"], rtol=0, atol=1e-6))


def pairs(millman: Millman) -> Iterator[Pair]:
    for states in (4, 6, 9, 15, 30):
        logs, problem = dense_problem(millman, states)
        # The short form alone has no guard against a vague prior, so it is no target.
        for form, definitions, target in [("Eigen", [], 1), ("Eigen, P − KHP", ["SHORT_FORM"], None)]:
            program = compiled(millman, "filter", f"STATES={states}", f"VALUES={states // 2}", *definitions)
            sides = partial(millman.measure, "centralized", logs), partial(eigen_filter, program, problem)
            measure = f"Predict and update, {states} dense states"
            yield Pair(measure, form, "µs", *sides, lambda a, b: close(a["mean"], b["mean"]), target)

    def whole_run(logs: Path, *options: str) -> Result:
        result = millman.timed("run", logs, "--rule=centralized", *options)
        return result | {"value": 1e6 * result["value"] / ROWS}

    for states, share in [(4, 0.3), (10, 0.8), (16, 0.8)]:
        logs = millman.logs(1, ROWS, axes=states // 2)
        log = logs.parent / "s0.csv"
        readings = np.loadtxt(log, delimiter=",", skiprows=1)[:, 1:]
        few, peer = partial(whole_run, logs, "--every=1000"), partial(on_arrays, readings)
        measure = f"Whole `run`, {states} states, few rows"
        yield Pair(measure, "statsmodels", "µs", few, peer, same_means, 1 / share, MANY_ROUNDS)
        if states == 4:
            every, peer = partial(whole_run, logs), partial(through_pandas, log)
            yield Pair("Whole `run`, 4 states, every row", "pandas and statsmodels", "µs", every, peer, same_means, 10)
