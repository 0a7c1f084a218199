"""Read the chosen part of a recording into a labelled array."""

import os
import reprlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from beamdsl._checks import MAX_SENSORS, real_number, whole_number
from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats.detection import format_name, format_of, open_stream
from beamdsl._recordings.request import (
    Request,
    axis_number,
    channel_numbers,
    iq_layout,
    option,
    variable_names,
)
from beamdsl._recordings.stream import Stream, side_by_side
from beamdsl._runtime.files import PathLike
from beamdsl._runtime.memory import memory_bytes

# More than this (2 GiB as complex128) is read only when `count` asks for it.
_MOST_VALUES_UNASKED = 1 << 27


def load_recording(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    variable: str | Sequence[str] | None = None,
    format: str | None = None,
    channels: int | str | Iterable[int] | None = None,
    start: int = 0,
    count: int | None = None,
    sensor_axis: int | str | None = None,
    interleaved: int | None = None,
    iq: str | None = None,
    sample_rate: float | None = None,
    frequency: float | None = None,
) -> xr.DataArray:
    """Read a recording as complex samples with the dimensions (`sensor`, `sample`).

    Reads NumPy, MATLAB, HDF5, netCDF, SigMF, WAV, KrakenSDR, raw I/Q and text files. Several
    files are channels, in the order given. Values are as stored, not rescaled, except that
    unsigned I/Q in raw, SigMF, WAV and KrakenSDR files is centred on zero.

    Args:
        variable: Which array holds the samples, if the file has several. A list of names gives
            channels.
        format: What the file is, if its name and contents do not say: "cf32", "ci16", "ci8" or
            "cu8" for raw I/Q, or "npy", "npz", "mat", "hdf5", "netcdf", "sigmf", "wav",
            "kraken" or "text".
        channels: Which channels to read, counted from 0: `[0, 2, 3]` or `"0,2-3"`.
        start: The first sample to read, counted from 0.
        count: How many samples to read; by default, all the rest.
        sensor_axis: Whether a matrix's "rows" (0) or "columns" (1) are the sensors. By default
            its labels decide, or else the shorter axis is taken.
        interleaved: How many channels a raw file interleaves; by default one.
        iq: Where unlabelled real numbers keep I and Q: in "pairs" of channels, in two "halves"
            (every I, then every Q), alternating in "time", or "none" for real samples.
        sample_rate: In Hz, in place of what the file says.
        frequency: The centre frequency in Hz, in place of what the file says.

    Returns:
        An array whose coordinates are the file's channel and sample numbers. Its `attrs` have
        `source`, `format`, `layout` (how the file was understood) and, where known, `variable`,
        `sample_rate` and `frequency`.
    """
    paths = _paths(path_or_paths)
    request = Request(
        variables=() if variable is None else variable_names(variable),
        format=None if format is None else format_name(format),
        channels=None if channels is None else channel_numbers(channels),
        start=whole_number("start", start, at_least=0),
        count=None if count is None else whole_number("count", count),
        sensor_axis=None if sensor_axis is None else axis_number(sensor_axis),
        interleaved=None if interleaved is None else whole_number("interleaved", interleaved),
        iq=None if iq is None else iq_layout(iq),
    )
    given = {
        name: real_number(name, value, above=0)
        for name, value in (("sample_rate", sample_rate), ("frequency", frequency))
        if value is not None
    }
    source = ", ".join(map(str, paths))
    name = source if len(paths) == 1 else "The recording"
    with request.open_files:
        kinds = [format_of(path, request.format) for path in paths]
        stream = _open(paths, kinds, request)
        chosen = _chosen_channels(stream, request, name)
        stop = _stop(stream, request, name, len(chosen))
        rising = sorted(chosen)
        values = stream.read(rising, request.start, stop)
    if chosen != rising:
        values = values[np.searchsorted(rising, chosen)]
    if not np.iscomplexobj(values) and request.iq != "none":
        warn(
            f"{name} is real-valued, but complex I/Q samples are expected. If I and Q are stored "
            f"side by side, say how with {option('iq')}: pairs, halves or time."
        )
    is_single = np.result_type(values.dtype, np.complex64) == np.complex64
    attrs = {
        "source": source,
        "format": ", ".join(dict.fromkeys(kinds)),
        "layout": stream.layout,
        "variable": stream.variable,
        "sample_rate": stream.sample_rate,
        "frequency": stream.frequency,
    } | given
    recording = xr.DataArray(
        np.require(values, np.complex64 if is_single else np.complex128, ["C", "W"]),
        dims=("sensor", "sample"),
        coords={"sensor": chosen, "sample": np.arange(request.start, stop)},
        attrs={key: value for key, value in attrs.items() if value},
    )
    recording.encoding["files"] = (*paths, *stream.other_files)
    return recording


