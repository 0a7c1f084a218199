"""The scoreboard's rows. Each draws a scene from a seed, makes a public call, and scores it."""

import inspect
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import hard_scenes
import numpy as np
import random_scenes
import real_radio
import real_transmitters
import receivers
from random_scenes import is_jammer, recorded
from real_radio import plain

import beamdsl as bd

FAILING_LOSS_DB = 3
FAILING_SHORTFALL = 0.05  # Of a correlation.
LOST_DB = 99.0  # The loss that stands for a source with no beam at all.


class Score(NamedTuple):
    """One scene's result."""

    value: float  # In the row's unit, and lower is better.
    failed: bool
    warned: bool
    surplus: int | None  # How many sources too many `separate` found.
    cpu_seconds: float


class Row(NamedTuple):
    trial: Callable[[np.random.Generator, int], Score]
    unit: str
    scenes: int  # How many are drawn by default.


def watched(call, x):
    """The beams that a call gives, whether it warned, and its processor time."""
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        start = time.process_time()
        beams = call(x)
        seconds = time.process_time() - start
    return beams, any(issubclass(each.category, bd.BeamWarning) for each in issued), seconds


def loss_db(record, beams, source):
    """Of one source in the beam that hears it best, against the best weights of that shape."""
    scene, losses = record.scene, [LOST_DB]
    for beam in beams:
        taps = beam.weights.shape[1] if beam.weights.ndim == 2 else None
        best = scene.sinr_db(scene.optimal_weights(source, taps=taps), source)
        losses.append(best - scene.sinr_db(record.coupling.conj().T @ beam.weights, source))
    return min(losses)


def score_beams(draw, call, rng, seed):
    """`separate` is judged by its worst source, and the other calls by the source they chose."""
    record = draw(rng, seed)
    beams, warned, seconds = watched(call, record.x)
    others = list(enumerate(record.scene.sources))[1:]
    wanted = [0, *(k for k, each in others if not (is_jammer(each) or isinstance(each, bd.QAM)))]
    losses = [loss_db(record, beams, source) for source in wanted]
    if call is bd.separate:
        loss, surplus = max(losses), len(beams) - len(wanted)
    else:
        loss, surplus = min(losses), None
    return Score(loss, bool(loss > FAILING_LOSS_DB), warned, surplus, seconds)


def score_nothing(draw, rng, seed):
    """There is no constant-modulus source, so `blind` must warn and `separate` must find none."""
    x = draw(rng, seed).x
    _, warned, seconds = watched(plain, x)
    found = len(watched(bd.separate, x)[0])
    reported = max(found, int(not warned))
    return Score(reported, reported > 0, warned, found, seconds)


def score_real_sum(rng, seed):
    """Three transmitters in three scenes of four, and otherwise two."""
    x, signals = real_transmitters.sum_of_excerpts(rng, 3 if rng.random() < 0.75 else 2)
    beams, warned, seconds = watched(bd.separate, x)
    shortfall = max(
        real_transmitters.best_correlation(x, signal)
        - max((real_transmitters.correlation(beam.apply(x), signal) for beam in beams), default=0)
        for signal in signals
    )
    failed = bool(shortfall > FAILING_SHORTFALL)
    return Score(shortfall, failed, warned, len(beams) - len(signals), seconds)


def score_real_count(rng, seed):
    beams, warned, seconds = watched(bd.separate, real_transmitters.sum_of_excerpts(rng, 1)[0])
    return Score(len(beams), len(beams) != 1, warned, len(beams) - 1, seconds)


def any_envelope(x):
    return [bd.blind(envelope="any").solve(x)]


def fixed_scene(scene, samples, rng, seed):
    return recorded(scene, samples, seed)


def radio_scene(draw, rng, seed):
    return recorded(draw(rng), real_radio.SAMPLES, seed)


def loss_row(draw, call, scenes):
    return Row(partial(score_beams, draw, call), "dB", scenes)


ROWS = {}
if real_radio.RECORDINGS:
    ROWS["real/sums"] = Row(score_real_sum, "correlation", 200)
    ROWS["real/one"] = Row(score_real_count, "sources", 200)
ROWS["random/blind"] = loss_row(random_scenes.with_sources, plain, 300)
ROWS["random/separate"] = loss_row(random_scenes.with_sources, bd.separate, 300)
ROWS["random/packets"] = loss_row(random_scenes.with_rare_packets, bd.separate, 100)
ROWS["random/none"] = Row(partial(score_nothing, random_scenes.without_sources), "sources", 300)
ROWS["qam/passed over"] = Row(
    partial(score_nothing, partial(random_scenes.with_qam, 16)), "sources", 40
)
if "envelope" in inspect.signature(bd.blind).parameters:  # Older releases can be scored too.
    for order in (16, 64):
        ROWS[f"qam/{order}"] = loss_row(partial(random_scenes.with_qam, order), any_envelope, 40)
for title, case in {"N = 50": (hard_scenes.scene(), 50), **hard_scenes.CASES}.items():
    ROWS[f"hard/{title}"] = loss_row(partial(fixed_scene, *case), plain, 100)
for title, (draw, call) in real_radio.CASES.items():
    ROWS[f"radio/{title}"] = loss_row(partial(radio_scene, draw), call, 40)
for title, draw in receivers.CASES.items():
    ROWS[f"receiver/{title}"] = loss_row(draw, bd.separate, 20)


def score(name, seed):
    """The same name and seed give the same scene, whichever other rows and seeds are run."""
    return ROWS[name].trial(np.random.default_rng([seed, *name.encode()]), seed)
