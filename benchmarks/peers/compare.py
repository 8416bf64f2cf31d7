"""Prints the tables of docs/performance.md. scripts/compare runs this."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import clutter
import compiled
import inertial
import numpy as np
import peers
import released
from ours import Millman, peak_megabytes
from pair import MANY_ROUNDS, Pair, Result, close, race, table
from tables import heading, row


def same_filters(ours: Result, theirs: Result) -> bool:
    """With equal sensors, matrix weights and covariance intersection both give the nodes' mean."""
    return close(ours["locals"], theirs["locals"]) and np.allclose(ours["fused"], theirs["means"][-1], atol=1e-4)


def means(text: str) -> Any:
    rows = table(text)
    return np.column_stack([rows[name] for name in ("p0", "p1", "v0", "v1")])


def pairs(millman: Millman) -> Iterator[Pair]:
    def ours(*arguments: object) -> Callable[[], Result]:
        return partial(millman.measure, *arguments)

    for nodes in (4, 16):
        logs = millman.logs(nodes, 4000 // nodes)
        sides = ours("fusion", logs), partial(peers.stone_soup, logs)
        yield Pair(f"Local filter and `matrix` fusion, {nodes} nodes", "Stone Soup", "µs", *sides, same_filters, 100)
    logs = millman.logs(1, 10_000)
    sides = ours("centralized", logs), partial(peers.filterpy, logs)
    yield Pair(
        "Centralized predict and update", "FilterPy", "µs", *sides, lambda a, b: close(a["mean"], b["mean"]), 100
    )
    lazy = ours("joint", 64, "lazy"), ours("joint", 64, "every-block")
    yield Pair(
        "Joint update, 64 nodes", "Advancing every block", "µs", *lazy, lambda a, b: close(a["block"], b["block"]), 5
    )
    sizes = ours("joint", 160, "lazy"), ours("joint", 16, "lazy")
    right = millman.measure("joint", 160, "every-block")["block"]
    yield Pair("Joint update, 160 nodes", "Itself at 16", "µs", *sizes, lambda a, _: close(a["block"], right), 1 / 15)
    solver = partial(peers.clarabel, millman.measure("gain")["problems"])
    yield Pair("Bounded-noise gain", "Clarabel", "µs", ours("gain"), solver, lambda _, b: b["gap"] < 1e-6, 20)

    level, behind = (partial(millman.against_center, 16, 600, "ingest", way) for way in ("level", "one-behind"))
    for beside, batch, target in [("Bare tonic echo of single reports", 1, 0.25), ("The same in batches", 32, None)]:
        sides = level, partial(millman.echo, batch)
        yield Pair("Durable ingestion", beside, "/s", *sides, lambda a, _: a["right"], target, MANY_ROUNDS)
    trips = partial(millman.against_center, 1, 600, "round-trip"), ours("write-and-sync", millman.scratch)
    yield Pair("A report's round trip to the disk", "Bare write and fsync", "µs", *trips, lambda a, _: a["right"], None)
    hops = ours("latency", "millman"), ours("latency", "relay")
    yield Pair(
        "Reading to subscriber, p99",
        "Bare tonic relay",
        "µs",
        *hops,
        lambda a, b: a["right"] and b["right"],
        1 / 3,
    )
    yield Pair(
        "Ingestion, one node behind", "None behind", "/s", behind, level, lambda a, b: a["right"] and b["right"], 0.5
    )

    long = millman.logs(16, 1500)

    def whole_run() -> Result:
        result = millman.timed("run", long)
        return result | {"value": 1e6 * result["value"] / (16 * 1500)}

    def whole_peer() -> Result:
        result = peers.stone_soup(long)
        return result | {"value": result["whole"]}

    def same_track(a: Result, b: Result) -> bool:
        return bool(np.allclose(means(a["text"]), b["means"], atol=1e-3))

    yield Pair("Whole `millman run`, 16 logs", "Stone Soup", "µs", whole_run, whole_peer, same_track, 50)
    experiment = partial(
        millman.timed, "experiment", "lying-sensor", "--runs=64", f"--out={millman.scratch}/experiment"
    )
    cores = partial(experiment, RAYON_NUM_THREADS="2"), partial(experiment, RAYON_NUM_THREADS="1")
    yield Pair(
        "`experiment` on two cores", "One core", "s", *cores, lambda a, b: a["text"] == b["text"], 1.8, MANY_ROUNDS
    )


def position_rmse(text: str, truth: Path) -> float:
    rows, known = table(text), table(truth.read_text())
    errors = [rows[name] - np.interp(rows["time"], known["time"], known[name]) for name in known.dtype.names[1:]]
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=0))))


