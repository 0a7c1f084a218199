"""Read the chosen part of a recording into a labelled array."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from beamdsl._errors import InputError, warn
from beamdsl._recordings import selection
from beamdsl._recordings.formats.detection import format_name
from beamdsl._recordings.formats.telltales import describe_leading_nans
from beamdsl._recordings.paths import existing_files, given_paths
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream
from beamdsl._runtime.files import PathLike
from beamdsl._runtime.memory import memory_bytes

# More than this (2 GiB as complex128) is read only when `count` asks for it.
_MOST_VALUES_UNASKED = 1 << 27
_BYTES_FOR_A_VALUE = 32  # A complex128, and one copy of it while reading.


def load_recording(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    variable: str | Sequence[str] | None = None,
    format: str | None = None,
    channels: int | str | Iterable[int] | None = None,
    start: int = 0,
    count: int | None = None,
    sensor_axis: int | str | Sequence[int] | None = None,
    interleaved: int | None = None,
    iq: str | None = None,
    sample_rate: float | None = None,
    frequency: float | None = None,
) -> xr.DataArray:
    """Read a multi-channel recording as complex samples.

    It reads NumPy, MATLAB, HDF5 (with Digital RF), netCDF, SigMF, WAV, KrakenSDR, raw I/Q and
    text files, and only the part that is chosen. Values are not rescaled, so integer formats give
    converter counts. Unsigned I/Q is centred on zero, and SigMF's phase offsets are undone.

    Parameters
    ----------
    path_or_paths : path or list of paths
        Several files are channels, in the order given, unless that is the alphabetical order of
        numbered names (1, 10, 2). KrakenSDR and Digital RF files follow one another in time.
    variable : str or list of str, optional
        Which array holds the samples, if the file has several. Several names give channels.
    format : str, optional
        What the file is, if its name and contents do not say: ``"cf32"``, ``"cf64"``, ``"ci16"``,
        ``"ci8"`` or ``"cu8"`` for raw I/Q, or ``"npy"``, ``"npz"``, ``"mat"``, ``"hdf5"``,
        ``"netcdf"``, ``"sigmf"``, ``"wav"``, ``"kraken"`` or ``"text"``.
    channels : int, list of int or str, optional
        Which channels to read, counted from 0, as ``[0, 2, 3]`` or ``"0,2-3"``. The default is all.
    start : int, default 0
        The first sample to read, counted from 0.
    count : int, optional
        How many samples to read. The default is all the rest.
    sensor_axis : str, int or tuple of int, optional
        Whether a matrix's ``"rows"`` (0) or ``"columns"`` (1) are the sensors. For a panel, give
        its two axes: with ``(0, 1)``, an array of rows × columns × samples is read row by row, as
        `URA` counts. By default labels decide, or else the longest axis is time.
    interleaved : int, optional
        How many channels a raw file interleaves. The default is one.
    iq : str, optional
        Where unlabelled real numbers keep I and Q: in ``"pairs"`` of channels, in two ``"halves"``
        (every I, then every Q), or alternating in ``"time"``. Give ``"none"`` for real samples.
    sample_rate : float, optional
        In Hz, in place of what the file says.
    frequency : float, optional
        The centre frequency in Hz, in place of what the file says.

    Returns
    -------
    xarray.DataArray, shape (P, N)
        The samples along ``sensor`` and ``sample``, whose coordinates are the file's own channel
        and sample numbers. They are complex64 where that loses nothing, and otherwise complex128.
        The ``attrs`` have ``source``, ``format``, ``layout`` (how the file was understood) and,
        where known, ``variable``, ``sample_rate`` and ``frequency``.

    Raises
    ------
    InputError
        If a file is missing, damaged or ambiguous, or an option does not fit it.

    Warns
    -----
    BeamWarning
        If the layout is a guess, or the file says that the receiver lost samples, was retuned or
        was out of step.

    See Also
    --------
    diagnose : Find the faults that show in the samples themselves.

    Examples
    --------
    >>> samples = bd.Scene(bd.ULA(4), bd.QPSK(20)).simulate(1000, seed=0)
    >>> np.savez("capture.npz", x=samples.T, fs=2.4e6)
    >>> x = bd.load_recording("capture.npz", start=100, channels="0,2-3")
    >>> x.shape, x.sample_rate, x.sensor.values.tolist()
    ((3, 900), 2400000.0, [0, 2, 3])
    >>> print(x.layout)
    stored as 1,000 × 4; the columns are the sensors (the shorter axis)
    """
    paths = existing_files(given_paths(path_or_paths))
    request = Request.checked(
        variable=variable,
        format=None if format is None else format_name(format),
        channels=channels,
        start=start,
        count=count,
        sensor_axis=sensor_axis,
        interleaved=interleaved,
        iq=iq,
        sample_rate=sample_rate,
        frequency=frequency,
    )
    source, name = selection.source_and_name(paths)
    with request.open_files:
        stream, formats = selection.open_recording(paths, request)
        chosen = selection.chosen_channels(stream, request, name)
        stop = request.start + _count(stream, request, name, len(chosen))
        values = selection.read_channels(stream, chosen, request.start, stop)
    selection.warn_if_real(values, request, name)
    if np.isnan(values[:, :2]).all(axis=1).any():
        warn(describe_leading_nans(name, [values], chosen, request.start))
    attrs = {
        "source": source,
        "format": formats,
        "layout": stream.layout,
        "variable": stream.variable,
        "sample_rate": request.sample_rate or stream.sample_rate,
        "frequency": request.frequency or stream.frequency,
    }
    recording = xr.DataArray(
        selection.as_complex(values, "C"),
        dims=("sensor", "sample"),
        coords={"sensor": chosen, "sample": np.arange(request.start, stop)},
        attrs={key: value for key, value in attrs.items() if value},
    )
    recording.encoding["files"] = (*paths, *stream.other_files)
    recording.encoding["absent_channels"] = tuple(sorted(stream.absent))
    return recording


def _count(stream: Stream, request: Request, name: str, channels: int) -> int:
    """How many samples to read, if they are whole and fit in memory."""
    if stream.cut_short:
        rest = stream.length - request.start
        if request.count is None or request.count > rest:
            whole = f" To use the part that is whole, give {option('count', rest)}."
            raise InputError(stream.cut_short + (whole if rest > 0 else ""))
        warn(stream.cut_short)
    count = selection.chosen_count(stream.length, request, name)
    most = memory_bytes() / _BYTES_FOR_A_VALUE if request.count else _MOST_VALUES_UNASKED
    if count * channels > most:
        raise InputError(
            f"{name} has {count:,} samples on each of {channels} channels, too many to read at "
            f"once. Choose a part, such as {option('count', 100_000)}."
        )
    selection.warn_if_fewer(count, request, name)
    return count
