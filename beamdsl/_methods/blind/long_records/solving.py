"""What `blind`, `separate` and the tracker do differently on a long record."""

import contextlib
import copy
import dataclasses
import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.envelope import own_dispersion
from beamdsl._methods.blind.gate import Gate, Runs, packets, runs
from beamdsl._methods.blind.long_records.excerpt import excerpt, excerpt_length, glimpse
from beamdsl._methods.blind.long_records.record import Record
from beamdsl._methods.blind.long_records.refit import (
    has_gaps,
    is_uneven,
    measured,
    refitted,
    whole_gate,
)
from beamdsl._methods.blind.taps import rebuilt_in_place
from beamdsl._methods.blind.whitening import whiten, whiten_with
from beamdsl._model.lowering import lower, lower_specs
from beamdsl._model.model import Model
from beamdsl._model.scaling import normalised
from beamdsl._model.solution import Solution
from beamdsl._program.program import Program
from beamdsl._samples import as_samples, check_power, checked_matrix, sample_matrix

# A search on fewer samples takes a tenth of a second, and is not worth compiling the passes for.
_LONG = 100_000
_LEAST_EXCERPTS = 2  # A shorter record would gain too little from having an excerpt.


def is_worth_an_excerpt(rows: int, count: int) -> bool:
    return count >= _LEAST_EXCERPTS * excerpt_length(rows)


def prepared(
    model: Model, x: Any, array: SensorArray | None
) -> tuple[Program, "LongRecord | None"]:
    """The program to search, from unchecked samples; and the record, if that is only an excerpt."""
    matrix = x if type(x) is np.ndarray and x.ndim == 2 else sample_matrix(x)
    count = matrix.shape[1]
    if count < _LONG or not is_worth_an_excerpt(len(matrix) * int(model.taps or 1), count):
        return lower(model, as_samples(x, array), array), None
    record = LongRecord(model, checked_matrix(matrix, array), array)
    return record.program, record


class LongRecord:
    """Samples of which `program` holds an excerpt. Making one checks their values."""

    def __init__(
        self, model: Model, x: NDArray[Any], array: SensorArray | None, *, brief: bool = False
    ) -> None:
        """A `brief` excerpt is enough to follow a source, but not to search for one."""
        taps = int(model.taps or 1)
        program = _lowered(model, x, array)
        self.samples = record = Record(x, taps, lead=taps - 1)
        check_power(record.covariance.trace().real / record.rows, x)
        self.count = record.count
        self.program = program._replace(samples=(glimpse if brief else excerpt)(record))

    def with_full_excerpt(self) -> "LongRecord":
        full = copy.copy(self)
        full.program = self.program._replace(samples=excerpt(self.samples))
        return full

    def is_uneven(self, source: Candidate) -> bool:
        return is_uneven(self.samples.output_powers(source.weights))

    @property
    def stand_in(self) -> Complex:
        """Samples of the excerpt's shape, with the whole record's covariance."""
        rows, count = self.program.samples.shape
        copies = count // rows
        samples = np.zeros((rows, count), complex)
        samples[:, : copies * rows] = np.tile(self.samples.root * math.sqrt(count / copies), copies)
        return samples

    def stretch(self, source: Candidate, active: Runs | None) -> tuple[Program, Candidate]:
        """Consecutive samples from where the source is on for longest, and the source in them."""
        start = 0 if active is None else active[np.diff(active).argmax(), 0]
        length = excerpt_length(self.samples.rows)
        first = min(start, self.count - length)
        samples = np.empty((self.samples.rows, length), complex)
        self.samples.read(first, samples)
        gate = np.zeros(length, bool)
        for start, stop in [(0, length)] if active is None else np.maximum(active - first, 0):
            gate[start:stop] = True
        output = source.weights.conj() @ samples
        part = source._replace(output=output, active=runs(gate), gate=None if gate.all() else gate)
        return self.program._replace(samples=samples), part

    def carried_over(self, source: Candidate) -> tuple[Candidate, Gate | None]:
        """A source of the excerpt, with weights for the whole record; and when it is on there."""
        gate = whole_gate(self.samples, source)
        if self.samples.taps > 1 and source.is_constant_modulus:
            # The seams between the excerpt's runs hide a carrier and a symbol clock.
            program, part = self.stretch(source, None if gate is None else runs(gate))
            if found := rebuilt_in_place(program, part, part.output):
                output = found.weights.conj() @ self.program.samples * (source.output != 0)
                return source._replace(weights=found.weights, output=output), gate
        # The excerpt holds more than their share of the bursts, and so gives deeper nulls on them.
        if gate is None and not (source.nulls_bursts or has_gaps(source)):
            if own_dispersion(source.dispersion, source.noise_share):  # The noise levels matter.
                white = whiten(self.stand_in, self.program.basis)
            else:
                white = whiten_with(self.samples.scaled_root, self.program.basis, None)
            weights = refitted(self.samples, white, source)
            source = source._replace(weights=weights, output=weights.conj() @ self.program.samples)
        return source, gate

    def completed(self, solution: Solution, source: Candidate, gate: Gate | None) -> Solution:
        """The excerpt's solution, with the whole record's scale, phase, dispersion and bursts."""
        began = time.perf_counter()
        record, program, weights = self.samples, self.program, solution.weights.ravel()
        has_glitches = source.gate is not None
        power, dispersion = measured(record, weights, gate, has_glitches)
        if gate is None and not has_glitches:
            weights = normalised(program._replace(samples=record.scaled_root), weights)[0]
        elif not (program.anchored or program.is_bounded()):
            weights = weights * math.sqrt(program.misfit.target / power)
        active = np.array([[0, record.count]])
        if gate is not None:
            active = packets(runs(gate), record.output(weights))
        return dataclasses.replace(
            solution,
            weights=weights.reshape(solution.weights.shape),
            dispersion=dispersion,
            active=np.where(active, active + record.lead, 0),
            convex_samples=solution.convex_samples or program.samples.shape[1],
            solve_seconds=solution.solve_seconds + time.perf_counter() - began,
        )


def _lowered(model: Model, x: NDArray[Any], array: SensorArray | None) -> Program:
    """The program, but for its samples. Only a spec that reads them makes a copy."""
    if not model.taps:
        return lower(model, x, array)
    with contextlib.suppress(InputError):
        head = x[:, : excerpt_length(len(x))]
        program, suits_any = lower_specs(
            model.objective, model.constraints, head, array, int(model.taps)
        )
        if suits_any:
            return program
    return lower(model, x.astype(complex, copy=False), array)