def robot_pairs(millman: Millman) -> Iterator[Pair]:
    recordings = Path(os.environ["MILLMAN_RECORDINGS"])
    release = released.release_of(millman)

    def is_as_accurate(scenario: Path) -> Callable[[Result, Result], bool]:
        truth = scenario.parent / "truth.csv"
        return lambda a, b: position_rmse(a["text"], truth) < 1.05 * position_rmse(b["text"], truth)

    robot, drive = recordings / "labyrinth/odometry-as-sensor.toml", recordings / "drive/scenario.toml"
    sides = partial(millman.timed, "run", robot), partial(release.timed, "run", robot)
    yield Pair("Whole `run`, robot with odometry as a sensor", released.NAME, "s", *sides, is_as_accurate(robot), 100)
    peer = partial(inertial.run, drive)
    ours = partial(millman.timed, "run", drive)
    yield Pair("Whole `run`, 15-state inertial drive", "numpy", "s", ours, peer, is_as_accurate(drive), 10, MANY_ROUNDS)
    by_hand = partial(compiled.eigen_inertial, compiled.compiled(millman, "inertial"), drive)
    yield Pair(
        "Whole `run`, 15-state inertial drive", "Eigen, by hand", "s", ours, by_hand, is_as_accurate(drive), 1 / 3
    )
    yield released.tune_pair(millman, recordings / "uwb-tag/scenario.toml")


def python_pairs(millman: Millman) -> Iterator[Pair]:
    # Only this part needs the package built.
    import package

    logs = millman.logs(1, 100_000)
    for measure, ours, target, rounds in [
        # The cost of fresh memory varies widely.
        ("`millman.run` on an array", package.batch, 100, 3 * MANY_ROUNDS),
        ("`Filter`, a reading at a time", package.steps, 5, 5),
    ]:
        sides = partial(ours, logs), partial(peers.filterpy, logs)
        yield Pair(measure, "FilterPy", "µs", *sides, lambda a, b: close(a["mean"], b["mean"]), target, rounds)


def score(truth: Any, mean: Any, covariance: Any) -> tuple[float, float]:
    """The position's RMSE, and the NEES per state."""
    error = mean - truth
    nees = np.einsum("ti,tij,tj->t", error, np.linalg.inv(covariance), error).mean() / 4
    return float(np.sqrt((error[:, :2] ** 2).sum(axis=1).mean())), float(nees)


def our_track(millman: Millman, logs: Path, rule: str) -> tuple[Any, Any]:
    text, names = millman.output("millman", "run", logs, "--covariance", f"--rule={rule}"), ("p0", "p1", "v0", "v1")
    rows = table(text)
    entries = [[rows[f"{a}_var" if a == b else "_".join([*sorted((a, b)), "cov"])] for b in names] for a in names]
    return means(text), np.transpose(entries, (2, 0, 1))


def accuracy(millman: Millman) -> bool:
    unequal = ["sensor.s0.noise=[0.1, 9]", "sensor.s1.noise=[9, 0.1]", "sensor.s3.noise=25"]
    cases = [millman.logs(4, 5000, *settings) for settings in ([], unequal)]
    truths = [means((logs.parent / "truth.csv").read_text()) for logs in cases]
    heading("Estimator", "RMSE, equal sensors", "NEES", "RMSE, unequal sensors", "NEES")
    tracks = {}
    for rule in ("centralized", "least-squares", "matrix", "diagonal", "scalar", "intersection"):
        tracks[f"`{rule}`"] = [our_track(millman, logs, rule) for logs in cases]
    for name, centralized in (("Stone Soup, one filter", True), ("Stone Soup, covariance intersection", False)):
        results = [peers.stone_soup(logs, centralized) for logs in cases]
        tracks[name] = [(result["means"], result["covariances"]) for result in results]
    for name, both in tracks.items():
        row(name, *(figure for truth, track in zip(truths, both, strict=True) for figure in score(truth, *track)))
    return all(
        close(a[0], b[0]) for a, b in zip(tracks["`centralized`"], tracks["Stone Soup, one filter"], strict=True)
    )


