import html
import json
import re
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ._optional import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# Rows at each end of the table that a notebook shows.
SHOWN = 3
# Targets that a plot has at most.
PLOTTED = 20


class Result:
    """The rows of a run. `result["x_var"]` gives any column of the command's table.

    Attributes:
        states: The states' names.
        times: Each row's time: seconds, or `datetime64` in UTC.
        nanoseconds: The same, exactly.
        means: An array of rows by states.
        covariances: An array of rows by states by states. Bounded estimators have None.
        notes: What the command would note.
        score: Against a truth, a dict for each estimate and each group of states, with the command's rounding.
    """

    __module__ = "millman"

    def __init__(self, states: list[str], gathered: dict[str, Any], is_dated: bool) -> None:
        self.states = states
        self.nanoseconds: NDArray[np.int64] = gathered["nanoseconds"]
        rows, size = len(self.nanoseconds), len(states)
        self.times: NDArray[Any] = self.nanoseconds.view("datetime64[ns]") if is_dated else seconds(self.nanoseconds)
        self.means: NDArray[np.float64] = gathered["means"].reshape(rows, size)
        is_bounded = f"{states[0]}_var" not in gathered["names"]
        self.covariances: NDArray[np.float64] | None = (
            None if is_bounded else gathered["covariances"].reshape(rows, size, size)
        )
        self.notes: list[str] = gathered["notes"]
        self.score: list[dict[str, Any]] = [
            {"of": re.sub("^Score against the truth for |:$", "", heading), **record}
            for heading, table in gathered["scores"]
            for record in json.loads(table)
        ]
        self._names, self._others = gathered["names"], gathered["numbers"]
        self._targets, self._flags = gathered["targets"], gathered["flags"]

    @cached_property
    def _numbers(self) -> dict[str, NDArray[np.float64]]:
        """The table's columns of numbers, which start with each state and its variance."""
        variances = [] if self.covariances is None else [np.diagonal(self.covariances, axis1=1, axis2=2)]
        of_states = [own[:, state].copy() for state in range(len(self.states)) for own in (self.means, *variances)]
        others = self._others.reshape(len(self), len(self._names) - len(of_states))
        return dict(zip(self._names, [*of_states, *others.T], strict=True))

    @cached_property
    def targets(self) -> NDArray[Any] | None:
        """Each row's target or track, if there are many."""
        return self._targets and labels(*self._targets)

    @cached_property
    def flags(self) -> NDArray[Any]:
        """Each row's caveats and isolated sensors, as with `--flags`. A row that is not in doubt has an empty text."""
        return labels(*self._flags)

    @property
    def columns(self) -> list[str]:
        """Those of the command's table with `--flags`."""
        return ["time", *["target"] * bool(self._targets), *self._numbers, "flags"]

    def __len__(self) -> int:
        return len(self.nanoseconds)

    def __getitem__(self, column: str) -> Any:
        if column not in self.columns:
            raise KeyError(f"there is no column {column!r}: they are {', '.join(self.columns)}")
        return self._numbers[column] if column in self._numbers else getattr(self, column.removesuffix("s") + "s")

    def to_pandas(self, flags: bool = False) -> "DataFrame":
        """The command's table. Dates are in UTC."""
        pandas = optional("pandas")
        frame: DataFrame = pandas.DataFrame({name: self[name] for name in self.columns[: None if flags else -1]})
        if self.times.dtype.kind == "M":
            frame["time"] = pandas.to_datetime(frame["time"], utc=True)
        return frame

    def plot(self, *columns: str) -> "Figure":
        """Draws some states or costs, or all the states, with bands of two standard deviations.

        Rows with a flag are marked in red. Of many targets it draws the first 20.
        """
        names = list(columns or self.states)
        values = [self[name] for name in names]
        made, axes = optional("matplotlib.pyplot").subplots(
            len(names), sharex=True, squeeze=False, figsize=(8, 0.8 + 1.6 * len(names)), layout="constrained"
        )
        figure: Figure = made
        targets = self._targets[0][:PLOTTED] if self._targets else [None]
        for name, value, (plot,) in zip(names, values, axes, strict=True):
            for target in targets:
                rows = slice(None) if target is None else self.targets == target
                times, own, flagged = self.times[rows], value[rows], self.flags[rows] != ""
                (line,) = plot.plot(times, own, label=target, linewidth=1)
                if f"{name}_var" in self._numbers:
                    reach = 2 * np.sqrt(self[f"{name}_var"][rows])
                    plot.fill_between(times, own - reach, own + reach, color=line.get_color(), alpha=0.25, linewidth=0)
                plot.plot(times[flagged], own[flagged], ".", color="red", markersize=3)
            plot.set_ylabel(name)
        axis, is_dated = axes[-1, 0].xaxis, self.times.dtype.kind == "M"
        axis.set_label_text("time (UTC)" if is_dated else "time (s)")
        if is_dated:
            axis.set_major_formatter(optional("matplotlib.dates").ConciseDateFormatter(axis.get_major_locator()))
        if self._targets and targets:
            figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper", fontsize="small")
        return figure

    def __repr__(self) -> str:
        flagged = np.count_nonzero(self.flags != "")
        return f"<Result: {len(self)} rows of {', '.join(self.states)}; {flagged} flagged; {len(self.notes)} notes>"

    def _repr_html_(self) -> str:
        count = len(self)
        shown = list(range(count)) if count <= 2 * SHOWN else [*range(SHOWN), None, *range(count - SHOWN, count)]
        cells = [["…" if row is None else self[name][row] for name in self.columns] for row in shown]
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes[:10])
        keys = list(dict.fromkeys(key for record in self.score for key in record))
        score = html_table(keys, [[record.get(key, "") for key in keys] for record in self.score]) if keys else ""
        return f"<p>{html.escape(repr(self)[1:-1])}</p><ul>{notes}</ul>{html_table(self.columns, cells)}{score}"


def seconds(nanoseconds: NDArray[np.int64]) -> NDArray[np.float64]:
    """The nearest doubles. Beyond 2⁵³ nanoseconds, a plain division would round twice."""
    if nanoseconds.min(initial=0) > -(2**53) and nanoseconds.max(initial=0) < 2**53:
        return nanoseconds / 1e9
    whole, rest = np.divmod(nanoseconds, 10**9)
    return np.where(np.abs(nanoseconds) < 2**53, nanoseconds / 1e9, whole + rest / 1e9)


def labels(texts: list[str], indices: NDArray[np.uint32]) -> NDArray[Any]:
    return np.array(texts, dtype=object)[indices]


def html_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (f"{own:.{6 if abs(own) < 1e5 else 13}g}" if isinstance(own, float) else str(own) for own in cells)
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"
