"""beamdsl show: print the summary of a result file."""

import argparse
import re
import sys
from collections import Counter
from pathlib import Path

import xarray as xr

from beamdsl._errors import InputError
from beamdsl._results import load_results, summarize
from beamdsl._results.schema import FAILED, PENDING
from beamdsl._results.summary import error_rates
from beamdsl._results.summary_text import as_csv
from beamdsl._results.text import label_text

_MOST_MESSAGES = 3
_FIGURE = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")


def add_results_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", type=Path, metavar="OUT.nc", help="a sweep's result file")
    parser.add_argument(
        "--variable",
        metavar="NAME",
        help="a metric or a time, say, in place of the SINR",
    )
    parser.add_argument(
        "--average",
        choices=("db", "power"),
        default="db",
        help="average values in dB as they are (the default), or as powers",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_results_arguments(parser)
    parser.add_argument("--csv", action="store_true", help="print CSV, in UTF-8")


def print_summary(results: xr.Dataset, variable: str | None = None, average: str = "db") -> None:
    """Without a `variable`: the SINR or the dispersion, and then each error rate."""
    print(summarize(results, variable or "sinr_db", average=average))
    for name in error_rates(results) if variable is None else ():
        print(f"\n{summarize(results, name)}")
    if "message" not in results or "status" not in results:
        return
    statuses = Counter(results["status"].values.flat)
    if statuses.keys() - {"ok", "optimal", FAILED, PENDING}:
        listed = (f"{count:,} {label_text(status)}" for status, count in statuses.most_common())
        print(f"\nStatus: {', '.join(listed)}")
    messages, failed = results["message"].values, results["status"].values == FAILED
    for what, chosen in (("failed", failed), ("warned", ~failed & (messages != ""))):
        if chosen.any():
            print(f"\n{chosen.sum():,} {what}:")
            _print_commonest(Counter(messages[chosen]))


def _print_commonest(messages: Counter[str]) -> None:
    """Messages that differ only in their measured figures are counted together."""
    kinds: dict[str, Counter[str]] = {}
    for message, count in messages.items():
        kinds.setdefault(_FIGURE.sub("#", message), Counter())[message] = count
    ranked = sorted(kinds.values(), key=Counter.total, reverse=True)
    for kind in ranked[:_MOST_MESSAGES]:
        sign = "×" if len(kind) == 1 else "such as"
        print(f"  {kind.total():,} {sign} {label_text(next(iter(kind)))}")
    if rest := sum(kind.total() for kind in ranked[_MOST_MESSAGES:]):
        print(f"  and {rest:,} more, in the variable `message`")


def run(arguments: argparse.Namespace) -> int:
    results = load_results(arguments.results)
    variable = arguments.variable or "sinr_db"
    if results.attrs["beamdsl_format"] == "solution":
        if arguments.csv or arguments.variable:
            raise InputError(f"{arguments.results} holds one solution, with no trials to average.")
        with xr.set_options(display_max_rows=100):
            print(results)
    elif arguments.csv:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        sys.stdout.write(as_csv(summarize(results, variable, average=arguments.average)))
    else:
        print_summary(results, arguments.variable, arguments.average)
    return 0
