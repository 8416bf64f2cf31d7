"""Readings in memory. Each table is read just as a file of it is."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from . import _native
from ._scenario import Scenario
from ._times import instant

# A DataFrame, a dict of columns, an array whose first column is the time, a tuple of times and values, or a path.
Table: TypeAlias = Any
Readings: TypeAlias = Mapping[str, Table]

# They describe a file, and not the table that takes its place.
FILE_KEYS = ("topic", "encoding", "decimal", "delimiter")
TIME_NAMES = ("t", "time", "timestamp", "datetime", "date")


@dataclass
class Log:
    table: _native.Table
    is_dated: bool
    # The first cells of each column of text or whole numbers, either of which may be dates.
    samples: list[list[str]]


def log(table: Table, what: str, implied: list[str] | None = None) -> Log:
    """`implied` names the columns of a table that has no names. `what` names the table in an error."""
    columns = named(table) if hasattr(table, "items") else unnamed(table, what, implied)
    arrays = {name: array(column) for name, column in columns.items()}
    for name, column in arrays.items():
        if column.ndim != 1 or len(column) != len(next(iter(arrays.values()))):
            raise ValueError(
                f"`{name}` of {what} has the shape {list(column.shape)}, and must have one value for each row"
            )
    if not arrays:
        raise ValueError(f"{what} has no columns")
    is_zoned = {name: has_zone(column) for name, column in columns.items()}
    cells = [written(column, is_zoned[name], f"`{name}` of {what}") for name, column in arrays.items()]
    is_dated = any(column.dtype.kind == "M" for column in arrays.values())
    samples = [list(map(str, column[:9])) for column in arrays.values() if column.dtype.kind in "iuOU"]
    return Log(_native.Table(list(arrays), cells, len(cells[0])), is_dated, samples)


def named(table: Any) -> dict[str, Any]:
    if hasattr(table, "to_frame"):
        table = table.to_frame(table.name or "value")
    columns = {str(name): column for name, column in table.items()}
    if len(columns) < len(table.keys()):
        raise ValueError(f"two columns have one name: {list(table.keys())}")
    index = getattr(table, "index", None)
    if index is None or any(name.lower() in TIME_NAMES for name in columns):
        return columns
    # An index of whole numbers with no name only counts the rows.
    is_time = index.nlevels == 1 and (index.name is not None or index.dtype.kind in "fMm")
    return {str(index.name or "time"): index, **columns} if is_time else columns


def unnamed(table: Any, what: str, implied: list[str] | None) -> dict[str, Any]:
    if not isinstance(table, tuple | list | np.ndarray):
        raise TypeError(
            f"{what} must be a DataFrame, a dict of columns, an array, or times and values, not {table!r:.60}"
        )
    if isinstance(table, np.ndarray) and table.dtype.names:
        return {name: table[name] for name in table.dtype.names}
    times, rest = ([table[0]], table[1]) if isinstance(table, tuple) and len(table) == 2 else ([], table)
    try:
        values = np.asarray(rest)
    except ValueError as error:
        raise ValueError(f"the rows of {what} differ in length") from error
    shape = list(values.shape)
    values = values[:, None] if times and values.ndim == 1 else values
    width = len(times) + values.shape[-1] if values.ndim == 2 else 0
    names = implied or ["time", *(f"y{k}" for k in range(1, max(width, 2)))]
    if width != len(names):
        wanted = names[len(times) :]
        raise ValueError(f"{what} must have the shape [rows, {len(wanted)}] for {', '.join(wanted)}, not {shape}")
    return dict(zip(names, [*times, *values.T], strict=True))


def has_zone(column: Any) -> bool:
    if hasattr(column, "dtype") and column.dtype != object:
        return getattr(column.dtype, "tz", None) is not None
    return getattr(next(iter(column), None), "tzinfo", None) is not None


def array(column: Any) -> Any:
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        return column.to_numpy(dtype="datetime64[ns]")
    values = np.asarray(column)
    if values.dtype == object and values.ndim == 1 and len(values) and all(isinstance(own, datetime) for own in values):
        return np.array([instant(own)[0] for own in values], dtype="datetime64[ns]")
    return values


def written(column: Any, is_zoned: bool, what: str) -> Any:
    """As `_native.Table` takes it."""
    kind = column.dtype.kind
    if kind == "f":
        return column.astype(np.float64, copy=False)
    if kind in "ib" or kind == "u" and column.dtype.itemsize < 8:
        return column.astype(np.int64, copy=False)
    if kind == "m":
        return column / np.timedelta64(1, "s")
    if kind == "M":
        # A date with no zone is in the sensor's `time_zone`.
        return np.datetime_as_string(column.astype("datetime64[ns]"), timezone="UTC" if is_zoned else "naive").tolist()
    if kind in "cV":
        raise TypeError(f"{what} holds {column.dtype}, and must hold numbers, dates or names")
    return [
        "" if own is None or str(own) == "<NA>" else str(own) for own in column.astype(str if kind == "S" else object)
    ]


class Attached:
    """A scenario, and the tables that take the place of some of its logs."""

    def __init__(self, scenario: Scenario, readings: Readings | Table | None, truth: Table | None) -> None:
        keys, files = dict(scenario._parsed.sensors), dict(scenario._parsed.files())
        if readings is not None and not isinstance(readings, Mapping):
            if len(keys) > 1:
                raise TypeError(f"`readings` must be a dict from sensors to tables: they are {', '.join(keys)}")
            readings = dict.fromkeys(keys, readings)
        tables: dict[str, tuple[Table, str, list[str]]] = {}
        for name, table in (readings or {}).items():
            # Several sensors may share a log, which then goes by its own name.
            sharing = [own for own, key in keys.items() if Path(files.get(f"{key}.log", "")).stem == name]
            sensors = [own for own in sharing if own not in (readings or {})] + [name] * (name in keys)
            if not sensors:
                raise ValueError(f"`readings` has `{name}`, and the sensors are {', '.join(keys)}")
            for own in sensors:
                tables[keys[own]] = table, f"readings[{name!r}]", scenario._parsed.implied_columns(own)
        if truth is not None:
            tables["truth"] = truth, "truth", ["time", *scenario.states]
        # Each by the key of its table in the scenario, such as `sensor.radar`.
        self.logs: dict[str, Log] = {}
        changes: dict[str, Any] = {}
        for key, (table, what, implied) in tables.items():
            if isinstance(table, str | os.PathLike):
                changes[f"{key}.log"] = os.path.abspath(table)
            else:
                self.logs[key] = log(table, what, implied)
                changes |= {f"{key}.{own}": None for own in FILE_KEYS} | {f"{key}.log": what}
                # The table may have seconds or datetimes where the scenario's own log has text.
                if not any(scenario._parsed.is_time_format_of(key, cells) for cells in self.logs[key].samples):
                    changes[f"{key}.time_format"] = None
        self.scenario = scenario.edited(changes)
        self.is_dated = any(own.is_dated for key, own in self.logs.items() if key != "truth")

    def with_files(self, folder: str, keys: list[str] | None = None) -> Scenario:
        """The scenario after some of its tables, or all, have been written to a folder."""
        paths = {key: Path(folder, "".join(filter(str.isalnum, key)) + f"-{k}.csv") for k, key in enumerate(self.logs)}
        paths = {key: path for key, path in paths.items() if keys is None or key in keys}
        for key, path in paths.items():
            path.write_bytes(self.logs[key].table.csv())
        return self.scenario.edited({f"{key}.log": path for key, path in paths.items()})
