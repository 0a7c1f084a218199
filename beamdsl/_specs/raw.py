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
    """A term written in PICOS, for what `Weights` cannot say.

    Parameters
    ----------
    build : callable
        From the (P, P) Hermitian PICOS expression W, which stands for wwᴴ, to a convex
        scalar expression. In PICOS the matrix product is ``*``.
    label : str, optional
        What it prints as.

    Examples
    --------
    >>> print(bd.ConstantModulus() + bd.PicosTerm(lambda W: abs(W), "‖W‖"))
    (1/N) Σₙ (xₙᴴWxₙ − 1)² + ‖W‖
    """

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.extensions.append(Extension(repr(draft.spec), self.build, weight))


class PicosConstraint(_Raw, Constraint):
    """A constraint written in PICOS, for what `Weights` cannot say.

    It binds W, and the weights are then checked against it, at W = wwᴴ.

    Parameters
    ----------
    build : callable
        From the (P, P) Hermitian PICOS expression W to a convex PICOS constraint, or a list
        of them. In PICOS the matrix product is ``*``.
    label : str, optional
        What it prints as.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(8), bd.QPSK(20), [bd.Gaussian(-45)])
    >>> x = scene.simulate(200, seed=0)
    >>> cap = bd.PicosConstraint(lambda W: W[0, 0].real <= 0.0025)
    >>> print(abs(bd.trace_norm().subject_to(cap).solve(x).weights[0]).round(2))
    0.05
    """

    def _lower(self, draft: Draft) -> None:
        draft.extensions.append(Extension(repr(draft.spec), self.build))
