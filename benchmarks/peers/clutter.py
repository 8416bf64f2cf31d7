"""Tracks in clutter: beside Stone Soup, and as the scene grows."""

import json
import math
import resource
import statistics
import time
from pathlib import Path

import trackers
from ours import Millman
from tables import heading, row

# False detections per scan.
CLUTTER = {"light": 5, "dense": 40}
SEEDS = range(1, 4)
# Stone Soup's trackers have no birth density. Each gets whichever of these gives its least GOSPA.
DETECTIONS_TO_CONFIRM = {"light": (2, 3, 4), "dense": (4, 5, 6)}


def simulated(millman: Millman, name: str, text: str, seed: int = 1) -> Path:
    """A scenario with simulated logs. Their truth lies beside it, and is not named in it."""
    source, path = millman.scratch / f"{name}.toml", millman.scratch / f"{name}-{seed}/scenario.toml"
    source.write_text(text)
    millman.output("millman", "simulate", source, f"--seed={seed}", f"--out={path.parent}")
    path.write_text(path.read_text().split("[truth]")[0])
    return path


def beside_stone_soup(millman: Millman) -> bool:
    heading("Clutter", "Tracker", "GOSPA", "µs per detection", "Times as long", "Verdict")
    verdicts = []
    for name, count in CLUTTER.items():
        density = count / trackers.SIDE**2
        runs = [simulated(millman, name, trackers.scenario(density), seed) for seed in SEEDS]
        logs = [run.with_name("radar.csv") for run in runs]
        truths = [trackers.points(run.with_name("truth.csv").read_text()) for run in runs]
        detections = sum(len(scan) for log in logs for scan in trackers.points(log.read_text()).values())

        def figures(
            results: list[tuple[trackers.Points, float]],
            truths: list[trackers.Points] = truths,
            count: int = detections,
        ) -> tuple[float, float]:
            squares = [trackers.mean_square_gospa(own, truth) for (own, _), truth in zip(results, truths, strict=True)]
            return math.sqrt(statistics.mean(squares)), 1e6 * sum(seconds for _, seconds in results) / count

        timed = [sorted((millman.timed("run", run) for _ in range(9)), key=lambda own: own["value"])[4] for run in runs]
        gospa, microseconds = figures([(trackers.points(own["text"]), own["value"]) for own in timed])
        row(name, "Millman, the whole `run`", gospa, microseconds, 1, "")
        for label, is_joint in (("nearest neighbour", False), ("JPDA", True)):
            (theirs, slower), best = min(
                (figures([trackers.stone_soup(log, density, is_joint, least) for log in logs]), least)
                for least in DETECTIONS_TO_CONFIRM[name]
            )
            verdicts.append(gospa <= theirs and slower >= 300 * microseconds)
            label = f"Stone Soup, {label}, confirmed by {best}"
            row(name, label, theirs, slower, slower / microseconds, "met" if verdicts[-1] else "MISSED")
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
    seconds = 60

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

    heading("Targets", "Tracks at the end", "Cores, `run`", "Cores, `run --network`", "Cores, a live center")
    costs = []
    for targets in (1000, 10_000):
        path = simulated(millman, f"crowd-{targets}", crowd(targets, seconds))
        (offline, tracks), (network, same) = cores(path), cores(path, "--network")
        costs.append((offline, network, live(path), tracks == same and abs(tracks / targets - 1) < 0.02))
        row(targets, tracks, *costs[-1][:3])
    few, many = costs
    holds = few[3] and many[3] and all(a < 1 and b <= 15 * a for a, b in zip(few[:3], many[:3], strict=True))
    print(f"\n1,000 targets under one core, and 10,000 at 15 times that at most: {'met' if holds else 'MISSED'}")
    return holds


def compare(millman: Millman) -> bool:
    is_ahead = beside_stone_soup(millman)
    honesty(millman)
    return is_ahead
