"""The escape hatch: PICOS expressions in W, as specs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from beamdsl._errors import InputError
from beamdsl._program.program import Extension
from beamdsl._specs.base import Constraint, Objective
from beamdsl._specs.draft import Draft
from beamdsl._value import Value


@dataclass(frozen=True, eq=False, repr=False)
class _Raw(Value):
    build: Callable[[Any], Any]
    label: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise InputError(f"{type(self).__name__} needs a function of W, such as lambda W: ...")
        if not isinstance(self.label, str | None):
            raise InputError(f"label must be text, not {self.label!r}.")

    def __str__(self) -> str:
        return self.label or repr(self)


class PicosTerm(_Raw, Objective):
    """`build(W)` gives a convex PICOS expression in the (P, P) matrix W. It prints as `label`."""

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.extensions.append(Extension(repr(draft.spec), self.build, weight))


class PicosConstraint(_Raw, Constraint):
    """`build(W)` gives a convex PICOS constraint on W, or a list. It prints as `label`."""

    def _lower(self, draft: Draft) -> None:
        draft.extensions.append(Extension(repr(draft.spec), self.build))
