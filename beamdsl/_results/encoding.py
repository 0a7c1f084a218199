"""Complex numbers and text, to and from forms that every netCDF reader opens quickly."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from beamdsl._results.schema import MESSAGE_INDEX, MESSAGE_TEXT, STATUS_LETTER

_PACKED = {"zlib": True, "complevel": 1}
_PART = "complex_part"


def _distinct(texts: NDArray[Any]) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """The distinct texts, the empty one first, and each text's index among them."""
    codes, found = pd.factorize(np.concatenate([np.array([""], object), texts.ravel()]))
    index = np.maximum(codes[1:], 0).astype(np.int32).reshape(texts.shape)
    return index, np.array([str(text) for text in found], dtype=object)


def _pick(texts: NDArray[Any], index: NDArray[Any]) -> NDArray[Any]:
    return texts[index.ravel()].reshape(index.shape)


def encode(results: xr.Dataset) -> xr.Dataset:
    stored = {}
    for name, array in results.data_vars.items():
        dims, values, attrs = array.dims, array.values, array.attrs
        is_text = values.dtype.kind in "OU"
        if values.dtype.kind == "c":
            for part, numbers in (("real", values.real), ("imag", values.imag)):
                stored[f"{name}_{part}"] = xr.Variable(dims, numbers, {**attrs, _PART: part})
        elif name == "status" and is_text:
            index, texts = _distinct(values)
            letters = _pick(np.array([text.encode() for text in texts]), index)
            options = {**_PACKED, "char_dim_name": STATUS_LETTER}
            stored["status"] = xr.Variable(dims, letters, {**attrs, "_Encoding": "utf-8"}, options)
        elif name == "message" and is_text:
            index, texts = _distinct(values)
            stored[MESSAGE_INDEX] = xr.Variable(dims, index, attrs, _PACKED if dims else {})
            stored[MESSAGE_TEXT] = xr.Variable(
                MESSAGE_TEXT, texts, {"long_name": f"the texts that {MESSAGE_INDEX} counts along"}
            )
        else:
            stored[str(name)] = xr.Variable(dims, values, attrs)
    coordinates = {
        name: xr.Variable(each.dims, each.values, each.attrs)
        for name, each in results.coords.items()
    }
    return xr.Dataset(stored, coordinates, dict(results.attrs))


def _complex_pair(stored: xr.Dataset, stem: str) -> xr.Variable | None:
    real, imag = (stored.variables.get(f"{stem}_{part}") for part in ("real", "imag"))
    if real is None or imag is None or real.dims != imag.dims or stem in stored.variables:
        return None
    if stored.attrs["beamdsl_format"] == "sweep" and _PART not in real.attrs:
        return None  # Two metrics that happen to be named so.
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real.values, imag.values
    return xr.Variable(real.dims, values, {k: v for k, v in real.attrs.items() if k != _PART})


def decode(stored: xr.Dataset) -> xr.Dataset:
    variables: dict[str, xr.Variable] = {}
    merged = {MESSAGE_TEXT}
    for name, array in stored.data_vars.items():
        name, dims, attrs = str(name), array.dims, array.attrs
        stem = name.removesuffix("_real")
        if stem != name and (pair := _complex_pair(stored, stem)) is not None:
            variables[stem] = pair
            merged.add(f"{stem}_imag")
        elif name == "status" and array.dtype.kind in "OUT":
            index, texts = _distinct(array.values.astype(object))
            variables[name] = text_variable(dims, _pick(texts, index), attrs)
        elif name == MESSAGE_INDEX:
            texts = stored[MESSAGE_TEXT].values.astype(object)
            variables["message"] = text_variable(dims, _pick(texts, array.values), attrs)
        else:
            variables[name] = array.variable
    return xr.Dataset(
        {name: each for name, each in variables.items() if name not in merged},
        {name: each.variable for name, each in stored.coords.items() if name not in merged},
        stored.attrs,
    ).drop_encoding()


def text_variable(dims: Any, texts: NDArray[Any], attrs: Any) -> xr.Variable:
    # Without the fast path, xarray would search the texts for dates.
    return xr.Variable(dims, texts, attrs, fastpath=texts.ndim > 0)
