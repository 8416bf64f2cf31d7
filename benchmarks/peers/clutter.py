"""Tracks in clutter: beside Stone Soup, and as the scene grows."""

import json
import math
import resource
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import trackers
from ours import Millman
from pair import interval, verdict
from tables import cell, heading, row

# False detections per scan.
CLUTTER = {"light": 5, "dense": 40}
SEEDS = range(1, 4)
# Stone Soup's trackers have no birth density. Each gets whichever of these gives its least GOSPA.
DETECTIONS_TO_CONFIRM = {"light": (2, 3, 4), "dense": (5, 6, 7)}


def simulated(millman: Millman, name: str, text: str, seed: int = 1) -> Path:
    """A scenario with simulated logs. Their truth lies beside it, and is not named in it."""
    source, path = millman.scratch / f"{name}.toml", millman.scratch / f"{name}-{seed}/scenario.toml"
    source.write_text(text)
    millman.output("millman", "simulate", source, f"--seed={seed}", f"--out={path.parent}")
    path.write_text(path.read_text().split("[truth]")[0])
    return path


def in_clutter(millman: Millman, name: str) -> bool:
    density = CLUTTER[name] / trackers.SIDE**2
    runs = [simulated(millman, name, trackers.scenario(density), seed) for seed in SEEDS]
    logs = [run.with_name("radar.csv") for run in runs]
    truths = [trackers.points(run.with_name("truth.csv").read_text()) for run in runs]
    detections = [sum(map(len, trackers.points(log.read_text()).values())) for log in logs]

    def figures(results: list[tuple[trackers.Points, float]]) -> tuple[float, float]:
        """The GOSPA and the microseconds per detection, from each run's tracks and seconds."""
        squares = [trackers.mean_square_gospa(own, truth) for (own, _), truth in zip(results, truths, strict=True)]
        return math.sqrt(statistics.mean(squares)), 1e6 * sum(seconds for _, seconds in results) / sum(detections)

    def in_memory(run: Path, count: int) -> tuple[trackers.Points, float]:
        result, tracks = millman.measure("tracker", run), defaultdict(list)
        for when, x, y in result["rows"]:
            tracks[when].append((x, y))
        return tracks, result["value"] * count / 1e6

    # Both sides are timed on scans in memory, and in turns, since the machine's speed wanders.
    ours, theirs = [], defaultdict(list)
    for least in DETECTIONS_TO_CONFIRM[name]:
        for label, is_joint in (("nearest neighbour", False), ("JPDA", True)):
            ours.append(figures([in_memory(run, count) for run, count in zip(runs, detections, strict=True)]))
            theirs[label].append((figures([trackers.stone_soup(log, density, is_joint, least) for log in logs]), least))
    gospa, microseconds = ours[0][0], statistics.median(own for _, own in ours)
    whole = figures(
        [(trackers.points(own["text"]), own["value"]) for own in (millman.timed("run", run) for run in runs)]
    )
    verdicts = [whole[0] == gospa]
    row(name, "Millman", gospa, microseconds, 1, "" if verdicts[0] else "WRONG ANSWER")
    for label, results in theirs.items():
        (other, slower), least = min(results)
        verdicts.append(gospa <= other and slower >= 300 * microseconds)
        label = f"Stone Soup, {label}, confirmed by {least}"
        row(name, label, other, slower, slower / microseconds, "met" if verdicts[-1] else "MISSED")
    row(name, "The whole `millman run`, with its start", *whole, whole[1] / microseconds, "")
    return all(verdicts)


def honesty(millman: Millman) -> None:
    heading("False detections a scan", "GOSPA", "NEES per state")
    for count in (*CLUTTER.values(), 200):
        path, out = millman.scratch / "honesty.toml", millman.scratch / "honesty"
        path.write_text(trackers.scenario(count / trackers.SIDE**2))
        millman.output("millman", "experiment", path, "--runs=200", "--rule=centralized", f"--out={out}")
        result = json.loads((out / "results.json").read_text())["results"][0]
        row(count, result["gospa"], result["nees"])


def crowd(targets: int, seconds: int) -> str:
    """Four sensors at 1 Hz, each with as many false detections as there are targets. Each has 200 m square."""
    half = 100 * math.sqrt(targets)
    sensor = f"""model = "position", noise = 4, period = 1, detection_probability = 0.9, \
        clutter_density = 2.5e-5, clutter_region = [{-half}, {half}]"""
    return f"""
        state = {{ names = ["x", "y", "vx", "vy"], mean = 0, covariance = [1e8, 1e8, 9, 9], time = 0 }}
        dynamics = {{ model = "constant-velocity", noise = 0.05 }}
        sensor = [{", ".join(f'{{ name = "{name}", {sensor} }}' for name in "abcd")}]
        simulation = {{ duration = {seconds}, targets = {targets}, region = [{-half}, {half}] }}
        tracks = {{ birth_density = 1e-6, limit = {2 * targets} }}
    """


def growth(millman: Millman) -> bool:
    seconds = 40
    paths = {size: simulated(millman, f"crowd-{size}", crowd(size, seconds)) for size in (1000, 10_000)}
    # How many tracks the runs of each size have ended with.
    tracks: dict[int, set[int]] = defaultdict(set)

    def cores(size: int, network: bool = False) -> float:
        """The processor time of a run and its children per second of scans."""
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        text = millman.output("millman", "run", paths[size], *["--network"] * network)
        spent = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        tracks[size].add(text.count(f"\n{seconds}.0,"))
        return spent / seconds

    def live(size: int) -> float:
        """The processor time of a center with a data directory per second, in real time."""
        path = paths[size]
        with (
            millman.server("millman", "center", path, "--listen=127.0.0.1:0", f"--data={path.parent}/data") as center,
            millman.server("millman", "simulate", path, "--listen=127.0.0.1:0", "--speed=1") as driver,
        ):
            began = time.perf_counter()
            millman.together(
                *(
                    ["node", path, f"--sensor={name}", f"--center={center[0]}", f"--driver={driver[0]}"]
                    for name in "abcd"
                )
            )
            fields = Path(f"/proc/{center[1]}/stat").read_text().split()
            return (int(fields[13]) + int(fields[14])) / 100 / (time.perf_counter() - began)

    verdicts = []
    heading("Way", "Cores, 1,000 targets", "10,000", "Times the cost", "Interval", "Verdict")
    ways: dict[str, Callable[[int], float]] = {
        "`run`": cores,
        "`run --network`": partial(cores, network=True),
        "A live center": live,
    }
    for way, measure in ways.items():
        # The machine's speed wanders, so the sizes take turns. A round in real time is long, and far from the target.
        rounds = [[measure(size) for size in paths] for _ in range(1 if measure is live else 5)]
        few, many = map(statistics.median, zip(*rounds, strict=True))
        ratios = [b / a for a, b in rounds]
        verdicts.append(verdict([1 / ratio for ratio in ratios], 1 / 15) if few < 1 else "MISSED")
        extent = "–".join(map(cell, interval(ratios))) if len(ratios) > 1 else ""
        row(way, few, many, statistics.median(ratios), extent, verdicts[-1])
    is_right = all(len(counts) == 1 and abs(min(counts) / size - 1) < 0.02 for size, counts in tracks.items())
    print("" if is_right else "WRONG ANSWER", end="")
    return is_right and "MISSED" not in verdicts


def compare(millman: Millman) -> bool:
    heading("Clutter", "Tracker", "GOSPA", "µs per detection", "Times as long", "Verdict")
    verdicts = [in_clutter(millman, name) for name in CLUTTER]
    honesty(millman)
    return all(verdicts)
