"""Headerless I/Q files, as GNU Radio, USRP and RTL-SDR tools write them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats.binary import Region, SampleType, interleaved
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values

_PROBE_BYTES = 1 << 14


def open_raw(path: Path, request: Request, type_name: str) -> Stream:
    kind = SampleType.named(type_name)
    assert kind is not None
    whole = Region.whole(path, request.open(path))
    stream = interleaved(whole, kind, request.interleaved or 1)

    def read(channels: list[int], start: int, stop: int) -> Values:
        step = stream.channels * kind.size
        probe = whole.read(start * step, min((stop - start) * step, _PROBE_BYTES))
        _check_type(probe, kind, f"{path} does not look like {type_name}")
        return stream.read(channels, start, stop)

    return replace(stream, read=read)


def _share_of_wild_floats(data: bytes, dtype: np.dtype) -> float:
    """How many of the non-zero numbers are of a size that no receiver gives."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.frombuffer(data, dtype, len(data) // dtype.itemsize))
        sizes = sizes[sizes != 0]
        return float(np.mean(~((sizes > 1e-24) & (sizes < 1e15)))) if sizes.size else np.nan


def _check_type(data: bytes, kind: SampleType, doubt: str) -> None:
    """Nothing in a raw file names its type, but the wrong type gives telltale numbers."""
    advice = f"Give the sample type with {option('format')}: cf32, ci16, ci8 or cu8."
    if kind.component.kind == "f":
        if _share_of_wild_floats(data, kind.component) > 0.1:
            raise InputError(f"{doubt}: many values are NaN, huge or vanishingly small. {advice}")
    elif len(data) >= 1024:
        if _share_of_wild_floats(data, np.dtype("<f4")) == 0 and len(set(data)) > 16:
            warn(f"{doubt}: its bytes read well as 32-bit floats. {advice}")
        elif kind.component.itemsize == 1:
            values = kind.decode(np.frombuffer(data, kind.component).reshape(-1, kind.parts))
            if np.mean(np.abs([values.real, values.imag]) > 96) > 0.75:
                warn(f"{doubt}: most values are near full scale, as when signs are lost. {advice}")
            elif kind.is_complex and _are_halves_of_words(values):
                warn(f"{doubt}: its I and Q look like the two bytes of 16-bit values. {advice}")


def _are_halves_of_words(values: Values) -> bool:
    """A low byte takes every value about equally often, and a high byte does not."""
    low, high = (np.histogram(part, 8, (-128, 128))[0] for part in (values.real, values.imag))
    return bool(low.max() < 2 * low.min() and high.max() > 4 * high.min())
