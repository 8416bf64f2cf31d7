import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias, Union

from . import _native, _toml

StrPath: TypeAlias = str | os.PathLike[str]
ScenarioLike: TypeAlias = Union["Scenario", StrPath, Mapping[str, Any]]


class Scenario:
    """A scenario that has been read and checked. It never changes.

    It is made from the path of a file, a built-in name, TOML text of several lines, or a dict with the file's tables.
    Paths in the last two start from the current folder.
    """

    __module__ = "millman"
    _parsed: _native.Scenario

    def __init__(self, source: "ScenarioLike | _native.Scenario") -> None:
        if isinstance(source, Scenario):
            parsed = source._parsed
        elif isinstance(source, _native.Scenario):
            parsed = source
        elif isinstance(source, Mapping):
            parsed = _native.Scenario("the scenario", _toml.document(source), "")
        elif isinstance(source, str) and "\n" in source:
            parsed = _native.Scenario("the scenario", source, "")
        elif isinstance(source, str | os.PathLike):
            parsed = _native.Scenario.load(source)
        else:
            raise TypeError(f"a scenario must be a path, a built-in name or a dict, not {source!r:.60}")
        self._parsed = parsed

    @property
    def text(self) -> str:
        """Its TOML."""
        return self._parsed.__getnewargs__()[1]

    @property
    def states(self) -> list[str]:
        return self._parsed.states

    @property
    def sensors(self) -> list[str]:
        """The names of its sensors, and then of its inputs."""
        return [name for name, _ in self._parsed.sensors]

    def edited(self, settings: Mapping[str, Any]) -> "Scenario":
        """A copy with other values, as from `--set`: `{"sensor.radar.noise": 4}`. None removes a key."""
        if not isinstance(settings, Mapping):
            raise TypeError(f"`settings` must be a dict from keys to values, not {settings!r:.60}")
        changes = [(key, None if item is None else _toml.value(item, key)) for key, item in settings.items()]
        return Scenario(self._parsed.edited(changes)) if changes else self

    def save(self, path: StrPath) -> Path:
        """Writes it as a file, with its paths as they must be from there."""
        Path(path).write_text(self._moved(Path(path).parent).text, encoding="utf-8")
        return Path(path)

    def _moved(self, folder: StrPath) -> "Scenario":
        start = os.path.realpath(folder)
        paths = {key: os.path.relpath(os.path.realpath(path), start) for key, path in self._parsed.files()}
        return Scenario(_native.Scenario("the scenario", self.edited(paths).text, folder))

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<Scenario of {', '.join(self.states)}, read by {', '.join(self.sensors)}>"

    def _repr_markdown_(self) -> str:
        return f"```toml\n{self.text}```"
