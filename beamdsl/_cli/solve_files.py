"""The files that beamdsl solve writes. None replaces an input, or an old file on failure."""

import io
import os
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from beamdsl import __version__
from beamdsl._cli.pictures import is_ours
from beamdsl._cli.solve_result import FORMAT_VERSION, Result, as_dataset
from beamdsl._errors import InputError
from beamdsl._results import netcdf
from beamdsl._runtime.files import check_writable, real_path, replacing

_SIGMF_PAIR = (".sigmf-meta", ".sigmf-data")
_FLAGS = {"weights": "-o", "signal": "--signal", "plot": "--plot"}
_SUFFIXES = {
    "weights": (".nc", ".mat"),
    "signal": (".npy", ".sigmf", *_SIGMF_PAIR),
    "plot": (".png", ".pdf", ".svg", ".jpg", ".eps"),
}


def wanted_files(arguments: Namespace) -> dict[str, Path]:
    """The files that the flags ask for, each known to be writable."""
    picture = arguments.plot
    if picture is True:
        namesake = arguments.output or Path(Path(arguments.recordings[0]).name)
        picture = namesake.parent / f"{namesake.stem}.png"
        if not is_ours(picture):
            raise InputError(f"{picture} is there already. Name the picture: --plot FILE.png.")
    named = {"weights": arguments.output, "signal": arguments.signal, "plot": picture}
    files = {what: path for what, path in named.items() if path is not None}
    refuse_overwriting(files, [*arguments.recordings, arguments.model, arguments.array])
    for what, path in files.items():
        if path.suffix.lower() not in _SUFFIXES[what]:
            *most, last = _SUFFIXES[what]
            raise InputError(f"{_FLAGS[what]} {path}: end it in {', '.join(most)} or {last}.")
        for part in _parts(path):
            check_writable(part)
    return files


def _parts(path: Path) -> list[Path]:
    is_pair = path.suffix.lower() in _SIGMF_PAIR
    return [path.with_suffix(suffix) for suffix in _SIGMF_PAIR] if is_pair else [path]


def refuse_overwriting(files: dict[str, Path], inputs: Iterable[Any]) -> None:
    taken = {Path(path): f"the input {path}" for path in inputs if path is not None}
    for what, path in files.items():
        for part in _parts(path):
            for other, role in taken.items():
                if _is_same_file(real_path(part), real_path(other)):
                    raise InputError(
                        f"{_FLAGS[what]} {path} would overwrite {role}. Give another name."
                    )
            taken[part] = f"the file of {_FLAGS[what]}"


def _is_same_file(one: Path, other: Path) -> bool:
    return one == other or (os.path.exists(one) and os.path.exists(other) and one.samefile(other))


def write_weights(result: Result, path: Path) -> None:
    data = as_dataset(result)
    if path.suffix.lower() == ".nc":
        netcdf.write(data, path)
        return
    import scipy.io

    # In MATLAB each source is a column, so that y = weights' * X.
    variables = {name: each.values.T for name, each in data.variables.items() if name != "source"}
    for name, values in variables.items():
        if values.dtype.kind == "U" and values.ndim:
            variables[name] = values.astype(object)  # A cell array; a char matrix is padded.
    with replacing(path) as temporary, temporary.open("wb") as file:
        scipy.io.savemat(file, variables | data.attrs, oned_as="column")


def write_signal(result: Result, path: Path) -> None:
    signal = result.signal()
    if path.suffix.lower() == ".npy":
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.save(file, signal)
        return
    samples = signal.T.astype("<c8").tobytes()
    recording = _sigmf_recording(result, samples)
    if path.suffix.lower() == ".sigmf":
        # An archive's contents are named after it, so it is built under its final name.
        with replacing(path) as temporary, TemporaryDirectory(dir=temporary.parent) as folder:
            archive = Path(folder, path.stem + ".sigmf")
            recording.archive(str(archive))
            archive.replace(temporary)
        return
    meta_path, data_path = _parts(path)
    with replacing(meta_path) as meta, replacing(data_path) as data:
        meta.write_text(recording.dumps() + "\n", encoding="utf-8")
        data.write_bytes(samples)


def _sigmf_recording(result: Result, samples: bytes) -> Any:
    from sigmf import SigMFFile

    facts = result.description()
    fields = {
        "core:datatype": "cf32_le",
        "core:num_channels": len(result.solutions),
        "core:sample_rate": facts["sample_rate"],
        "core:description": f"The output of {facts['model']} on {facts['source']}",
        "core:recorder": f"beamdsl {__version__}",
        "core:extensions": [{"name": "beamdsl", "version": "1.0.0", "optional": True}],
        "beamdsl:format_version": FORMAT_VERSION,
    }
    capture = {"core:frequency": facts["frequency"], "core:global_index": facts["start"]}
    recording = SigMFFile(global_info={key: value for key, value in fields.items() if value})
    recording.set_data_file(data_buffer=io.BytesIO(samples))
    recording.add_capture(0, {key: value for key, value in capture.items() if value})
    return recording


def write_plot(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    from beamdsl import plot

    rows, columns = len(result.solutions), 2 if result.array is None else 3
    widths = [4, 4, 6][:columns]
    figure = Figure(figsize=(sum(widths), 4 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, width_ratios=widths)
    for number, (solution, axes) in enumerate(zip(result.solutions, grid, strict=True)):
        plot.constellation(result.x, solution, axes[:2])
        axes[0].set_title("before: one channel", fontsize="medium")
        if result.has_source_axis:
            axes[1].set_title(f"after: source {number}", fontsize="medium")
        if result.array is not None:
            plot.pattern(solution, axes[2])
    kind = path.suffix.lower().removeprefix(".")
    signature: Any = {"metadata": {"Software": "beamdsl"}} if kind == "png" else {}
    with replacing(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=150, **signature)


WRITERS = {"weights": write_weights, "signal": write_signal, "plot": write_plot}
