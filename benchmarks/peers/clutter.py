"""Tracks in clutter: beside Stone Soup, and as the scene grows."""

import json
import math
import resource
import statistics
import time
from collections import defaultdict
from pathlib import Path

import trackers
from ours import Millman
from tables import heading, row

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

    def cores(*arguments: object) -> tuple[float, int]:
        """The processor time of a command and its children per second of scans, and its tracks at the end."""
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        text = millman.output("millman", "run", *arguments)
        spent = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        return spent / seconds, text.count(f"\n{seconds}.0,")

    def live(path: Path) -> float:
        """The processor time of a center with a data directory per second, in real time."""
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

    sizes = (1000, 10_000)
    paths = [simulated(millman, f"crowd-{targets}", crowd(targets, seconds)) for targets in sizes]
    # The machine's speed wanders, so the sizes take turns.
    rounds = [[(cores(path), cores(path, "--network")) for path in paths] for _ in range(3)]
    heading("Targets", "Tracks at the end", "Cores, `run`", "Cores, `run --network`", "Cores, a live center")
    costs = []
    for size, (targets, path) in enumerate(zip(sizes, paths, strict=True)):
        offline, network = (statistics.median(own[size][way][0] for own in rounds) for way in (0, 1))
        tracks, *others = {count for own in rounds for _, count in own[size]}
        costs.append((offline, network, live(path), not others and abs(tracks / targets - 1) < 0.02))
        row(targets, tracks, *costs[-1][:3])
    few, many = costs
    holds = few[3] and many[3] and all(a < 1 and b <= 15 * a for a, b in zip(few[:3], many[:3], strict=True))
    print(f"\n1,000 targets under one core, and 10,000 at 15 times that at most: {'met' if holds else 'MISSED'}")
    return holds


def compare(millman: Millman) -> bool:
    heading("Clutter", "Tracker", "GOSPA", "µs per detection", "Times as long", "Verdict")
    verdicts = [in_clutter(millman, name) for name in CLUTTER]
    honesty(millman)
    return all(verdicts)