def _paths(path_or_paths: Any) -> list[Path]:
    is_several = isinstance(path_or_paths, Iterable) and not isinstance(path_or_paths, str)
    given = list(path_or_paths) if is_several else [path_or_paths]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(f"Give a file's path or a list of them, not {reprlib.repr(given)}.")
    return [_existing(Path(os.path.expanduser(path))) for path in given]


def _existing(path: Path) -> Path:
    if os.path.isfile(path):
        return path
    if os.path.isfile(f"{path}.sigmf-meta"):  # SigMF tools name a recording by its stem.
        return Path(f"{path}.sigmf-meta")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name the files in it, in channel order.")
    if os.path.exists(path):
        raise InputError(f"{path} is a pipe or a device. Save the samples to a file first.")
    raise InputError(f"There is no file {path}.")


def _open(paths: list[Path], kinds: list[str], request: Request) -> Stream:
    if set(kinds) == {"kraken"}:  # Each frame has every channel, so these follow in time.
        return open_stream(paths, "kraken", request)
    # A pattern such as capture.* names both files of one SigMF recording.
    parts = [
        (path, kind)
        for path, kind in zip(paths, kinds, strict=True)
        if path.suffix != ".sigmf-data" or path.with_suffix(".sigmf-meta") not in paths
    ]
    streams = [open_stream([path], kind, request) for path, kind in parts]
    return side_by_side(streams, [str(path) for path, _ in parts])


def _chosen_channels(stream: Stream, request: Request, name: str) -> list[int]:
    if stream.length == 0:
        raise InputError(f"{stream.cut_short or f'{name} has no samples.'} Record it again.")
    if request.channels is None:
        if stream.channels > MAX_SENSORS:
            raise InputError(
                f"{name} would have {stream.channels:,} sensors, and the most is {MAX_SENSORS:,}. "
                f"Check {option('sensor_axis')}, or choose some with {option('channels')}."
            )
        return list(range(stream.channels))
    if max(request.channels) >= stream.channels:
        has = f"channels 0 to {stream.channels - 1}" if stream.channels > 1 else "only channel 0"
        hint = f" For a raw file of several channels, give {option('interleaved')}."
        raise InputError(
            f"There is no channel {max(request.channels)}. {name} has {has}."
            + (hint if stream.channels == 1 else "")
        )
    return list(request.channels)


def _stop(stream: Stream, request: Request, name: str, channels: int) -> int:
    """One past the last sample to read."""
    rest = stream.length - request.start
    if stream.cut_short:
        if request.count is None or request.count > rest:
            whole = f" To use the part that is whole, give {option('count', rest)}."
            raise InputError(stream.cut_short + (whole if rest > 0 else ""))
        warn(stream.cut_short)
    if rest <= 0:
        raise InputError(f"{name} has {stream.length:,} samples, so start must be below that.")
    count = min(request.count or rest, rest)
    half_the_memory = memory_bytes() / 32  # In complex values.
    if count * channels > (half_the_memory if request.count else _MOST_VALUES_UNASKED):
        raise InputError(
            f"{name} has {count:,} samples on each of {channels} channels, too many to read at "
            f"once. Choose a part, such as {option('count', 100_000)}."
        )
    if request.count and request.count > rest:
        warn(f"{name} ends after {rest:,} of the {request.count:,} samples asked for.")
    return request.start + count
