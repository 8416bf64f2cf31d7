import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from . import _native
from ._native import Estimate
from ._optional import optional
from ._scenario import StrPath
from ._times import Span, Time

if TYPE_CHECKING:
    from pandas import DataFrame
    from typing_extensions import Unpack


class Options(TypedDict, total=False):
    target: str | None
    rule: str | None
    lead: Span
    costs: Mapping[str, str]
    moment: Literal["now", "latest", "settled"]


@dataclass
class Question:
    """As `_native.Center` takes it."""

    dates: bool
    target: str | None = None
    rule: str | None = None
    lead: Span = 0.0
    costs: Any = ()
    moment: str = "now"

    def __post_init__(self) -> None:
        self.costs = list(dict(self.costs).items())


def where(address: str | Sequence[str] | None, tls: StrPath | None) -> tuple[str, StrPath | None]:
    """The addresses and the folder of certificates, with the command's defaults."""
    address = address or os.environ.get("MILLMAN_CENTER", "127.0.0.1:7470")
    return address if isinstance(address, str) else ",".join(address), tls or os.environ.get("MILLMAN_TLS")


class Center:
    """A client of a running center.

    `address` is `HOST:PORT`, or several that stand in for each other. `tls` is a folder from `millman certs`. The
    defaults are the command's. With `dates`, times come out as dates in UTC, and otherwise as seconds.

    The questions take these options:
        target: Which one, if there are many.
        rule: Such as `centralized` or `local:radar`.
        lead: Seconds to predict ahead.
        costs: More of them, as a dict from names to formulas.
        moment: Which present: `now`, the `latest` reading's, or the newest `settled` one.
    """

    __module__ = "millman"

    def __init__(
        self, address: str | Sequence[str] | None = None, *, tls: StrPath | None = None, dates: bool = False
    ) -> None:
        self._calls, self._dates = _native.Center(*where(address, tls)), dates

    def estimate(self, at: Time | None = None, **options: "Unpack[Options]") -> Estimate:
        """The estimate for a time, or for the present."""
        found = self.tracks(at, **options)
        if len(found) != 1 or found[0].target and not options.get("target"):
            raise _native.Error("the center has tracks: choose one with `target`, or ask for `tracks()`")
        return found[0]

    def tracks(self, at: Time | None = None, **options: "Unpack[Options]") -> list[Estimate]:
        """With `[tracks]`, the estimate of each."""
        return self._calls.estimates(Question(self._dates, **options), at)

    def history(
        self, start: Time | None = None, end: Time | None = None, every: Span = 0, **options: "Unpack[Options]"
    ) -> "DataFrame":
        """The columns of `run`, `flags` and `settled`, at the readings' times or `every` so many seconds."""
        pandas, found = optional("pandas"), self._calls.history(Question(self._dates, **options), start, end, every)
        frame: DataFrame = pandas.DataFrame([own.to_dict() | {"settled": own.settled} for own in found])
        if self._dates:
            frame["time"] = pandas.to_datetime([own.nanoseconds for own in found], utc=True)
        return frame

    def subscribe(self, rate: float = 10, **options: "Unpack[Options]") -> Iterator[Estimate]:
        """The present estimate, at most `rate` times a second, for as long as the loop over it lasts."""
        return self._calls.subscribe(Question(self._dates, **options), rate)

    def nodes(self) -> list[dict[str, Any]]:
        """Each node's health, as `millman nodes --json` has it."""
        return list(json.loads(self._calls.nodes()))

    def targets(self, prefix: str = "") -> list[dict[str, Any]]:
        """The targets whose names start so, as `millman targets --json` has them."""
        return list(json.loads(self._calls.targets(prefix)))
