"""Keyword arguments as the command's flags."""

import os
from datetime import timedelta
from typing import Any

from ._times import seconds


def flags(**options: Any) -> list[str]:
    """A list repeats its flag, and None and False leave theirs out."""
    line = []
    for name, given in options.items():
        for item in given if isinstance(given, list | tuple) else [given]:
            flag = "--" + name.replace("_", "-")
            if item is True:
                line.append(flag)
            elif isinstance(item, str | int | os.PathLike) and item is not False:
                line.append(f"{flag}={item}")
            elif item is not None and item is not False:
                is_span = isinstance(item, timedelta) or getattr(getattr(item, "dtype", None), "kind", "") != "i"
                line.append(f"{flag}={seconds(item, name) if is_span else item}")
    return line
