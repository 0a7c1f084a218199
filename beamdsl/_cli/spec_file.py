"""Run a user's Python spec file and take one object from it."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from beamdsl._errors import BeamError, InputError


def error_in(path: Path, error: Exception) -> InputError:
    """An error from the user's code as one line, with its place in their file."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    where = f"{path}, line {lines[-1]}" if lines else str(path)
    kind = "" if isinstance(error, BeamError) else f"{type(error).__name__}: "
    return InputError(f"{where}: {kind}{error}")


def load_spec(path: str | Path, name: str) -> Any:
    """The value of the variable `name` (such as `model` or `sweep`) that the file defines."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give a Python file that defines `{name}`.")
    if path.suffix != ".py":
        raise InputError(f"{path} is not a .py file. Give a Python file that defines `{name}`.")
    folder = str(path.resolve().parent)
    if folder not in sys.path:  # So that it can import a helper beside it, but shadow no library.
        sys.path.append(folder)
    try:
        variables = runpy.run_path(str(path), run_name="beamdsl_spec")
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}") from error
    except Exception as error:
        raise error_in(path, error) from error
    if name not in variables:
        raise InputError(f"{path} does not define `{name}`. Add a line `{name} = ...` to it.")
    return variables[name]
