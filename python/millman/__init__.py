"""Sensor fusion that is honest about its uncertainty.

A *scenario* describes a state, its dynamics and its sensors. Every function takes one as a path, a built-in name, a
dict or a `Scenario`.

- `run` fuses recorded readings, from the scenario's logs or from DataFrames and arrays.
- `Filter` takes readings one at a time, in any order.
- `init`, `check` and `tune` write a scenario and fit it. `simulate` and `experiment` try it out.
- `Center` asks a running center, and `Node` feeds one.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._native import VERSION, Error, Estimate, Filter, Node
from ._notes import Note
from ._scenario import Scenario

if TYPE_CHECKING:
    from ._center import Center
    from ._commands import Diagnosis, Experiment, Simulation, Tuned, check, experiment, init, simulate, tune
    from ._result import Result
    from ._run import run
else:

    def __getattr__(name: str) -> object:
        # The command starts many processes, which have no use for numpy.
        if name not in __all__:
            raise AttributeError(f"module 'millman' has no attribute '{name}'")
        homes = (import_module(f"._{home}", __name__) for home in ("run", "center", "commands"))
        return next(getattr(home, name) for home in homes if hasattr(home, name))

    def __dir__() -> list[str]:
        return __all__


__version__ = VERSION
__all__ = [
    "Center", "Diagnosis", "Error", "Estimate", "Experiment", "Filter", "Node", "Note", "Result", "Scenario",
    "Simulation", "Tuned", "check", "experiment", "init", "run", "simulate", "tune",
]  # fmt: skip
