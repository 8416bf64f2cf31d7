"""Python's values as TOML."""

import json
import os
import re
from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any

from ._times import instant


def document(scenario: Mapping[str, Any]) -> str:
    """One key to a line, so that an error can point at it."""
    bare, tables = [], []
    for name, item in scenario.items():
        if isinstance(item, Mapping):
            tables += ["", f"[{key(name)}]", *pairs(item, f"{name}.")]
        elif isinstance(item, list | tuple) and item and all(isinstance(own, Mapping) for own in item):
            tables += [line for own in item for line in ["", f"[[{key(name)}]]", *pairs(own, f"{name}.")]]
        else:
            bare += pairs({name: item}, "")
    return "\n".join(bare + tables).lstrip() + "\n"


def pairs(table: Mapping[str, Any], prefix: str) -> list[str]:
    return [f"{key(name)} = {value(item, f'{prefix}{name}')}" for name, item in table.items() if item is not None]


def key(name: object) -> str:
    return str(name) if re.fullmatch(r"[A-Za-z0-9_-]+", str(name)) else json.dumps(str(name), ensure_ascii=False)


def value(item: Any, path: str) -> str:
    """`path` names it in an error."""
    if isinstance(item, datetime) or getattr(getattr(item, "dtype", None), "kind", "") == "M":
        return f'"{Decimal(instant(item)[0]).scaleb(-9):f}"'
    item = item.tolist() if hasattr(item, "tolist") else os.fspath(item) if isinstance(item, os.PathLike) else item
    if isinstance(item, bool | str):
        return json.dumps(item, ensure_ascii=False)
    if isinstance(item, int | float):
        return repr(item)
    if isinstance(item, Mapping):
        return "{ " + ", ".join(pairs(item, f"{path}.")) + " }"
    if isinstance(item, list | tuple):
        return "[" + ", ".join(value(own, path) for own in item) + "]"
    raise TypeError(f"`{path}` must be a number, a text, a list or a dict, not {item!r:.60}")
