"""beamdsl track: follow one source through a long recording or a pipe."""

import argparse
import math
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from beamdsl._cli import flags
from beamdsl._cli.solve_model import array_for, explained, model_for
from beamdsl._cli.track_output import Output, output_for
from beamdsl._errors import InputError
from beamdsl._methods.tracking.tracker import RecordTracker
from beamdsl._model.model import Model
from beamdsl._recordings import open_blocks
from beamdsl._samples import check_finite

_EXAMPLES = """examples:
  beamdsl track capture.iqf -o signal.sigmf-meta
  beamdsl track capture.cu8 --interleaved 5 --sample-rate 2.4M --band 100k 25k -o voice.sigmf
  receiver | beamdsl track - --format cf32 --interleaved 5 | demodulator"""

# A block lasts about this long, in which a walker moves a tenth of a wavelength at UHF. Shorter
# blocks leave a KrakenSDR's 2.4 million samples a second too little margin on one core.
_BLOCK_SECONDS = 1 / 32
_BLOCK_WITHOUT_RATE = 32_768
_SHORTEST_PIECE = 1024  # Samples. Reading fewer at a time costs more than solving them.
_STOPPING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")
_SECONDS_BETWEEN_UPDATES = {True: 0.25, False: 10.0}  # By whether they go to a terminal or a log.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.set_help(parser, _EXAMPLES)
    flags.add_model_flags(parser).add_argument(
        "--block",
        type=flags.number,
        metavar="N",
        help="samples for each update of the weights, after --band (default: about 1/32 s)",
    )
    add = parser.add_argument_group("what to write").add_argument
    add(
        *("-o", "--output", "--signal"),
        type=Path,
        metavar="FILE",
        help="the output y: .sigmf-meta, .sigmf, or - for cf32 on standard output (the default)",
    )
    add("-q", "--quiet", action="store_true", help="show no progress and no summary")
    reading = flags.add_reading_flags(parser)
    reading.description = "RECORDING may be -, for raw I/Q or KrakenSDR frames on standard input."
    flags.add_band_flag(reading)
    reading.add_argument("--remove-dc", action="store_true", help="subtract each channel's mean")


def run(arguments: argparse.Namespace) -> int:
    if not arguments.recordings:
        raise InputError(
            "Name a recording, or - for standard input, as in: "
            "beamdsl track capture.iqf -o signal.sigmf-meta"
        )
    output = output_for(arguments.output)
    # A pipe is read in whole pieces, so those of a slow stream must be short.
    piece = min(_BLOCK_WITHOUT_RATE, math.ceil((arguments.sample_rate or 1e9) * _BLOCK_SECONDS))
    options = {"block": max(piece, _SHORTEST_PIECE), **flags.reading_options(arguments)}
    # What a model's file or a solver prints must not get into the samples.
    with (
        redirect_stdout(sys.stderr),
        open_blocks(arguments.recordings, **options) as recording,
    ):
        output.refuse_overwriting([*recording.files, arguments.model, arguments.array])
        band = _band_filter(arguments, recording.sample_rate)
        tracker = _tracker(arguments, recording, band)
        if output.has_annotations:
            tracker.keep_every_burst()
        output.facts = _description(arguments, recording, band, tracker)
        progress = _Progress(recording.length, recording.sample_rate, arguments.quiet)
        with _stopping_on_signals() as stop:
            try:
                pieces = _read(recording, stop, progress, int(arguments.start))
                _follow(tracker, _conditioned(pieces, arguments.remove_dc, band), output)
            finally:
                progress.close()
                output.close(tracker.active)
    if not arguments.quiet:
        print(progress.summary(), _findings(tracker, output), sep="\n", file=sys.stderr)
    if stop.number:
        print("interrupted", file=sys.stderr)
        return 128 + stop.number
    tracker.report()
    return 0


def _band_filter(arguments: argparse.Namespace, sample_rate: float | None) -> Any:
    if arguments.band is None:
        return None
    from beamdsl._recordings.bands import BandFilter

    offset, width = arguments.band
    return BandFilter(offset, width, sample_rate)


def _tracker(arguments: argparse.Namespace, recording: Any, band: Any) -> RecordTracker:
    model, settings = model_for(arguments)
    if not isinstance(model, Model):
        raise InputError(
            f"`model` in {arguments.model} is {model!r}, which cannot be tracked. Use a model from "
            "blind(), trace_norm() or minimize()."
        )
    if len(recording.channels) == 1 and model.taps is None:
        raise InputError(
            f"Only one channel was read from {recording.source}. Give a file for each channel, "
            "--interleaved N for raw I/Q of N channels, or --taps to equalise this one."
        )
    array = array_for(arguments, recording.channels, recording.absent_channels)
    block = arguments.block
    if block is None:
        rate = recording.sample_rate
        samples = _BLOCK_WITHOUT_RATE if rate is None else rate * _BLOCK_SECONDS
        samples /= 1 if band is None else band.decimation
        least = RecordTracker(model)._block_for(len(recording.channels))
        block = max(2 ** round(math.log2(samples)), least)
    return RecordTracker(model.using(**settings), array, block, lookahead=True)


