"""Stone Soup's trackers for detections in clutter, and a GOSPA that scores them and Millman alike."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from peers import START
from scipy.optimize import linear_sum_assignment
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDA
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

# Each time's points.
Points = dict[float, list[tuple[float, float]]]

INTENSITY, NOISE, SPEED_VARIANCE, DETECTION_PROBABILITY, CUTOFF = 0.05, 4.0, 9.0, 0.9, 20.0
SIDE, SECONDS = 400, 80


def scenario(clutter_density: float) -> str:
    """Four targets that meet in the middle after 40 s, but for their wandering."""
    return f"""
        state.names = ["x", "y", "vx", "vy"]
        state.mean = 0
        state.covariance = [1e4, 1e4, {SPEED_VARIANCE}, {SPEED_VARIANCE}]
        dynamics = {{ model = "constant-velocity", noise = {INTENSITY} }}
        tracks = {{ birth_density = 1e-6, cutoff = {CUTOFF} }}
        [simulation]
        duration = {SECONDS}
        target = [
            {{ initial = [-100, -100, 2.5, 2.5] }},
            {{ initial = [-100, 100, 2.5, -2.5] }},
            {{ initial = [120, 0, -3, 0] }},
            {{ initial = [0, -120, 0, 3] }},
        ]
        [[sensor]]
        name = "radar"
        model = "position"
        columns = ["x", "y"]
        noise = {NOISE}
        period = 1
        detection_probability = {DETECTION_PROBABILITY}
        clutter_density = {clutter_density}
        clutter_region = [{-SIDE / 2}, {SIDE / 2}]
    """


def points(text: str) -> Points:
    """The columns x and y of a CSV, by time."""
    header, *rows = (line.split(",") for line in text.splitlines())
    x, y = header.index("x"), header.index("y")
    by_time: Points = defaultdict(list)
    for row in rows:
        by_time[float(row[0])] += [(float(row[x]), float(row[y]))] if row[x] else []
    return by_time


def mean_square_gospa(tracks: Points, truth: Points) -> float:
    def square(ours: list[tuple[float, float]], true: list[tuple[float, float]]) -> float:
        costs = np.array([[min(math.dist(a, b), CUTOFF) ** 2 for b in true] for a in ours]).reshape(-1, len(true))
        return float(costs[linear_sum_assignment(costs)].sum()) + abs(len(ours) - len(true)) * CUTOFF**2 / 2

    return float(np.mean([square(tracks.get(when, []), true) for when, true in truth.items()]))


def stone_soup(log: Path, clutter_density: float, is_joint: bool, detections_to_confirm: int) -> tuple[Points, float]:
    """The tracks of its JPDA or its global nearest-neighbour tracker, and the seconds that they took."""
    scans = points(log.read_text())
    began = time.perf_counter()
    model = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=NOISE * np.eye(2))
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(INTENSITY)] * 2))
    updater = KalmanUpdater(model)

    def nearest(gate: float) -> Any:
        return GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=gate))

    def detector() -> Iterator[tuple[datetime, set[Any]]]:
        for second, scan in scans.items():
            when = START + timedelta(seconds=second)
            yield when, {Detection(np.array(point), timestamp=when, measurement_model=model) for point in scan}

    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros(4), np.diag([0, SPEED_VARIANCE, 0, SPEED_VARIANCE])),
        measurement_model=model,
        deleter=UpdateTimeStepsDeleter(2),
        data_associator=nearest(3),
        updater=updater,
        min_points=detections_to_confirm,
    )
    joint = JPDA(PDAHypothesiser(predictor, updater, clutter_density, DETECTION_PROBABILITY, prob_gate=0.999))
    tracker = (MultiTargetMixtureTracker if is_joint else MultiTargetTracker)(
        initiator=initiator,
        deleter=UpdateTimeStepsDeleter(3),
        detector=detector(),
        data_associator=joint if is_joint else nearest(3.7),
        updater=updater,
    )
    tracks = {
        (when - START).total_seconds(): [(float(own.state_vector[0, 0]), float(own.state_vector[2, 0])) for own in live]
        for when, live in tracker
    }
    return tracks, time.perf_counter() - began
