"""The old path of `formats.hdf5_checks`."""

from beamdsl._recordings.formats.hdf5_checks import check_hdf5 as check_heaps

__all__ = ["check_heaps"]
