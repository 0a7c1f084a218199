"""The statistical model of a beam's output: its density, when it is on, and the test against noise.

`docs/blind.md` has the formulas. Numba is loaded on first use.
"""

from beamdsl._statistics.density import Density, Score, density_of, density_table, scored
from beamdsl._statistics.gates import Gate, Runs, gate_from, joined, packets, runs
from beamdsl._statistics.pulses import (
    Clock,
    Stretch,
    carrier_at,
    clock_of,
    scored_as_pulses,
    stretch_of,
)
from beamdsl._statistics.segmenter import contrast, gate_for, gate_of, likeliest_gate
from beamdsl._statistics.significance import FLOOR_NATS, evidence, memory, weights_cost

__all__ = [
    "FLOOR_NATS",
    "Clock",
    "Density",
    "Gate",
    "Runs",
    "Score",
    "Stretch",
    "carrier_at",
    "clock_of",
    "contrast",
    "density_of",
    "density_table",
    "evidence",
    "gate_for",
    "gate_from",
    "gate_of",
    "joined",
    "likeliest_gate",
    "memory",
    "packets",
    "runs",
    "scored",
    "scored_as_pulses",
    "stretch_of",
    "weights_cost",
]
