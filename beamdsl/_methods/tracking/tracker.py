"""`Tracker`: gather a stream's samples into blocks, and beamform them as they arrive."""

from collections import Counter, deque
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamdsl._arrays import SensorArray, check_array
from beamdsl._checks import whole_number
from beamdsl._console import printable
from beamdsl._errors import InputError, warn
from beamdsl._methods.blind.long_records.record import precision_of
from beamdsl._methods.tracking.follower import Follower, Step
from beamdsl._methods.tracking.lost import LostSamples
from beamdsl._methods.tracking.talkers import SEVERAL, OtherTalkers
from beamdsl._model.model import ConfiguredModel, Model
from beamdsl._model.solution import Solution
from beamdsl._runtime.threads import one_blas_thread
from beamdsl._samples import check_sensor_count, sample_matrix, sensors_first
from beamdsl._solvers.choice import Settings

# Weights fitted to this many samples each lose about 0.1 dB.
_SAMPLES_A_WEIGHT = 32
_LEAST_BLOCK = 256
_MOST_BURSTS = 10_000  # That are remembered, so that an endless stream fills no memory.
_AWAY = ("held", "searching")
_USUAL_SENSORS = 64  # A first piece with more rows than this, and than columns, may be transposed.


def default_block(weights: int) -> int:
    return max(_LEAST_BLOCK, _SAMPLES_A_WEIGHT * weights)


