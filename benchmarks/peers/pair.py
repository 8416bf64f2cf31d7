"""One job that Millman and a peer each do in turn."""

import io
import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ours import Millman
from tables import cell, heading, row

# Rounds for a pair whose target is near, where five would leave too wide an interval.
MANY_ROUNDS = 15
# The most probability with which the true median may lie below its interval, and likewise above.
TAIL = 0.035

Result = dict[str, Any]


@dataclass
class Pair:
    measure: str
    beside: str
    unit: str
    ours: Callable[[], Result]
    theirs: Callable[[], Result]
    # Whether both sides gave the right answers.
    agree: Callable[[Result, Result], object]
    # The least that ours over theirs may be for a rate, and theirs over ours for a time. None if there is no target.
    target: float | None
    rounds: int = 5


def close(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=1e-7, atol=1e-7))


def table(text: str) -> Any:
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


def interval(ratios: list[float]) -> tuple[float, float]:
    """The sign test's confidence interval for the median. Of five rounds it is their range."""
    count, ordered = len(ratios), sorted(ratios)
    outside = sum(sum(math.comb(count, i) for i in range(k + 1)) <= TAIL * 2**count for k in range(1, count))
    return ordered[outside], ordered[-1 - outside]


def verdict(ratios: list[float], target: float | None) -> str:
    """The median decides a miss. A target is met by more than the noise if the whole interval meets it."""
    if target is None:
        return ""
    if statistics.median(ratios) < target:
        return "MISSED"
    return "met" if interval(ratios)[0] >= target else "within noise"


def race(pairs: Callable[[Millman], Iterator[Pair]], millman: Millman) -> bool:
    """Prints a row for each pair, and says whether all have met their targets."""
    heading("Measure", "Beside", "Unit", "Millman", "Other", "Times as fast", "Interval", "Target", "Verdict")
    verdicts = []
    for pair in pairs(millman):
        rounds = [(pair.ours(), pair.theirs()) for _ in range(pair.rounds)]
        ratios = [(a["value"] / b["value"]) ** (1 if pair.unit == "/s" else -1) for a, b in rounds]
        ratio, figures = (
            statistics.median(ratios),
            (statistics.median(both[side]["value"] for both in rounds) for side in (0, 1)),
        )
        right = all(pair.agree(*both) for both in rounds)
        verdicts.append(verdict(ratios, pair.target) if right else "WRONG ANSWER")
        extent = "–".join(map(cell, interval(ratios)))
        target = "" if pair.target is None else float(pair.target)
        row(pair.measure, pair.beside, pair.unit, *figures, ratio, extent, target, verdicts[-1])
    return set(verdicts) <= {"met", "within noise", ""}
