"""What beamdsl solve prints."""

from typing import Any

import numpy as np

from beamdsl._cli.recording import described, in_hertz, two_columns
from beamdsl._results.solution_file import SolvedRecording, bursts_of

_MOST_ROWS = 16
_FAULT_NAMES = {"dc_offset": "DC offset", "out_of_step": "out of step"}


def as_text(solved: SolvedRecording, files: dict[str, str]) -> str:
    facts = solved.description()
    faults = ", ".join(_FAULT_NAMES.get(fault.kind, fault.kind) for fault in solved.faults)
    recording, layout, samples = described(solved.x, facts["count"])
    lines = [
        recording,
        layout,
        ("band", _band(solved)),
        samples,
        ("repairs", _repairs(solved)),
        ("faults", f"{faults} (see the warnings)" if faults else "none found"),
        ("array", facts["array"]),
        ("model", facts["model"]),
    ]
    blocks = [two_columns(lines)]
    for number, solution in enumerate(solved.solutions):
        title = [f"Source {number}"] if solved.has_source_axis else []
        tables = two_columns([*_bursts(solution, solved), *_weights(solution, solved)])
        blocks.append("\n".join([*title, str(solution), tables]))
    saved = two_columns([("saved", f"{path} ({what})") for what, path in files.items()])
    return "\n\n".join(
        [*blocks, saved or "To keep the weights, add -o weights.nc or -o weights.mat."]
    )


def _band(solved: SolvedRecording) -> str | None:
    if solved.band is None:
        return None
    in_units = in_hertz if "sample_rate" in solved.x.attrs else "{:g} cycles a sample".format
    offset, width = map(in_units, solved.band)
    return f"{width} wide, at {offset} from the centre; 1 sample in {solved.x.decimation:,} is kept"


def _repairs(solved: SolvedRecording) -> str:
    done = ["DC removed"] if solved.repairs.get("dc_removed") else []
    if "lags" in solved.repairs:
        moved = ", ".join(
            f"channel {channel} was {abs(lag):,} sample{'s' * (abs(lag) > 1)} "
            + ("late" if lag > 0 else "early")
            for channel, lag in zip(solved.x["sensor"].values, solved.repairs["lags"], strict=True)
            if lag
        )
        done.append(f"aligned ({moved})" if moved else "the channels were already in step")
    return "; ".join(done)


def _table(name: str, title: str, heading: str, rows: list[str]) -> list[tuple[str, str | None]]:
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS:] = [f"and {len(rows) - _MOST_ROWS:,} more"]
    return [(name, title), *(("", row) for row in (heading, *rows))]


def _bursts(solution: Any, solved: SolvedRecording) -> list[tuple[str, str | None]]:
    bursts, x = bursts_of(solution), solved.x
    if bursts in ([], [[0, x.sizes["sample"]]]):
        return []
    rate, step = x.attrs.get("sample_rate"), x.attrs.get("decimation", 1)
    heading = f"{'start':>9} {'stop':>9}   {'in the recording':>25}"
    heading += "    time (ms)   length (ms)" if rate else ""
    rows = []
    for start, stop in bursts:
        since, until = (int(x["sample"][0]) + step * edge for edge in (start, stop))
        row = f"{start:>9,} {stop:>9,}   " + f"{since:,} to {until:,}".rjust(25)
        if rate:
            row += f"   {1e3 * since / step / rate:>10.3f}   {1e3 * (stop - start) / rate:>11.3f}"
        rows.append(row)
    return _table("bursts", f"{len(bursts):,}, in samples of the output", heading, rows)


def _weights(solution: Any, solved: SolvedRecording) -> list[tuple[str, str | None]]:
    channels, weights = solved.x["sensor"].values, solution.weights
    if weights.ndim == 1:
        rows = [
            f"{channel:>7}  {abs(weight):>10.4g}  {np.angle(weight, deg=True):>+7.1f}°"
            for channel, weight in zip(channels, weights, strict=True)
        ]
        return _table("weights", "w, for the output y = wᴴx", "channel   magnitude     phase", rows)
    rows = []
    for channel, taps in zip(channels, weights, strict=True):
        top = int(np.abs(taps).argmax())
        rows.append(
            f"{channel:>7}  {np.linalg.norm(taps):>10.4g}  {top:>12}  {abs(taps[top]):>10.4g}  "
            f"{np.angle(taps[top], deg=True):>+7.1f}°"
        )
    title = f"w, with {weights.shape[1]} tap(s), for the output y[n] = Σₗ w[:, l]ᴴ x[:, n − l]"
    return _table("weights", title, "channel        norm   largest tap   magnitude     phase", rows)
