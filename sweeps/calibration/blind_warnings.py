"""How often blind() warns of a right answer or is silent on a wrong one, and separate miscounts.

`python sweeps/calibration/blind_warnings.py` prints the table. An answer is right if it is within
3 dB of the best weights. It is wrong if it is 6 dB or more below them, if its SINR is under 0 dB,
or if the scene has no constant-modulus source. Where there are delays, the best weights have taps.
"""

import argparse
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import beamdsl as bd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hard_scenes
import real_radio
from real_radio import SAMPLES, azimuths, jammed, power

RIGHT_DB, WRONG_DB = 3, 6
TAPS = 17  # They span echoes 8 samples late, each way.
DELAYED = {"echoes", "skew", "antenna"}


def shaped(order):
    def source(rng, azimuth):
        pulse = {"samples_per_symbol": rng.choice([2, 4, 8]), "rolloff": rng.uniform(0.25, 0.5)}
        return bd.PSK(azimuth, order=order, offset=rng.uniform(-0.02, 0.02), **pulse)

    return lambda rng: bd.Scene(*jammed(rng, lambda at: source(rng, at)))


def jammed_talker(rng):
    return bd.Scene(*jammed(rng, lambda at: real_radio.talker(rng, at)))


def only(kind):
    return lambda rng: bd.Scene(*jammed(rng, kind))


def noise_bursts(rng):
    edges = np.sort(rng.choice(SAMPLES, 2 * rng.integers(1, 5), replace=False))
    return bd.Scene(*jammed(rng, lambda at: bd.Gaussian(at, bursts=edges.reshape(-1, 2))))


def narrowband_noise(rng):
    white = rng.normal(size=(SAMPLES, 2)).view(complex).ravel()
    signal = np.convolve(white, np.hanning(rng.integers(8, 64)), "same")
    return bd.Scene(*jammed(rng, lambda at: bd.Waveform(at, signal=signal)))


def quiet_talker(rng):
    source = real_radio.talker(rng, azimuths(rng, 1)[0])
    return bd.Scene(bd.ULA(rng.integers(4, 9)), source, noise_power=power(rng, -30, -15))


def with_images(x, rng):
    return x + power(rng, -20, -12) * np.exp(2j * np.pi * rng.random((len(x), 1))) * x.conj()


def coarsely_converted(x, rng):
    x = x * rng.uniform(3, 8)
    return np.floor(x.real) + 0.5 + 1j * (np.floor(x.imag) + 0.5)


def with_zeros(x, rng):
    start = rng.integers(2 * SAMPLES // 3)
    x[:, start : start + SAMPLES // 3] = 0
    return x


def with_glitches(x, rng):
    at = rng.choice(SAMPLES, rng.integers(1, 20))
    x[:, at] += 100 * x.std() * rng.normal(size=(len(x), 2 * at.size)).view(complex)
    return x


SIGNALS = {
    "shaped BPSK": shaped(2),
    "shaped QPSK": shaped(4),
}
FAULTS = {
    "I/Q images": (quiet_talker, with_images),
    "a coarse converter": (quiet_talker, coarsely_converted),
    "a third is zeros": (jammed_talker, with_zeros),
    "glitches": (jammed_talker, with_glitches),
}
EMPTY = {
    "noise": only(bd.Gaussian),
    "bursts of noise": noise_bursts,
    "narrowband noise": narrowband_noise,
    "64-QAM": only(lambda at: bd.QAM(at, order=64)),
}
CASES = {
    **{name: lambda rng, s=scene: s for name, (scene, _) in hard_scenes.CASES.items()},
    **{name: draw for name, (_, draw, _) in real_radio.CASES.items()},
    **SIGNALS,
    **{name: draw for name, (draw, _) in FAULTS.items()},
    **EMPTY,
}


def trial(case, seed):
    """The loss in dB, whether blind() warned, and how many sources too many separate found."""
    rng = np.random.default_rng([seed, *case.encode()])
    scene = CASES[case](rng)
    x = scene.simulate(hard_scenes.CASES.get(case, (None, SAMPLES))[1], seed)
    if case in FAULTS:
        x = FAULTS[case][1](x, rng)
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        weights = bd.blind().solve(x).weights
        warned = bool(issued)
        found = len(bd.separate(x))
    if case in EMPTY:
        return np.inf, warned, found
    wanted = [k for k, s in enumerate(scene.sources) if not isinstance(s, bd.Gaussian | bd.QAM)]
    taps = TAPS if case in DELAYED else None
    sinr, heard = max((scene.sinr_db(weights, k), k) for k in wanted)
    best = scene.sinr_db(scene.optimal_weights(heard, taps=taps), heard)
    loss = best - sinr if sinr > 0 else np.inf
    return loss, warned, found - len(wanted)


def tally(case, trials):
    counts = Counter(trials=trials)
    for loss, warned, surplus in (trial(case, seed) for seed in range(trials)):
        is_right, is_wrong = bool(loss < RIGHT_DB), bool(loss >= WRONG_DB)
        counts.update(right=int(is_right), false=int(is_right and warned))
        counts.update(wrong=int(is_wrong), missed=int(is_wrong and not warned))
        counts.update(phantoms=int(surplus > 0))
    return counts


def row(name, counts):
    pairs = [("false", "right"), ("missed", "wrong"), ("phantoms", "trials")]
    cells = [f"{counts[part]} of {counts[whole]}" for part, whole in pairs]
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", default=list(CASES), help="; ".join(CASES).replace("%", "%%")
    )
    parser.add_argument("--trials", type=int, default=20)
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"no case {min(unknown)!r}; choose from {'; '.join(CASES)}")
    print("| scene | right, but warned | wrong, but silent | too many sources |\n|---|---|---|---|")
    total = Counter()
    for case in given.cases:
        counts = tally(case, given.trials)
        total.update(counts)
        print(row(case, counts), flush=True)
    print(row("all", total))
