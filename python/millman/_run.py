import tempfile
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal

from . import _native
from ._notes import warn
from ._options import flags
from ._readings import Attached, Readings, Table
from ._result import Result
from ._scenario import Scenario, ScenarioLike, StrPath
from ._times import Span


def run(
    scenario: ScenarioLike,
    readings: Readings | Table | None = None,
    *,
    truth: Table | None = None,
    settings: Mapping[str, Any] | None = None,
    rule: str | None = None,
    lead: Span | None = None,
    predictor: Literal["pff", "flp"] | None = None,
    costs: Literal["state", "local"] | None = None,
    every: Span | None = None,
    smooth: bool = False,
    target: str | Sequence[str] | None = None,
    covariance: bool = False,
    sensor_errors: bool = False,
    network: bool = False,
    report: StrPath | None = None,
    dates: bool | None = None,
) -> Result:
    """Fuses recorded readings, as `millman run` does and to the same bits.

    `readings` is a dict from sensors' names to tables, or one table if there is one sensor. A sensor that it leaves out
    reads its `log`. A table is a DataFrame, a dict of columns, an array whose first column is the time, a tuple of
    times and values, or a path. `truth` is such a table of states, to score against.

    `settings` changes keys of the scenario, as `--set` does. `dates` says whether the result's times are dates; by
    default they are if those of `readings` were. The other arguments are the command's flags. `covariance` only adds
    columns to `to_pandas()`, since the result always has the whole matrices.

    The command's notes come as `Note` warnings, and its errors as `Error`.
    """
    attached = Attached(Scenario(scenario).edited(settings or {}), readings, truth)
    line = flags(rule=rule, lead=lead, predictor=predictor, costs=costs, every=every, smooth=smooth, target=target)
    line += flags(covariance=covariance, sensor_errors=sensor_errors, network=network, report=report)
    needs_files = network or "truth" in attached.logs
    with tempfile.TemporaryDirectory(prefix="millman-") if needs_files else nullcontext("") as folder:
        whole = attached.with_files(folder, None if network else ["truth"])
        keys = [] if network else whole._parsed.sensors
        tables = {name: attached.logs[key].table for name, key in keys if key in attached.logs}
        # Only the processes of a network read the scenario from a file.
        path = whole.save(Path(folder, "scenario.toml")) if network else "scenario"
        gathered = _native.run(whole._parsed, [str(path), *line], tables)
    result = Result(whole.states, gathered, attached.is_dated if dates is None else dates)
    warn(result.notes)
    return result
