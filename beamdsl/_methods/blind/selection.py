"""Choose among the sources, as the constraints direct."""

import itertools
from collections.abc import Iterator

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._methods.blind.convex import excess, wanted_signature
from beamdsl._methods.blind.direction import (
    angle_between,
    best_match,
    fitted_signatures,
    likeness,
    locate,
)
from beamdsl._methods.blind.source import Source
from beamdsl._methods.blind.taps import strongest_paths
from beamdsl._program.covariance import count_signals, spectrum
from beamdsl._program.problem import Problem

# Cosines between a signature and the target: a twentieth of a beamwidth off, and the 3 dB point.
_ON_THE_LOOK_DIRECTION = 0.995
_IN_THE_MAIN_LOBE = 0.7
_ABOVE_SIDELOBES = 0.5  # A circle's highest sidelobe is 0.4, and a line's is 0.22.
_MARGIN = 0.1  # In squared cosines, for nulls that are not exact.


def selected(program: Problem, array: SensorArray | None, outputs: Iterator[Source]) -> Source:
    """The source that the constraints point to; with none to be found, the best output."""
    first = next(outputs)
    if not first.is_wanted:
        return first
    later = itertools.takewhile(lambda source: source.is_wanted, outputs)
    if array is not None and program.look is not None:
        return _nearest(program, array, array.steering(*program.look), first, later)
    if (target := wanted_signature(program)) is not None:
        if program.taps:  # What it asks of the tap that it asks most of.
            target = max(target.reshape(-1, program.taps).T, key=np.linalg.norm)
        return _nearest(program, None, target, first, later)
    if not program.is_bounded() or excess(program, first.weights) == 1:
        return first
    return min([first, *later], key=lambda source: excess(program, source.weights))


def _has_no_rival(samples: Complex, target: Complex, source: Source, own: float) -> bool:
    """Whether no other source can be nearer the target, which spares the search for them.

    The source's weights null the others. So the part of the target that those weights hear, and the
    part outside the signal subspace, are parts that no other signature has. `own` is the cosine
    between the target and the source's signature.
    """
    heard = likeness(source.weights, target)
    own = max(own, heard)  # A strong interferer leaks into the signature, but not into the weights.
    if own < _ABOVE_SIDELOBES:
        return False
    if own**2 + heard**2 > 1 + _MARGIN:
        return True
    powers, axes = spectrum(samples)
    signals = count_signals(powers, samples.shape[1])
    within = likeness(axes[:, :signals] @ (axes[:, :signals].conj().T @ target), target)
    has_floor = signals < len(samples) - 1 and source.noise_share < 0.5
    return has_floor and own**2 + heard**2 > within**2 + _MARGIN


def _nearest(
    program: Problem,
    array: SensorArray | None,
    target: Complex,
    first: Source,
    later: Iterator[Source],
) -> Source:
    """The source whose signature, or with an array whose direction, is nearest the target's."""

    def paths(sources: list[Source]) -> tuple[Complex, Complex]:
        return strongest_paths(program, np.array([source.gated() for source in sources]))

    samples, outputs = paths([first])
    own = likeness(samples @ outputs[0].conj(), target)
    if own > _ON_THE_LOOK_DIRECTION or (
        not program.taps and _has_no_rival(samples, target, first, own)
    ):
        return first
    sources = [first, *later]
    samples, outputs = paths(sources)
    if array is None or len(sources) == 1:
        return sources[int(np.argmax([likeness(samples @ y.conj(), target) for y in outputs]))]
    directions = locate(*fitted_signatures(samples, outputs), array)
    # Within the main lobe compare responses, which grating lobes cannot confuse. Beyond it they
    # rise and fall with the sidelobes, so compare angles.
    alike = [likeness(array.steering(*direction), target) for direction in directions]
    if max(alike) > _IN_THE_MAIN_LOBE:
        return sources[int(np.argmax(alike))]
    look = best_match(array, target)
    return sources[int(np.argmin([angle_between(look, direction) for direction in directions]))]
