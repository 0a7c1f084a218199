"""All that beamdsl solve found out, as text, as JSON and as a Dataset."""

import dataclasses
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from beamdsl import __version__
from beamdsl._arrays import SensorArray
from beamdsl._recordings.faults import Fault
from beamdsl._results.beams import constraint_marks

FORMAT_VERSION = 1
_DIAGNOSTICS = (
    *("status", "solver", "objective", "gap", "eigenvalue_ratio", "dispersion", "iterations"),
    *("compile_seconds", "solve_seconds", "power", "azimuth", "elevation"),
)
_MOST_WEIGHTS_SHOWN = 16
_PATTERN_STEP = 0.25


@dataclass(frozen=True)
class Result:
    x: xr.DataArray
    array: SensorArray | None
    model: Any
    solutions: Sequence[Any]
    has_source_axis: bool
    repairs: dict[str, Any]
    faults: Sequence[Fault]
    warnings: Sequence[str]

    def signal(self) -> np.ndarray:
        """y = wᴴx, with a row for each source if all were asked for."""
        outputs = np.array([np.conj(each.weights) @ self.x.values for each in self.solutions])
        return outputs if self.has_source_axis else outputs[0]

    def description(self) -> dict[str, Any]:
        """The stamp, and where the answer came from."""
        known = ("source", "format", "layout", "variable", "sample_rate", "frequency")
        facts = {
            "beamdsl_format": "solution",
            "beamdsl_format_version": FORMAT_VERSION,
            "beamdsl_version": __version__,
            **{key: self.x.attrs.get(key) for key in known},
            "start": int(self.x["sample"][0]),
            "count": self.x.sizes["sample"],
            "model": repr(self.model),
            "array": None if self.array is None else " ".join(repr(self.array).split()),
            "repairs": self.repairs,
            "faults": [dataclasses.asdict(f) | {"message": str(f)} for f in self.faults],
            "warnings": list(self.warnings),
        }
        return {key: _encodable(value) for key, value in facts.items()}


def _encodable(value: Any) -> Any:
    """A file's name need not be valid Unicode."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _diagnostics(solution: Any) -> dict[str, Any]:
    found = {name: getattr(solution, name, None) for name in _DIAGNOSTICS}
    return {name: np.asarray(value).item() for name, value in found.items() if value is not None}


def _vectors(solution: Any) -> dict[str, np.ndarray]:
    found = {name: getattr(solution, name, None) for name in ("weights", "signature")}
    return {name: np.asarray(value, complex) for name, value in found.items() if value is not None}


def as_json(result: Result, files: dict[str, str]) -> str:
    solutions = []
    for solution in result.solutions:
        entry = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in _diagnostics(solution).items()
        }
        for name, vector in _vectors(solution).items():
            entry |= {f"{name}_real": vector.real.tolist(), f"{name}_imag": vector.imag.tolist()}
        solutions.append(entry)
    channels = result.x["sensor"].values.tolist()
    report = result.description() | {"channels": channels, "solutions": solutions, "files": files}
    return json.dumps(report, indent=2, allow_nan=False)


def as_dataset(result: Result) -> xr.Dataset:
    each = [_one_solution(solution, result.array) for solution in result.solutions]
    data = each[0]
    if result.has_source_axis:
        data = xr.concat(each, "source").assign_coords(source=range(len(each)))
    marks = np.array(constraint_marks(result.solutions[0]))
    for name, column in zip(("from", "to", "db"), marks.T, strict=False):
        data[f"constraint_{name}"] = "constraint_index", column
    attrs = {
        key: json.dumps(value) if isinstance(value, list | dict) else value
        for key, value in result.description().items()
        if value is not None
    }
    return data.assign_coords(sensor=result.x["sensor"].values).assign_attrs(attrs)


def _one_solution(solution: Any, array: SensorArray | None) -> xr.Dataset:
    diagnostics = _diagnostics(solution)
    if "azimuth" in diagnostics:  # That name is the pattern's axis.
        diagnostics["direction"] = diagnostics.pop("azimuth")
    vectors = {name: ("sensor", vector) for name, vector in _vectors(solution).items()}
    data = xr.Dataset(vectors | diagnostics)
    if array is None or not hasattr(solution, "pattern"):
        return data
    lo, hi = array._field_of_view
    azimuths = np.linspace(lo, hi, round((hi - lo) / _PATTERN_STEP) + 1)
    data["pattern"] = "azimuth", solution.pattern(azimuths, array=array), {"units": "dB"}
    return data.assign_coords(azimuth=("azimuth", azimuths, {"units": "degrees"}))


def _in_hertz(value: float) -> str:
    power = min(max(int(math.log10(value) // 3), 0), 3)
    return f"{value / 1000**power:.7g} {('', 'k', 'M', 'G')[power]}Hz"


def as_text(result: Result, files: dict[str, str]) -> str:
    facts = result.description()
    size = f"{result.x.sizes['sensor']} sensors × {facts['count']:,} samples"
    size += f" from sample {facts['start']:,}" if facts["start"] else ""
    size += f", sampled at {_in_hertz(facts['sample_rate'])}" if facts["sample_rate"] else ""
    size += f", tuned to {_in_hertz(facts['frequency'])}" if facts["frequency"] else ""
    kind = facts["format"] + (f", variable {facts['variable']!r}" if facts["variable"] else "")
    faults = ", ".join(fault.kind.replace("_", " ").replace("dc", "DC") for fault in result.faults)
    layout = (facts["layout"] or "").replace("shorter axis", "shorter axis; see --sensor-axis")
    lines = [
        ("recording", f"{facts['source']} ({kind})"),
        ("layout", layout),
        ("samples", size),
        ("repairs", _repairs_in_words(result)),
        ("faults", f"{faults} (see the warnings)" if faults else "none found"),
        ("array", facts["array"]),
        ("model", facts["model"]),
    ]
    blocks = [_table(lines)]
    for number, solution in enumerate(result.solutions):
        title = f"Source {number}\n" if result.has_source_axis else ""
        blocks.append(f"{title}{solution}\n{_weights(solution, result)}")
    saved = _table([("saved", f"{path} ({what})") for what, path in files.items()])
    return "\n\n".join(
        [*blocks, saved or "To keep the weights, add -o weights.nc or -o weights.mat."]
    )


def _table(lines: Sequence[tuple[str, str | None]]) -> str:
    return "\n".join(f"{name:<12}{text}" for name, text in lines if text)


def _repairs_in_words(result: Result) -> str:
    done = ["DC removed"] if result.repairs.get("dc_removed") else []
    if "lags" in result.repairs:
        lags = zip(result.x["sensor"].values, result.repairs["lags"], strict=True)
        moved = ", ".join(f"channel {channel} was {lag:+} late" for channel, lag in lags if lag)
        done.append(f"aligned ({moved})" if moved else "the channels were already in step")
    return "; ".join(done)


def _weights(solution: Any, result: Result) -> str:
    rows = [
        f"{channel:>7}  {abs(weight):>10.4g}  {np.angle(weight, deg=True):>+7.1f}°"
        for channel, weight in zip(result.x["sensor"].values, solution.weights, strict=True)
    ]
    if len(rows) > _MOST_WEIGHTS_SHOWN:
        rows[_MOST_WEIGHTS_SHOWN:] = [f"and {len(rows) - _MOST_WEIGHTS_SHOWN} more"]
    heading = [("weights", "w, for the output y = wᴴx"), ("", "channel   magnitude     phase")]
    return _table([*heading, *(("", row) for row in rows)])
