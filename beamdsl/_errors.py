"""The errors and the warning that beamdsl raises on purpose."""

import sys
import warnings
from pathlib import Path
from types import FrameType

from beamdsl._runtime.console import printable

_PACKAGE_FOLDER = str(Path(__file__).parent / "_")[:-1]


@printable
class BeamError(Exception):
    """The base of every error that beamdsl raises on purpose."""


class InputError(BeamError, ValueError):
    """An argument, a file or the samples cannot be used; the message says what to change."""


class NeedsArray(InputError):
    """A spec names a direction, and no array was given. The arguments are it and the sensors."""

    @property
    def event(self) -> str:
        return f"{self.args[0]!r} names a direction, so it needs the array."

    def __str__(self) -> str:
        return f"{self.event} Pass one, as in solve(x, ULA({self.args[1]}))."


class InfeasibleError(BeamError):
    """No weights meet the constraints; the message names those that conflict."""


class SolverError(BeamError):
    """A solver is missing, has no licence, does not apply, or failed."""


class Unsolvable(SolverError):
    """The cause is in the program, and so no other solver would do better."""


@printable
class BeamWarning(UserWarning):
    """There is an answer, but it may not be the one that was wanted."""


class NoConstantModulus(BeamWarning):
    """The output does not have a constant modulus."""


def warn(message: str | BeamWarning, category: type[BeamWarning] = BeamWarning) -> None:
    """Issue a `BeamWarning` that points at the first caller outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