def growth(millman: Millman) -> bool:
    heading("Nodes", "States", "µs per reading", "Peak MB")
    for nodes, states in [(4, 4), (16, 4), (64, 4), (256, 4), (4, 2), (4, 6), (4, 12), (4, 30)]:
        result = millman.measure("growth", nodes, states // 2, max(20, 100_000 // (nodes * states) ** 2))
        row(nodes, states, result["value"], peak_megabytes(result["status"]))
    heading("256 nodes, window", "Reports a second per node", "Estimates a second", "Peak MB", "Verdict")
    verdicts = []
    for window in (30, 600):
        result = millman.against_center(256, window, "fleet", 256, window * 5 // 4)
        verdicts.append(min(result["reports"], result["updates"]) > 9.5 and result["megabytes"] <= 256)
        row(
            f"{window} s",
            result["reports"],
            result["updates"],
            result["megabytes"],
            "met" if verdicts[-1] else "MISSED",
        )
    return all(verdicts)


def algebra(millman: Millman) -> bool:
    heading("Size", "Dense product, ns", "By a sparse Φ", "Cholesky factor")
    results = {size: millman.measure("algebra", size) for size in (4, 6, 9, 12, 15, 16, 24, 30, 48, 64, 120)}
    for size, result in results.items():
        row(size, *(" / ".join(f"{time:,.0f}" for time in result[kind]) for kind in ("dense", "sparse", "factor")))
    return all(result["right"] for result in results.values())


def targets(millman: Millman) -> bool:
    heading("Targets", "µs per report, flat out", "In real time", "Worst delay, s", "Peak MB", "Disk MB")
    results = {count: millman.crowd(count, seconds, 30) for count, seconds in ((50, 15_000), (500, 1500), (5000, 800))}
    for count, result in results.items():
        row(count, result["filling"][0], result["live"][0], result["lag"], result["megabytes"][0], result["disk"])
    few, many = results[50], results[5000]
    is_flat = all(many[pace][0] <= 2 * few[pace][0] for pace in ("filling", "live"))
    holds = is_flat and many["lag"] < 1 and many["megabytes"][0] <= 2000
    print(f"\n5,000 targets within 2 GB, on time, and at twice the cost of 50 at most: {'met' if holds else 'MISSED'}")

    heading("Partitions", "Share of the events fused", "µs per report, in real time", "Peak MB")
    whole, halves = (millman.crowd(5000, 60, 30, shards) for shards in (("0-15",), ("0-7", "8-15")))
    for name, result, index in (("0-15", whole, 0), ("0-7", halves, 0), ("8-15", halves, 1)):
        row(name, result["fused"][index] / whole["fused"][0], result["live"][index], result["megabytes"][index])
    is_even = all(0.4 < fused / whole["fused"][0] < 0.6 for fused in halves["fused"])
    print(f"\nEach shard does about half of the estimation: {'met' if is_even else 'MISSED'}")
    is_right = all(result["right"] for result in (*results.values(), whole, halves))
    print("" if is_right else "WRONG ANSWER", end="")
    return holds and is_even and is_right


def main() -> int:
    parts: dict[str, Callable[[Millman], bool]] = {
        "speed": partial(race, pairs),
        "compiled": partial(race, compiled.pairs),
        "release": partial(race, released.pairs),
        "algebra": algebra,
        "accuracy": accuracy,
        "growth": growth,
        "targets": targets,
        "clutter": clutter.compare,
        "scenes": clutter.growth,
        "python": partial(race, python_pairs),
    }
    if "MILLMAN_RECORDINGS" in os.environ:
        parts["robots"] = partial(race, robot_pairs)
    with tempfile.TemporaryDirectory() as scratch:
        millman = Millman(Path(sys.argv[1]), Path(scratch))
        passed = [parts[name](millman) for name in sys.argv[2:] or parts]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
