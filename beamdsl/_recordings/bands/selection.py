"""`select_band`: cut one channel out of a wide capture."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from beamdsl._errors import InputError
from beamdsl._recordings.bands.filter import BandFilter
from beamdsl._recordings.capture import Capture
from beamdsl._samples import sensors_first

_FEWEST_OUTPUTS = 8  # Fewer would hold little but the filter's response to the record's ends.


def select_band(x: Any, offset: float, width: float) -> Any:
    """Tune to one band of a capture, filter out the rest, and lower the sample rate.

    Every sensor gets the same linear-phase filter, so the channels stay coherent, and weights
    that are found on the band also apply to the capture. The gain is 1 within ``width / 2`` of
    ``offset``, and at least 80 dB less beyond ``0.625 * width``. The samples are read a block at
    a time, so they may be a memory-mapped file.

    Parameters
    ----------
    x : array_like or xarray.DataArray, shape (P, N) or (N,)
        The capture.
    offset : float
        The middle of the band, from the capture's centre frequency. It is in Hz if ``x`` has
        ``attrs["sample_rate"]``, and otherwise in cycles a sample.
    width : float
        The whole width of the band, in the same unit.

    Returns
    -------
    numpy.ndarray or xarray.DataArray, shape (P, ceil(N / D)) or (ceil(N / D),)
        The band, centred on 0 Hz. Its sample m lines up with sample ``m * D`` of ``x``. The
        decimation D leaves a rate of at least ``1.25 * width``. A DataArray keeps its labels:
        the ``sample`` coordinate still counts the capture's samples, ``attrs["sample_rate"]``
        and ``attrs["frequency"]`` are the band's, and ``attrs["decimation"]`` is D.

    Raises
    ------
    InputError
        If the band lies outside the capture or is too narrow for its length, or if a sample is
        not finite.

    See Also
    --------
    survey : Find the bands that hold a signal.

    Examples
    --------
    >>> n = np.arange(10_000)
    >>> x = np.exp(2j * np.pi * 0.2 * n) + 100 * np.exp(2j * np.pi * 0.3 * n)
    >>> band = bd.select_band(x, offset=0.2, width=0.02)
    >>> band.shape
    (250,)
    >>> bool(np.allclose(band[50:-50], 1, atol=0.02))
    True
    """
    values, band = band_of_capture(Capture.of(x), offset, width)
    if getattr(x, "ndim", None) == 1:
        values = values[0]
    if not isinstance(x, xr.DataArray):
        return values
    kept = sensors_first(x)[..., :: band.decimation].copy(deep=False, data=values)
    kept.attrs = band_attrs(x.attrs, band)
    return kept


def band_of_capture(capture: Capture, offset: float, width: float) -> tuple[Any, BandFilter]:
    band = BandFilter(offset, width, capture.sample_rate)
    if band.decimation > 1 and capture.count < _FEWEST_OUTPUTS * band.decimation:
        raise InputError(
            f"A band of width {band.width:g} keeps one sample in {band.decimation:,}, and there "
            f"are only {capture.count:,}. Widen the band, or read more samples."
        )
    return np.hstack([*map(band.process, capture.blocks()), band.flush()]), band


def band_attrs(attrs: Mapping[Any, Any], band: BandFilter) -> dict[Any, Any]:
    """A capture's attributes, as they are for one band of it."""
    kept = {**attrs, "decimation": band.decimation * attrs.get("decimation", 1)}
    if band.sample_rate:
        kept["sample_rate"] = band.sample_rate
        if attrs.get("frequency") is not None:
            kept["frequency"] = float(attrs["frequency"]) + band.offset
    elif band.offset:  # Without a sample rate, the band's own frequency is not known.
        kept.pop("frequency", None)
    return kept
