"""The files that beamdsl solve writes. None replaces an input, or an old file on failure."""

import os
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from beamdsl._cli.pictures import is_ours, new_figure, save_picture
from beamdsl._errors import InputError
from beamdsl._results.signal_file import SIGMF_PAIR, write_signal
from beamdsl._results.solution_file import SolvedRecording, write_solution
from beamdsl._runtime.files import check_writable, real_path

_FLAGS = {"weights": "-o", "signal": "--signal", "plot": "--plot"}
_SUFFIXES = {
    "weights": (".nc", ".mat"),
    "signal": (".npy", ".sigmf", *SIGMF_PAIR),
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
    return check_outputs(files, [*arguments.recordings, arguments.model, arguments.array])


def check_outputs(files: dict[str, Path], inputs: Iterable[Any]) -> dict[str, Path]:
    refuse_overwriting(files, inputs)
    for what, path in files.items():
        if path.suffix.lower() not in _SUFFIXES[what]:
            *most, last = _SUFFIXES[what]
            raise InputError(f"{_FLAGS[what]} {path}: end it in {', '.join(most)} or {last}.")
        for part in _parts(path):
            check_writable(part)
    return files


def _parts(path: Path) -> list[Path]:
    is_pair = path.suffix.lower() in SIGMF_PAIR
    return [path.with_suffix(suffix) for suffix in SIGMF_PAIR] if is_pair else [path]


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


def write_plot(solved: SolvedRecording, path: Path) -> None:
    """For each source, the constellations and any pattern, above the envelope."""
    from beamdsl import plot

    widths = [4, 4] if solved.array is None else [4, 4, 6]
    heights = [4, 2.2] * len(solved.solutions)
    figure = new_figure(figsize=(sum(widths), sum(heights)))
    grid = figure.add_gridspec(
        len(heights), len(widths), width_ratios=widths, height_ratios=heights
    )
    for number, solution in enumerate(solved.solutions):
        axes = [figure.add_subplot(grid[2 * number, column]) for column in range(len(widths))]
        plot.constellation(solved.x, solution, axes[:2])
        axes[0].set_title("before: one channel", fontsize="medium")
        if solved.has_source_axis:
            axes[1].set_title(f"after: source {number}", fontsize="medium")
        if solved.array is not None:
            plot.pattern(solution, axes[2])
        plot.envelope(solved.x, solution, figure.add_subplot(grid[2 * number + 1, :]))
    save_picture(figure, path)


WRITERS = {"weights": write_solution, "signal": write_signal, "plot": write_plot}
