"""HDF5 files, and MATLAB v7.3 files, which are HDF5 with the axes reversed."""

from pathlib import Path
from typing import Any

import h5py

from beamdsl._recordings.formats.hdf5_checks import check_hdf5
from beamdsl._recordings.formats.variables import Variable, holds_numbers, samples_among
from beamdsl._recordings.request import Request
from beamdsl._recordings.stream import Stream

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def open_hdf5(path: Path, request: Request) -> Stream:
    source = request.open(path)
    from_matlab = source.read(6) == b"MATLAB"
    check_hdf5(path)
    file = request.open_files.enter_context(h5py.File(path, "r"))
    variables: list[Variable] = []
    attributes = _scalar_attributes(file)

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            attributes.update(_scalar_attributes(item))
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            if not holds_numbers(item.dtype) or item.is_scale:
                return
            if not from_matlab and "MATLAB_class" not in item.attrs:
                labels = tuple(dimension.label for dimension in item.dims)
                own = _scalar_attributes(item)
                variables.append(Variable(name, item.shape, item.__getitem__, labels, own))
            elif _is_matlab_matrix(name, item):
                stored = Variable(name.replace("/", "."), item.shape, item.__getitem__)
                variables.append(stored.transposed())

    file.visititems(visit)
    return samples_among(variables, path, request, attributes)


def _scalar_attributes(item: Any) -> dict[str, Any]:
    stored = {name: item.attrs.get_id(name) for name in item.attrs}
    return {
        name: item.attrs[name]
        for name, attribute in stored.items()
        if attribute.shape in ((), (1,), (1, 1)) and attribute.dtype.kind in "iuf"
    }


def _is_matlab_matrix(name: str, dataset: Any) -> bool:
    """Text, logicals, empty arrays and the insides of objects are stored as integers too."""
    kind = dataset.attrs.get("MATLAB_class", "double")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    return (
        kind.startswith(_MATLAB_NUMBERS)
        and not name.startswith("#")
        and "MATLAB_empty" not in dataset.attrs
        and "MATLAB_sparse" not in dataset.parent.attrs
    )