@printable
class Tracker:
    """Follow one source through samples that arrive a piece at a time.

    The tracker gathers the pieces into blocks of a fixed length, and solves the model on each. It
    keeps to the source that it first finds, and to that source's phase. The output does not depend
    on how the stream is cut into pieces, and the memory does not grow.

    Parameters
    ----------
    model : Model
        From ``blind()``, ``trace_norm()`` or ``minimize()``, with any constraints and taps.
    array : SensorArray, optional
        Needed if a constraint names a direction.
    block : int, optional
        The number of samples for each update of the weights. The default is 32 for each weight,
        and at least 256. Longer blocks are far quicker for each sample, and follow changes more
        slowly: 32,768 keeps up with a radio of several million samples a second.
    lookahead : bool, default False
        If false, each sample comes out at once, through the weights of the last whole block, as
        from an adaptive filter. The first block therefore comes out as zeros. If true, a block is
        held back until it is whole, and comes out through its own weights, as from ``track``.
        That keeps the start of the first burst, and nulls a new interferer from its start.

    Attributes
    ----------
    status : str
        The last block's: its solution's status, ``"held"`` if the source was away and the weights
        were kept, or ``"searching"`` if it has not been found yet.

    Raises
    ------
    InputError
        If the model, the array or the block is not valid.

    See Also
    --------
    track : The same for a record that is all at hand, with each block's diagnostics.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-30, power=100)], noise_power=0.01)
    >>> x = scene.simulate(3000, seed=0)
    >>> tracker = bd.Tracker(bd.blind())
    >>> y = np.concatenate([tracker.process(piece) for piece in np.array_split(x, 7, axis=1)])
    >>> y.shape, tracker.status
    ((3000,), 'optimal')
    >>> bool(scene.sinr_db(tracker.solution.weights) > scene.optimal_sinr_db - 0.5)
    True
    """

    def __init__(
        self,
        model: Model | ConfiguredModel,
        array: SensorArray | None = None,
        block: int | None = None,
        *,
        lookahead: bool = False,
    ) -> None:
        settings = Settings()
        if isinstance(model, ConfiguredModel):
            settings = model._settings
            model = model.model
        if not isinstance(model, Model):
            raise InputError(
                "Tracking needs a model first, from blind(), trace_norm() or minimize(), as in "
                f"track(blind(), x) or Tracker(blind()). It was given a {type(model).__name__}."
            )
        self._model, self._array = model, None if array is None else check_array(array)
        self._block = None if block is None else whole_number("block", block, at_least=2)
        self._lookahead = bool(lookahead)
        self._follower = Follower(model, self._array, settings)
        self.status = "searching"
        self._statuses: Counter[str] = Counter()
        self._lapses = self._switches = 0  # Runs of blocks without the source; edges within blocks.
        self._bursts: deque[list[int]] = deque(maxlen=_MOST_BURSTS)
        self._burst_count = 0
        self._lost = LostSamples()
        self._solved = 0  # The samples in the blocks so far.
        # The samples that the taps still need, and then `_waiting` samples of the next block.
        self._buffer: NDArray[Any] = np.empty((0, 0), np.complex64)
        self._waiting = 0

    @property
    def solution(self) -> Solution | None:
        """The solution whose weights are in use, or ``None`` if no block has given any."""
        result = self._follower.result
        with one_blas_thread:
            return None if result is None else result.solution()

    @property
    def active(self) -> NDArray[np.int64]:
        """The start and stop of the last 10,000 bursts, shape (K, 2), from the stream's start."""
        return np.array(self._bursts, np.int64).reshape(-1, 2)

    def process(self, x: ArrayLike) -> NDArray[Any]:
        """Take the next samples, and give the output.

        Parameters
        ----------
        x : array_like, shape (P, n)
            The next n samples of each sensor. n may differ from call to call, and may be 0.

        Returns
        -------
        numpy.ndarray, shape (n,)
            The recovered signal. It is complex64 while the samples fit in that. With
            ``lookahead``, it holds the blocks that these samples complete, and may be empty.

        Raises
        ------
        InputError
            If the count of sensors is wrong. The tracker is then as it was before the call. Also
            if the model does not suit the samples or the array.

        Warns
        -----
        BeamWarning
            If a value is NaN or infinite. That sample is taken as lost: it is left out of the fit,
            and comes out as zero. The warning comes again whenever their count has grown tenfold.

        Examples
        --------
        >>> x = bd.Scene(bd.ULA(4), bd.QPSK(20)).simulate(700, seed=0)
        >>> tracker = bd.Tracker(bd.blind())
        >>> tracker.process(x[:, :100]).shape, tracker.status
        ((100,), 'searching')
        >>> tracker.process(x[:, 100:]).shape, tracker.status
        ((600,), 'optimal')
        """
        piece, past = self._checked(x), self._follower.past
        outputs = [np.empty(0, self._buffer.dtype)]
        with one_blas_thread:
            while piece.size:
                filled = past + self._waiting
                count = min(piece.shape[1], self._buffer.shape[1] - filled)
                self._buffer[:, filled : filled + count] = piece[:, :count]
                piece = piece[:, count:]
                self._waiting += count
                if not self._lookahead:
                    outputs.append(self._output_of_last(count))
                if filled + count == self._buffer.shape[1]:
                    outputs.append(self._end_block(solve=True))
        return np.concatenate(outputs, dtype=self._buffer.dtype)

    def flush(self) -> NDArray[Any]:
        """End the stream, and give the output that is still held back.

        The samples left over are solved as a block if they are half of one, or if there are no
        weights yet. Otherwise they get the weights in use.

        Returns
        -------
        numpy.ndarray, shape (n,)
            The rest of the recovered signal. Without ``lookahead``, it is empty.

        Examples
        --------
        >>> x = bd.Scene(bd.ULA(4), bd.QPSK(20)).simulate(700, seed=0)
        >>> tracker = bd.Tracker(bd.blind(), lookahead=True)
        >>> tracker.process(x).size, tracker.flush().size
        (512, 188)
        """
        if not self._waiting:
            return np.empty(0, self._buffer.dtype)
        is_enough = 2 * self._waiting >= self._buffer.shape[1] - self._follower.past
        with one_blas_thread:
            output = self._end_block(solve=is_enough or self._follower.result is None)
        return output.astype(self._buffer.dtype, copy=False)

    def __repr__(self) -> str:
        return (
            f"Tracker({self._model!r}, status={self.status!r}, "
            f"samples={self._solved + self._waiting})"
        )

    def _checked(self, x: Any) -> NDArray[Any]:
        """The piece as a matrix, with the buffer made ready for it."""
        if np.ndim(x := sensors_first(x)) == 2 and not np.shape(x)[1]:
            return np.empty((0, 0))
        piece = sample_matrix(x)
        sensors = len(piece)
        if self._array is not None:
            check_sensor_count(piece, self._array.sensors)
        elif self._buffer.size:
            check_sensor_count(piece, len(self._buffer), "the earlier samples had")
        elif sensors > max(piece.shape[1], _USUAL_SENSORS):
            warn(
                f"The samples are taken as {sensors} sensors × {piece.shape[1]} samples. If that "
                "orientation is wrong, transpose them: x.T. If it is right, pass the array."
            )
        piece = self._lost.zeroed(piece, self._solved + self._waiting)
        if not self._buffer.size:
            if piece.dtype.kind != "c":
                warn("The samples are real, but complex I/Q samples are expected.")
            length = self._follower.past + self._block_for(sensors)
            self._buffer = np.zeros((sensors, length), np.complex64)
        if precision_of(piece) > self._buffer.dtype:
            self._buffer = self._buffer.astype(np.complex128)
        return piece

    def _block_for(self, sensors: int) -> int:
        return self._block or default_block(sensors * self._follower.usual_taps)

    def _output_of_last(self, count: int) -> NDArray[Any]:
        """The newest samples, through the weights in use."""
        filled = self._follower.past + self._waiting
        return self._follower.output(self._buffer[:, :filled], filled - count)

    def _end_block(self, *, solve: bool) -> NDArray[Any]:
        """Finish with the samples that wait, and give their output unless it has been given."""
        past, count = self._follower.past, self._waiting
        samples = self._buffer[:, : past + count]
        try:
            if solve:
                output = self._advance(samples, past).output
            else:
                output = self._output_of_last(count)
                is_on = bool(self._bursts) and self._bursts[-1][1] == self._solved
                self._note([[0, count]] if is_on else [], count)
        finally:
            self._buffer[:, :past], self._waiting = samples[:, count:], 0
        return output if self._lookahead else output[:0]

    def _advance(self, x: NDArray[Any], lead: int) -> Step:
        """Solve the next block, which follows the first `lead` columns of `x`."""
        step = self._follower.step(x, lead, self._solved)
        is_away = step.status in _AWAY
        self._lapses += is_away and (self.status not in _AWAY or not self._solved)
        self._switches += sum(0 < edge < step.output.size for run in step.active for edge in run)
        self.status = step.status
        self._statuses[step.status] += 1
        self._note(step.active, step.output.size)
        return step

    def _note(self, active: list[list[int]], count: int) -> None:
        for start, stop in active:
            if self._bursts and self._bursts[-1][1] == self._solved + start:
                self._bursts[-1][1] = self._solved + stop
            else:
                self._bursts.append([self._solved + start, self._solved + stop])
                self._burst_count += 1
        self._solved += count


