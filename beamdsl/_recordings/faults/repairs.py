"""Mend the faults that can be mended after the capture."""

from typing import Any

import xarray as xr

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._recordings.faults.channels import numbered_samples
from beamdsl._recordings.faults.lags import aligned, channel_lags


def remove_dc(x: Any) -> Any:
    """The samples less each channel's mean. A DataArray keeps its labels."""
    samples, _ = numbered_samples(x)
    return _like(x, samples - samples.mean(axis=1, keepdims=True))


def align_channels(x: Any) -> Any:
    """The samples with each channel shifted into step, trimmed to the stretch that all share.

    Shifts are whole samples, up to half the record. A DataArray keeps its labels, and gains
    `attrs["lags"]`: how many samples late each channel was.
    """
    samples, _ = numbered_samples(x)
    lags = channel_lags(samples)
    shifted = aligned(samples, lags)
    if not shifted.size:
        raise InputError("The channels are so far out of step that none overlap. Read more.")
    return _like(x, shifted, first=-int(lags.min()), lags=lags.tolist())


def _like(x: Any, values: Complex, first: int = 0, **attrs: Any) -> Any:
    """`values`, labelled as the samples of `x` from `first` on."""
    if not isinstance(x, xr.DataArray):
        return values
    if x.dims == ("sample", "sensor"):
        x = x.transpose()
    return x[:, first : first + values.shape[1]].copy(data=values).assign_attrs(attrs)
