"""The command's notes, as warnings."""

import sys
import warnings
from collections.abc import Iterable


class Note(UserWarning):
    """Something that the command would print after `note:`, such as a skipped row or an isolated sensor."""

    __module__ = "millman"


def warn(notes: Iterable[str]) -> None:
    """Each warning points at the caller's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(note, Note, stacklevel=level)
