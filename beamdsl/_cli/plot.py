"""beamdsl plot: draw a result file."""

import argparse
from pathlib import Path
from typing import Any

import xarray as xr

from beamdsl._cli.show import add_results_arguments
from beamdsl._errors import InputError
from beamdsl._runtime.files import real_path, replacing
from beamdsl._sweep import load_results

_SIGNATURE = {"Software": "beamdsl"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_results_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="PICTURE",
        help="a .png, .pdf or .svg file (default: OUT.png)",
    )
    parser.add_argument(
        "--along", metavar="AXIS", help="the horizontal axis (default: the longest)"
    )


def is_ours(picture: Path) -> bool:
    """Whether `picture` may be replaced unasked: it is not there, or it was drawn here."""
    if not picture.is_file():
        return not picture.exists()
    with picture.open("rb") as content:
        return b"Software\0beamdsl" in content.read(1024)


def _new_figure() -> Any:
    from matplotlib.figure import Figure

    return Figure(layout="constrained")  # Without pyplot, no display is needed.


def _save(figure: Any, picture: Path) -> None:
    kind = picture.suffix.lower().removeprefix(".")
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"Cannot tell what kind of picture {picture} is. End it in .png or .pdf.")
    with replacing(picture) as temporary:
        figure.savefig(temporary, dpi=150, **({"metadata": _SIGNATURE} if kind == "png" else {}))


def save_overview(results: xr.Dataset, picture: Path, **options: Any) -> None:
    from beamdsl import plot

    plot.overview(results, figure := _new_figure(), **options)
    _save(figure, picture)


def run(arguments: argparse.Namespace) -> int:
    from beamdsl import plot

    results = load_results(arguments.results)
    picture = arguments.output or arguments.results.with_suffix(".png")
    if real_path(picture) == real_path(arguments.results):
        raise InputError(f"{picture} holds the results. Name the picture with -o.")
    if arguments.output is None and not is_ours(picture):
        raise InputError(f"{picture} is there already, and beamdsl did not draw it. Use -o.")
    variable, options = arguments.variable, {"along": arguments.along, "average": arguments.average}
    if results.attrs["beamdsl_format"] == "solution":
        if "pattern" not in results:
            raise InputError(f"{arguments.results} has no pattern: it was solved with no array.")
        variable = "pattern"
    if variable is None:
        save_overview(results, picture, **options)
    else:
        ax = _new_figure().add_subplot()
        if variable == "pattern":
            plot.pattern(results, ax, average=arguments.average)
        elif variable == "eigenvalue_ratio":
            plot.eigenvalue_ratio(results, ax)
        else:
            plot.metric(results, variable, ax, **options)
        _save(ax.figure, picture)
    print(f"Picture: {picture}")
    return 0
