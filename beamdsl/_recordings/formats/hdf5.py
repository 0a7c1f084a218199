"""HDF5 files, and MATLAB v7.3 files, which are HDF5 with the axes reversed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import h5py
import numpy as np

from beamdsl._errors import InputError
from beamdsl._recordings.formats import digital_rf
from beamdsl._recordings.formats.binary import Key
from beamdsl._recordings.formats.contents import samples_among
from beamdsl._recordings.formats.hdf5_checks import check_hdf5
from beamdsl._recordings.formats.variable import Variable, holds_numbers
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
# A damaged shape claims chunks that were never written, and HDF5 makes each one up, slowly. A
# read this large is refused if it is many times what the file stores; a smaller one is harmless.
_MANY_CHUNKS, _MANY_VALUES, _TIMES_STORED = 1 << 12, 1 << 22, 8
# Consecutive blocks share chunks, which should be decompressed only once.
_CHUNK_CACHE_BYTES = 1 << 26


@contextmanager
def _opened(path: Path) -> Iterator[SimpleNamespace]:
    """The file, and its datasets kept open, because each has a cache of its own."""
    with h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES) as file:
        yield SimpleNamespace(file=file, dataset=cache(file.__getitem__))


def open_hdf5(path: Path, request: Request) -> Stream:
    from_matlab = request.open(path).read(6) == b"MATLAB"
    check_hdf5(path)
    file = request.open_files.get(path, _opened).file
    variables: list[Variable] = []
    attributes = _scalar_attributes(file)

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            attributes.update(_scalar_attributes(item))
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            if not holds_numbers(item.dtype) or _text(item, "CLASS") == "DIMENSION_SCALE":
                return
            stored = Variable(name, item.shape, lambda key: _take(path, name, key, request))
            if not from_matlab and "MATLAB_class" not in item.attrs:
                own = _scalar_attributes(item)
                variables.append(replace(stored, dimensions=_labels(item), attributes=own))
            elif _is_matlab_matrix(name, item):
                variables.append(replace(stored, name=name.replace("/", ".")).transposed())

    file.visititems(visit)
    by_name = {variable.name: variable for variable in variables}
    is_digital_rf = {digital_rf.DATA, digital_rf.INDEX} <= set(by_name)
    if is_digital_rf and request.variable in ((), (digital_rf.DATA,)) and request.sensor_axis != 0:
        as_laid_out = replace(request, variable=(digital_rf.DATA,), sensor_axis=1)
        stream = samples_among(variables, path, as_laid_out, attributes)
        return replace(stream, runs=digital_rf.read_index(by_name[digital_rf.INDEX], stream, path))
    return samples_among(variables, path, request, attributes)


def _take(path: Path, name: str, key: Key, request: Request) -> Values:
    dataset = request.open_files.get(path, _opened).dataset(name)
    if dataset.chunks:
        wanted = math.prod(k.stop - k.start if isinstance(k, slice) else len(k) for k in key)
        chunk = math.prod(dataset.chunks)
        if wanted > min(_MANY_VALUES, _MANY_CHUNKS * chunk):
            written = dataset.id.get_num_chunks() * chunk
            if wanted > _TIMES_STORED * written:
                raise InputError(
                    f"{path} is damaged, or was not written to its end: {name!r} claims the shape "
                    f"{dataset.shape}, but stores {written:,} values at most. Copy it again, or "
                    f"read the part that was written with {option('count')}."
                )
    return dataset[key]


def _scalar_attributes(item: Any) -> dict[str, Any]:
    stored = {name: item.attrs.get_id(name) for name in item.attrs}
    return {
        name: item.attrs[name]
        for name, attribute in stored.items()
        if attribute.shape in ((), (1,), (1, 1)) and attribute.dtype.kind in "iuf"
    }


def _as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _text(item: Any, attribute: str, default: str = "") -> str:
    return _as_text(item.attrs.get(attribute, default))


def _labels(dataset: Any) -> tuple[str, ...]:
    """The dimensions' names. HDF5's own call for them crashes if their number is damaged."""
    labels = tuple(map(_as_text, np.ravel(dataset.attrs.get("DIMENSION_LABELS", ()))))
    return labels if len(labels) == dataset.ndim else ()


def _is_matlab_matrix(name: str, dataset: Any) -> bool:
    """Text, logicals, empty arrays and the insides of objects are stored as integers too."""
    return (
        _text(dataset, "MATLAB_class", "double").startswith(_MATLAB_NUMBERS)
        and not name.startswith("#")
        and "MATLAB_empty" not in dataset.attrs
        and "MATLAB_sparse" not in dataset.parent.attrs
    )