class RecordTracker(Tracker):
    """A tracker for samples that end, which gives an account of them all."""

    @cached_property
    def _others(self) -> OtherTalkers:
        return OtherTalkers(self._follower.envelope)

    def _advance(self, x: NDArray[Any], lead: int) -> Step:
        step = super()._advance(x, lead)
        lock, has_pauses = self._follower.lock, step.active != [[0, step.output.size]]
        # With a look direction, the user has said which talker is wanted.
        if lock is not None and has_pauses and not (step.is_idle or self._follower.is_aimed):
            self._others.look_in(x[:, lead:], step.active, lock)
        return step

    def keep_every_burst(self) -> None:
        self._bursts = deque(self._bursts)

    @property
    def block_counts(self) -> tuple[int, int]:
        """In how many blocks the source was found, and how many there were."""
        blocks = self._statuses.total()
        return blocks - sum(self._statuses[status] for status in _AWAY), blocks

    def report(self, *, has_faults: bool = False) -> None:
        """Refuse if no block gave weights, and warn of blocks that gave none to rely on.

        If a receiver `has_faults`, one talker's signature changes, and may pass for several.
        """
        if self._follower.result is None:
            raise self._follower.refusal or InputError(
                "The samples are all zeros, so there is no signal to follow."
            )
        found, blocks = self.block_counts
        if self._others.are_several and not has_faults:
            warn(
                f"At least {SEVERAL} other talkers take turns with the source. Tracking keeps to "
                "the first that it finds, and is passing the others over. To recover them all, use "
                "separate (from the shell, beamdsl solve --all) on a part of the record at a time."
            )
        # A source that is lost goes at a block's edge. One that sends bursts is seen to switch.
        elif self._lapses > self._switches:
            warn(
                f"The source was not found in {blocks - found:,} of {blocks:,} blocks. Their "
                'status is "held" (the last good weights are used) or "searching" (there are none '
                "yet). That is right if it was off. If it was there, use longer blocks."
            )
        if self._lost.count > 1:
            warn(f"In all, {self._lost.count:,} samples held a NaN or an infinity, and were lost.")
        if unproven := found - self._statuses["optimal"]:
            warn(f"{unproven:,} of {blocks:,} blocks are not proven optimal; see their status.")
