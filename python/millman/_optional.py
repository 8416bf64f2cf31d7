from importlib import import_module
from typing import Any


def optional(module: str) -> Any:
    """A library that only some functions need."""
    try:
        return import_module(module)
    except ImportError as error:
        name = module.split(".")[0]
        raise ImportError(f"this needs {name}: `pip install {name}`") from error
