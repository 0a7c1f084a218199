"""A recording read a block at a time is the recording, from a file or from a pipe."""

import io
import os
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import beamdsl as bd
from beamdsl._recordings import open_blocks


class Trickle(io.RawIOBase):
    """A pipe that cannot seek, and gives few bytes at a time."""

    def __init__(self, data):
        self.data = io.BytesIO(data)

    def readable(self):
        return True

    def readinto(self, buffer):
        return self.data.readinto(memoryview(buffer)[:1001])


@pytest.fixture
def pipe(monkeypatch):
    def pipe(data):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(Trickle(data))))
        return "-"

    return pipe


def joined(path, block=64, **options):
    with open_blocks(path, block=block, **options) as blocks:
        parts = list(blocks)
    assert all(0 < part.shape[1] <= block and part.flags.writeable for part in parts)
    return np.hstack(parts)


def test_blocks_of_every_format(any_format, write, x):
    path, part = write(any_format), {"start": 20, "count": 200, "channels": [3, 0]}
    whole, blocks = bd.load_recording(path, **part), joined(path, **part)
    assert_array_equal(blocks, x[[3, 0], 20:220])
    assert blocks.dtype == whole.dtype


def test_what_is_known_before_reading(write, pipe):
    path = write("frames.iqf")
    for source, length, files in ((path, 290, (path,)), (pipe(path.read_bytes()), None, ())):
        with open_blocks(source, start=10, channels="3-1") as blocks:
            assert (blocks.sample_rate, blocks.frequency) == (1.2e6, 433e6)
            assert (blocks.channels, blocks.length, blocks.files) == ([3, 2, 1], length, files)


def test_any_part_of_a_pipe(pipe, writers, x):
    frames = b"".join(
        writers.kraken_frame(part) + bytes(1 << 18) * padded
        for part, padded in zip(np.split(x, [7, 130], axis=1), (0, 1, 0), strict=True)
    )
    raw = writers.interleave(x, "i2").tobytes(), {"format": "ci16", "interleaved": 4}

    @settings(max_examples=25)
    @given(st.booleans(), st.integers(1, 400), st.integers(0, 149), st.none() | st.integers(1, 150))
    def read(is_raw, block, start, count):
        data, options = raw if is_raw else (frames, {})
        part = joined(pipe(data), block, start=start, count=count, **options)
        assert_array_equal(part, x[:, start : count and start + count])
        assert part.dtype == np.complex64

    read()


@pytest.mark.parametrize("is_piped", [False, True])
@pytest.mark.parametrize(("cut", "whole"), [("sample", 299), ("frame", 100), ("header", 100)])
def test_a_cut_ends_the_blocks_with_one_warning(tmp_path, pipe, writers, x, is_piped, cut, whole):
    first, second = (writers.kraken_frame(part) for part in np.split(x, [100], axis=1))
    data, options = first + second[: 3 if cut == "header" else -5], {}
    if cut == "sample":
        data, options = x.T.astype("c8").tobytes()[:-5], {"format": "cf32", "interleaved": 4}
    (tmp_path / "x").write_bytes(data)
    with pytest.warns(bd.BeamWarning, match=f"The {whole} samples before") as caught:
        assert_array_equal(
            joined(pipe(data) if is_piped else tmp_path / "x", **options), x[:, :whole]
        )
    assert len(caught) == 1


def test_a_flag_in_a_pipe_is_reported_once(pipe, writers, x):
    data = writers.kraken_frame(x) + 3 * writers.kraken_frame(x, iq_sync=0)
    with pytest.warns(bd.BeamWarning, match="not calibrated at sample 300") as caught:
        assert joined(pipe(data)).shape == (4, 1200)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"", {}, "No samples came"),
        (bytes(999), {}, "--format"),
        (bytes(999), {"format": "mat"}, "frames or raw"),
        (bytes(999), {"format": "kraken"}, "does not start as KrakenSDR"),
        (bytes(800), {"format": "cf32", "start": 100}, "has 100 samples"),
        (bytes(800), {"format": "cf32", "channels": [1]}, "--interleaved"),
        (np.arange(999, dtype="i2").tobytes(), {"format": "cf32"}, "does not look like cf32"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_pipe_that_cannot_be_read(pipe, data, options, message):
    with pytest.raises(bd.InputError, match=message):
        joined(pipe(data), **options)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes here")
def test_a_named_pipe(tmp_path, x):
    os.mkfifo(path := tmp_path / "radio.cf32")
    data = x.T.astype("c8").tobytes()
    threading.Thread(target=path.write_bytes, args=[data], daemon=True).start()
    assert_array_equal(joined(path, interleaved=4), x)


def test_memory_does_not_grow_with_the_file(tmp_path):
    with open(tmp_path / "x.cf32", "wb") as file:
        file.truncate(80_000_000)
    tracemalloc.start()
    with open_blocks(tmp_path / "x.cf32", block=10_000, interleaved=5) as blocks:
        length = sum(block.shape[1] for block in blocks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert length == 2_000_000 and peak < 2_000_000
