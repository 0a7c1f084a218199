"""Sources that come and go. The model is an output that is zero or of constant modulus.

`scan` gives a beam to follow up; `following` fits that and its gate in turn, with `turns` for
talkers that outnumber the sensors and `keying` for keyed carriers; `finding` repeats this until
nothing is left; and `candidates` makes the last fit.
"""

from beamdsl._methods.blind.bursts.candidates import (
    burst_candidates,
    is_another_talker,
    with_deeper_nulls,
)
from beamdsl._methods.blind.bursts.finding import bursts_heard_by, find_bursts

__all__ = [
    "burst_candidates",
    "bursts_heard_by",
    "find_bursts",
    "is_another_talker",
    "with_deeper_nulls",
]
