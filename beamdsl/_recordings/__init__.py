"""Samples read from files, and the faults that real captures have.

A reader in `formats` turns a file into a `Stream`, as the user's `Request` asks. `selection`
joins the streams of several files, and `load` and `blocks` read them whole or a block at a time.
"""

from beamdsl._recordings.blocks import Blocks, open_blocks
from beamdsl._recordings.faults import align_channels, diagnose, remove_dc
from beamdsl._recordings.load import load_recording

__all__ = ["Blocks", "align_channels", "diagnose", "load_recording", "open_blocks", "remove_dc"]
