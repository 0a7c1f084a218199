"""Long records: search an excerpt, and then pass over all of the samples where they lie."""

from beamdsl._methods.blind.long_records.solving import LongRecord, is_worth_an_excerpt, prepared

__all__ = ["LongRecord", "is_worth_an_excerpt", "prepared"]
