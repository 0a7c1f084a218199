"""beamdsl sweep: run the sweep that a Python file defines."""

import argparse
import dataclasses
import os
import reprlib
import sys
from pathlib import Path

from beamdsl._cli.pictures import is_ours
from beamdsl._cli.plot import save_overview
from beamdsl._cli.show import print_summary
from beamdsl._cli.spec_file import load_spec
from beamdsl._errors import InputError, warn
from beamdsl._runtime.files import real_path
from beamdsl._sweep import Sweep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a Python file that defines `sweep`")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT.nc",
        help="the result file, resumed if it exists (default: the file's name with .nc, here)",
    )
    add_run_arguments(parser)


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one for each core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    parser.add_argument("--trials", type=int, metavar="N", help="in place of the file's count")
    parser.add_argument(
        "--overwrite", action="store_true", help="start afresh, replacing the result file"
    )
    parser.add_argument("--retry-failed", action="store_true", help="run failed trials again")
    parser.add_argument("--no-plot", action="store_true", help="do not draw OUT.png")
    parser.add_argument("--no-progress", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> int:
    return run_file(arguments.file, arguments.output, arguments)


def _last_change(file: Path) -> int | None:
    return file.stat().st_mtime_ns if os.path.exists(file) else None


def run_file(file: Path, output: Path | None, options: argparse.Namespace) -> int:
    sweep = load_spec(file, "sweep")
    if not isinstance(sweep, Sweep):
        raise InputError(f"In {file}, `sweep` must be a Sweep, not {reprlib.repr(sweep)}.")
    output = output or Path(file.stem + ".nc")
    if real_path(output) == real_path(file) or output.suffix.lower() == ".png":
        raise InputError(f"The results cannot go to {output}. Give a name such as results.nc.")
    if options.trials is not None:
        sweep = dataclasses.replace(sweep, trials=options.trials)
    all_cores = options.workers is None and options.scheduler is None
    before = _last_change(output)
    try:
        results = sweep.run(
            output,
            workers=-1 if all_cores else options.workers,
            scheduler=options.scheduler,
            overwrite=options.overwrite,
            retry_failed=options.retry_failed,
            progress=not options.no_progress,
        )
    except KeyboardInterrupt:
        if _last_change(output) not in (None, before):
            again = "again, without --overwrite," if options.overwrite else "again"
            print(f"The work so far is in {output}. Run this {again} to go on.", file=sys.stderr)
        raise
    print_summary(results)
    print(f"\nResults: {output}")
    if options.no_plot:
        return 0
    picture = output.with_suffix(".png")
    try:
        if not is_ours(picture):
            raise InputError(f"{picture} is there already, and beamdsl did not draw it.")
        save_overview(results, picture)
    except (InputError, OSError) as error:  # The sweep itself has succeeded.
        warn(f"There is no picture: {error} Use `beamdsl plot {output} -o PICTURE`.")
    else:
        print(f"Picture: {picture}")
    return 0
