"""How many whitened dimensions a beam keeps."""

import numpy as np
import pytest

from beamdsl._methods.blind.extraction import needed_dimensions


@pytest.mark.parametrize(
    ("powers", "least", "needed"),
    [
        ([100, 50, 1, 1, 1], 1, 2),
        ([100, 50, 1, 1, 1], 4, 4),
        ([100, 1, 1, 50, 1], 1, 4),  # One large coordinate pays for the small ones before it.
        ([100, 0, 0, 0, 5], 1, 1),  # This one does not.
        ([100, 50, 20, 10, 5], 1, 5),
    ],
)
def test_coordinates_are_kept_as_far_as_they_outweigh_their_errors(powers, least, needed):
    assert needed_dimensions(1j * np.sqrt(powers), least, error=1) == needed
    assert needed_dimensions(np.sqrt(powers) / 100 + 0j, least, error=1e-4) == needed


def test_the_count_leaves_less_error_than_keeping_all_or_only_the_first():
    rng = np.random.default_rng(0)
    true = np.append([10, 6, 4], np.zeros(13))
    measured = true + rng.normal(size=(300, 16, 2)) @ [1, 1j] / np.sqrt(2)

    def error(counts):
        kept = np.arange(16) < np.reshape(counts, (-1, 1))
        return np.mean(np.sum(abs(measured * kept - true) ** 2, axis=1))

    chosen = error([needed_dimensions(row, 1, error=1) for row in measured])
    assert chosen < 1.5 * error(3) < min(error(1), error(16))
