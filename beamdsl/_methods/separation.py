"""`separate`: every constant-modulus source at once."""

import itertools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex, Real, whole_number
from beamdsl._errors import InputError, warn
from beamdsl._methods.blind.direction import Locator
from beamdsl._methods.blind.model import BlindModel, blind, constrained, warn_of_no_source, whitened
from beamdsl._methods.blind.sources import Extracted, each_source
from beamdsl._model.solution import Solution
from beamdsl._model.verdicts import warn_of_status
from beamdsl._program.program import Program, squared_norms
from beamdsl._samples import as_samples
from beamdsl._solvers.choice import Settings, checked_settings
from beamdsl._threads import one_blas_thread


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeparatedSource(Solution):
    """One source's solution, with its mean `power` at a sensor and its spatial `signature`.

    The signature is scaled like a steering vector: the source adds √power·signature·y to the
    samples. `azimuth` and `elevation` are in degrees, or `None` without an array.
    """

    power: float
    signature: Complex
    azimuth: float | None
    elevation: float | None

    def _facts(self) -> dict[str, Any]:
        where = {} if self.azimuth is None else {"azimuth": f"{self.azimuth:.1f}"}
        return {**where, "power": f"{self.power:.3g}", **super()._facts()}

    def _lines(self) -> list[tuple[str, str]]:
        lines = [("power", f"{self.power:.3g} at each sensor")]
        if self.azimuth is not None:
            raised = f", elevation {self.elevation:.1f}°" if self.elevation else ""
            lines.append(("direction", f"azimuth {self.azimuth:.1f}°{raised}"))
        return lines + super()._lines()


def _wanted(program: Program, count: int | None, settings: Settings) -> list[Extracted]:
    sources = each_source(program.samples, whitened(program), settings)
    if count is None:
        first = next(sources)
        if not first.is_constant_modulus:
            warn_of_no_source(first.output)
            return []
        return [first, *itertools.takewhile(lambda source: source.is_constant_modulus, sources)]
    found = list(itertools.islice(sources, count))
    if len(found) < count:
        raise InputError(
            f"sources={count}, but these samples have room for only {len(found)}. "
            "Ask for fewer, or pass None to have them counted."
        )
    if doubtful := sum(not source.is_constant_modulus for source in found):
        warn(
            f"{doubtful} of the {count} outputs have no constant modulus; see their dispersion. "
            "Pass sources=None to have the sources counted."
        )
    return found


def separate(
    x: ArrayLike,
    array: SensorArray | None = None,
    sources: int | None = None,
    *,
    model: BlindModel | None = None,
    solver: str = "auto",
    tolerance: float = 1e-6,
) -> tuple[SeparatedSource, ...]:
    """Every constant-modulus source in `x` (sensors, samples), strongest first.

    `sources` says how many there are; `None` counts them. `model` may be `blind()` with nulls or
    a subspace, which every source's weights then meet.
    """
    model = blind() if model is None else model
    if not isinstance(model, BlindModel):
        raise InputError(f"separate works with blind() and its constraints, not with {model!r}.")
    settings = checked_settings(solver, tolerance, None)
    with one_blas_thread:
        began = time.perf_counter()
        program = model._lower(as_samples(x, array), array)
        lowered = time.perf_counter()
        samples = program.samples
        if program.anchored:
            raise InputError(
                "A look direction or a gain picks one source, but separate finds them all. "
                "Leave it out, or use the model's own solve."
            )
        if sources is not None:
            sources = whole_number("sources", sources, at_most=len(samples))
        found = _wanted(program, sources, settings)
        solutions = [
            model._solution(
                program, array, source.answer, constrained(program, source.weights, settings),
                began, lowered,
            )
            for source in found
        ]  # fmt: skip
        return _described(solutions, samples, array, settings) if solutions else ()


def _without_leakage(column: Complex, error_powers: Real, axes: Complex) -> tuple[Complex, float]:
    """A fitted signature and its power, by expectation-maximisation.

    The fit holds a 1/N share of every other signal's power, which can dwarf a weak source.
    """
    along = axes.conj().T @ column
    power = float(np.mean(np.abs(along) ** 2))
    for _ in range(30):
        trust = power / (power + error_powers)
        power = float(np.mean(np.abs(trust * along) ** 2 + trust * error_powers))
    return axes @ (trust * along), power


def _described(
    solutions: list[Solution], samples: Complex, array: SensorArray | None, settings: Settings
) -> tuple[SeparatedSource, ...]:
    outputs = np.array([solution.weights for solution in solutions]).conj() @ samples
    outputs /= np.sqrt(squared_norms(outputs.T) / outputs.shape[1])[:, None]
    # Fitted together, so that a strong source does not leak into a weak one's signature.
    mixing = np.linalg.lstsq(outputs.conj() @ outputs.T, outputs.conj() @ samples.T)[0]
    residual = samples @ samples.conj().T - mixing.T @ (outputs @ outputs.conj().T) @ mixing.conj()
    error_powers, error_axes = np.linalg.eigh(residual / samples.shape[1] ** 2)
    locator = None if array is None else Locator(samples, array)
    described = []
    for solution, output, column in zip(solutions, outputs, mixing, strict=True):
        warn_of_status(solution, settings.tolerance)
        column, power = _without_leakage(column, np.abs(error_powers), error_axes)
        azimuth, elevation = (None, None) if locator is None else locator.locate(output)
        fields = {name: getattr(solution, name) for name in Solution.__dataclass_fields__}
        described.append(
            SeparatedSource(
                **fields,
                power=power,
                signature=column * np.sqrt(column.size) / np.linalg.norm(column),
                azimuth=azimuth,
                elevation=elevation,
            )
        )
    return tuple(sorted(described, key=lambda source: -source.power))
