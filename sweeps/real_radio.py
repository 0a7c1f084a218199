"""Bursts, talkers in turn, echoes, skew and a narrow channel, in a new random scene each trial.

`python sweeps/real_radio.py` prints the losses. Name cases to run only those, as in
`python sweeps/real_radio.py echoes skew --trials 20`. The real captures are left out unless
BEAMDSL_RECORDINGS names a folder with those files of Universal Radio Hacker's tests/data.
"""

import argparse
import dataclasses
import functools
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import beamdsl as bd

SAMPLES = 8000
RECORDINGS = os.environ.get("BEAMDSL_RECORDINGS")
CAPTURES = [("fsk.complex", "cf32"), ("homematic.complex32s", "ci16"), ("enocean.complex", "cf32")]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LongScene(bd.Scene):
    """A scene with a record length of its own."""

    length: int

    def simulate(self, samples, seed=None):
        return super().simulate(self.length, seed)


def power(rng, lowest_db, highest_db):
    return 10 ** (rng.uniform(lowest_db, highest_db) / 10)


def azimuths(rng, count):
    """Within 60° of broadside, and at least 15° apart."""
    spare = np.sort(rng.uniform(-60, 60 - 15 * (count - 1), count))
    return rng.permutation(spare + 15 * np.arange(count))


def talker(rng, azimuth, **options):
    """PSK, GMSK or FM, a little off the centre of the band."""
    options["offset"] = rng.uniform(-0.02, 0.02)
    psk = bd.PSK(azimuth, order=rng.choice([2, 4, 8]), **options)
    gmsk = bd.GMSK(azimuth, samples_per_symbol=rng.choice([2, 4, 8]), **options)
    return [psk, gmsk, bd.FM(azimuth, deviation=rng.uniform(0.02, 0.1), **options)][rng.integers(3)]


def jammed(rng, source_at):
    """A line of 4 to 8 sensors, a jammer 3 to 30 dB above the source, and an SNR of 10 to 25 dB."""
    wanted, unwanted = azimuths(rng, 2)
    jammer = bd.Gaussian(unwanted, power(rng, 3, 30))
    return bd.ULA(rng.integers(4, 9)), source_at(wanted), [jammer], power(rng, -25, -10)


def burst(rng):
    length = round(SAMPLES * np.exp(rng.uniform(np.log(0.02), np.log(0.7))))
    start = rng.integers(SAMPLES - length)
    return bd.Scene(*jammed(rng, lambda at: talker(rng, at, bursts=[(start, start + length)])))


def keyed_carrier(rng):
    bit = rng.integers(8, 101)
    ones = [(start, start + bit) for start in range(0, SAMPLES, bit) if rng.random() < 0.5]
    frequency = rng.uniform(-0.1, 0.1)
    return bd.Scene(*jammed(rng, lambda at: bd.Tone(at, frequency=frequency, bursts=ones)))


@functools.cache
def captured(name, kind):
    return bd.load_recording(Path(RECORDINGS, name), format=kind).values[0]


def real_capture(rng):
    signal = captured(*CAPTURES[rng.integers(len(CAPTURES))])
    return LongScene(*jammed(rng, lambda at: bd.Waveform(at, signal=signal)), length=signal.size)


def talkers(rng, turns):
    """Within 10 dB of each other, on 4 to 8 sensors. `turns` has each one's bursts."""
    first, *others = [
        talker(rng, azimuth, power=power(rng, -5, 5), bursts=bursts)
        for azimuth, bursts in zip(azimuths(rng, len(turns)), turns, strict=True)
    ]
    return bd.Scene(bd.ULA(rng.integers(4, 9)), first, others, power(rng, -25, -15))


