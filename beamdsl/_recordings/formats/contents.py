"""Find the samples among the named arrays of a file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beamdsl._errors import InputError
from beamdsl._recordings.formats import names
from beamdsl._recordings.formats.orientation import oriented
from beamdsl._recordings.formats.variable import Variable, complex_variable
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, side_by_side


def samples_among(
    variables: Sequence[Variable],
    path: Path,
    request: Request,
    attributes: Mapping[str, Any] | None = None,
) -> Stream:
    """The variables that were asked for, or else the file's one matrix."""
    merged = _with_parts_merged(variables)
    if request.variable:
        by_name = {variable.name: variable for variable in (*variables, *merged)}
        asked = [name.lstrip("/") for name in request.variable]
        asked = [
            part for name in asked for part in ([name] if name in by_name else name.split(","))
        ]
        for name in asked:
            if name not in by_name:
                raise InputError(
                    f"{path} has no array of numbers named {name!r}. It holds {_listing(merged)}."
                )
        chosen = [by_name[name] for name in asked]
    else:
        chosen = [_only_candidate(merged, path)]
    streams = [oriented(variable, path, request) for variable in chosen]
    scalars = {v.name: v.first_value() for v in variables if not v.long_axes}
    scalars = {**(attributes or {}), **scalars, **chosen[0].attributes}
    stream = side_by_side(streams, [variable.name for variable in chosen])
    return replace(stream, **names.rate_and_frequency(scalars))


def _with_parts_merged(variables: Sequence[Variable]) -> list[Variable]:
    """The variables, with each pair such as x_real and x_imag as one complex x."""
    merged = dict(enumerate(variables))
    for first, second in names.iq_pairs([variable.name for variable in variables]):
        real, imag = variables[first], variables[second]
        if real.shape == imag.shape and 0 not in real.shape and real.long_axes:
            if any(np.iscomplexobj(part.first_value()) for part in (real, imag)):
                continue
            stem = real.name.rpartition("_")[0]
            if not stem or not imag.name.startswith(stem) or any(v.name == stem for v in variables):
                stem = f"{real.name}+{imag.name}"
            merged[first] = complex_variable(stem, real, imag)
            del merged[second]
    return list(merged.values())


def _listing(variables: Sequence[Variable], most: int = 8) -> str:
    shown = [f"{v.name!r} ({v.size_in_words})" for v in variables[:most]]
    more = f" and {len(variables) - most} more" if len(variables) > most else ""
    return ", ".join(shown) + more if shown else "no numbers"


def _only_candidate(variables: Sequence[Variable], path: Path) -> Variable:
    filled = [variable for variable in variables if math.prod(variable.shape) > 1]
    candidates = [variable for variable in filled if len(variable.long_axes) > 1] or filled
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{path} has no matrix of samples: it holds {_listing(variables)}.")
    raise InputError(
        f"{path} has several arrays that could be the samples: {_listing(candidates, 20)}. "
        f"Choose one with {option('variable')}, or several, with commas, as channels."
    )