def _description(
    arguments: argparse.Namespace, recording: Any, band: Any, tracker: RecordTracker
) -> dict[str, Any]:
    facts = {
        "model": repr(tracker._model),
        "source": recording.source,
        "sample_rate": recording.sample_rate,
        "frequency": recording.frequency,
        "start": int(arguments.start),
    }
    if band is not None:
        facts["sample_rate"] = band.sample_rate
        is_known = recording.frequency and recording.sample_rate
        facts["frequency"] = recording.frequency + band.offset if is_known else None
        facts |= {"band_width": band.width, "decimation": band.decimation}
    return facts


class _Stop:
    """Ctrl-C ends the input, so that every sample that was read still comes out."""

    def __init__(self) -> None:
        self.number = 0  # The signal's.
        self.is_reading = False

    def __call__(self, number: int, _frame: object) -> None:
        is_repeated, self.number = bool(self.number), number
        if self.is_reading or is_repeated:  # A pipe may keep either end waiting for ever.
            raise KeyboardInterrupt


@contextmanager
def _stopping_on_signals() -> Iterator[_Stop]:
    stop = _Stop()
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [each for each in signal.Signals if is_main and each.name in _STOPPING_SIGNALS]
    before = [signal.signal(number, stop) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


class _Progress:
    def __init__(self, length: int | None, sample_rate: float | None, is_quiet: bool) -> None:
        self._sample_rate, self.samples = sample_rate, 0
        self._began = time.perf_counter(), time.process_time()
        is_terminal = sys.stderr.isatty()
        interval = _SECONDS_BETWEEN_UPDATES[is_terminal]
        counts = "{n_fmt} samples [{elapsed}{postfix}]"
        if length is not None:
            counts = "{l_bar}{bar}| {n_fmt}/{total_fmt} samples [{elapsed}<{remaining}{postfix}]"
        self._bar = tqdm(
            total=length,
            unit_scale=True,
            bar_format=counts,
            mininterval=interval,
            delay=interval,
            leave=False,
            disable=is_quiet,
        )

    def add(self, samples: int) -> None:
        self.samples += samples
        self._bar.set_postfix_str(self._speed(), refresh=False)
        self._bar.update(samples)

    def close(self) -> None:
        self._bar.close()

    def _speed(self) -> str:
        rate = self.samples / (time.perf_counter() - self._began[0])
        speed = f"{rate / 1e6:.3g} million a second"
        return f"{speed}, {rate / self._sample_rate:.3g}× real time" if self._sample_rate else speed

    def summary(self) -> str:
        seconds = time.perf_counter() - self._began[0]
        load = (time.process_time() - self._began[1]) / seconds
        return (
            f"read        {self.samples:,} samples in {seconds:.1f} s: {self._speed()}, "
            f"using {load:.0%} of a core"
        )


def _read(
    recording: Iterable[NDArray[Any]], stop: _Stop, progress: _Progress, start: int
) -> Iterator[NDArray[Any]]:
    pieces = iter(recording)
    while True:
        try:
            stop.is_reading = True
            piece = None if stop.number else next(pieces, None)
            stop.is_reading = False
        except KeyboardInterrupt:
            stop.is_reading = False
            return
        if piece is None:
            return
        check_finite(piece, start + progress.samples)
        yield piece
        progress.add(piece.shape[1])


def _conditioned(
    pieces: Iterable[NDArray[Any]], remove_dc: bool, band: Any
) -> Iterator[NDArray[Any]]:
    total, count = 0, 0
    for piece in pieces:
        if remove_dc:
            piece = np.ascontiguousarray(piece)
            total, count = total + piece.sum(axis=1).astype(complex), count + piece.shape[1]
            piece -= (total / count).astype(piece.dtype)[:, None]
        yield piece if band is None else band.process(piece)
    if band is not None:
        yield band.flush()


def _follow(tracker: RecordTracker, pieces: Iterable[NDArray[Any]], output: Output) -> None:
    try:
        for piece in pieces:
            output.write(tracker.process(piece))
        output.write(tracker.flush())
    except InputError as error:
        raise explained(error) from None


def _findings(tracker: RecordTracker, output: Output) -> str:
    (found, blocks), bursts = tracker.block_counts, tracker._burst_count
    return (
        f"source      found in {found:,} of {blocks:,} blocks of {tracker._block:,} samples"
        + (f", in {bursts:,} bursts" if bursts > 1 else "")
        + f"\nwrote       {output.samples:,} samples to {output.name}"
    )