def colliding(rng):
    """Each packet starts when 30% to 80% of the one before has gone."""
    length = rng.integers(800, 2500)
    starts = rng.integers(1000) + np.cumsum(length * rng.uniform(0.3, 0.8, 3)).astype(int)
    return talkers(rng, [[(start, start + length)] for start in starts - starts[0] // 2])


def in_turn(rng):
    """One or two turns each, which in half of the scenes have no pause between them."""
    count = rng.integers(2, 4)
    lengths = rng.uniform(1, 3, count * rng.integers(1, 3))
    edges = np.append(0, np.cumsum(lengths) / lengths.sum() * SAMPLES).round().astype(int)
    turns = np.column_stack([edges[:-1], edges[1:] - rng.choice([0, 200])])
    return talkers(rng, [turns[index::count] for index in range(count)])


def echoed(rng, azimuth, gains):
    """With echoes from anywhere, each up to 8 samples late."""
    echoes = [
        bd.Echo(rng.uniform(-80, 80), gain * np.exp(2j * np.pi * rng.random()), delay=delay)
        for gain, delay in zip(gains, rng.integers(1, 9, len(gains)), strict=True)
    ]
    return talker(rng, azimuth, echoes=echoes)


def echoes(rng):
    """Two to four echoes of gain 0.3 to 0.8, and in half of the scenes a jammer too."""
    wanted, unwanted = azimuths(rng, 2)
    source = echoed(rng, wanted, rng.uniform(0.3, 0.8, rng.integers(2, 5)))
    jammers = [bd.Gaussian(unwanted, power(rng, 0, 20))] * rng.integers(2)
    return bd.Scene(bd.ULA(rng.integers(3, 5)), source, jammers, power(rng, -30, -15))


def skew(rng):
    wanted, *unwanted = azimuths(rng, 3)
    sensors = rng.integers(4, 6)
    return bd.Scene(
        bd.ULA(sensors),
        talker(rng, wanted),
        [bd.Gaussian(azimuth, power(rng, 10, 30)) for azimuth in unwanted],
        power(rng, -30, -15),
        channel_delays=rng.uniform(-0.2, 0.2, sensors),
    )


def one_antenna(rng):
    """One or two echoes, whose gains add up to between 0.3 and 0.7."""
    gains = rng.uniform(0.3, 0.7) * rng.dirichlet(np.ones(rng.integers(1, 3)))
    return bd.Scene(bd.ULA(1), echoed(rng, 0, gains), noise_power=power(rng, -30, -20))


def narrow_fm(rng):
    """99% of its power lies in 1% of the band."""
    offset = rng.uniform(-0.45, 0.45)
    array, source, jammers, _ = jammed(
        rng, lambda at: bd.FM(at, deviation=0.0018, bandwidth=0.002, offset=offset)
    )
    return LongScene(array, source, jammers, 10**1.4, length=100_000)


def plain(x):
    return [bd.blind().solve(x)]


def tapped(x):
    return [bd.blind().with_taps().solve(x)]


def in_its_band(x):
    found = bd.survey(x).isel(signal=0)
    return plain(bd.select_band(x, found.offset, found.width))


# Each case's title, its scene, and the call that gives its beams.
CASES = {
    "burst": ("A PSK, GMSK or FM burst beside a stronger jammer", burst, plain),
    "keyed": ("An on-off-keyed carrier beside a stronger jammer", keyed_carrier, plain),
    "captures": ("Real captures on a simulated array with a jammer", real_capture, plain),
    "colliding": ("Three packets that partly collide", colliding, bd.separate),
    "turns": ("Two or three talkers in turn", in_turn, bd.separate),
    "echoes": ("Echoes up to 8 samples late, on 3 or 4 sensors", echoes, tapped),
    "skew": ("Channels skewed by up to 0.2 sample, under two jammers", skew, tapped),
    "antenna": ("One antenna, as an equaliser", one_antenna, tapped),
    "narrow": ("FM in 1% of the band, 14 dB under the noise", narrow_fm, in_its_band),
}
if not RECORDINGS:
    del CASES["captures"]


def recommended(x, case):
    beams = CASES[case][2](x)
    return SimpleNamespace(weights=beams[0].weights, beams=beams)


def loss_db(scene, solution):
    """Of the worst source that is no jammer, in the beam that hears it best."""
    weights = [beam.weights for beam in solution.beams]
    taps = weights[0].shape[1] if weights[0].ndim == 2 else None
    return max(
        scene.sinr_db(scene.optimal_weights(index, taps=taps), index)
        - max(scene.sinr_db(each, index) for each in weights)
        for index, source in enumerate(scene.sources)
        if not isinstance(source, bd.Gaussian)
    )


sweep = bd.Sweep(
    lambda case, rng: CASES[case][1](rng),
    methods={"recommended": recommended},
    over={"case": list(CASES), "samples": SAMPLES},
    metrics={"worst_loss_db": loss_db},
    trials=100,
    seed=0,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--trials", type=int, default=sweep.trials)
    parser.add_argument("--seed", type=int, default=sweep.seed)
    parser.add_argument("--workers", type=int, help="processes; -1 for one on each core")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"no case {min(unknown)!r}; choose from {', '.join(CASES)}")
    over = {"case": given.cases, "samples": SAMPLES}
    chosen = dataclasses.replace(sweep, over=over, trials=given.trials, seed=given.seed)
    results = chosen.run(workers=given.workers).isel(method=0)
    print("| scene | median | 90th percentile | worst (trial) |\n|---|---|---|---|")
    for case in given.cases:
        losses = results.worst_loss_db.sel(case=case).fillna(np.inf).values  # Nothing was found.
        middle, high = np.quantile(losses, [0.5, 0.9], method="higher")
        worst = f"{losses.max():.1f} ({losses.argmax()})"
        print(f"| {CASES[case][0]} | {middle:.2f} | {high:.2f} | {worst} |")
