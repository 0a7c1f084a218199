"""Measure what the thresholds in blind() are fitted to, and print each beside its measurement.

`python sweeps/calibration/blind_thresholds.py` takes about a minute.
"""

import argparse

import numpy as np
from scipy.optimize import linprog

import beamdsl as bd
from beamdsl._methods.blind import envelope
from beamdsl._methods.blind.bursts.scan import strongest_lead
from beamdsl._methods.blind.extraction import best_refinement, convex_step
from beamdsl._methods.blind.gate import gate_of
from beamdsl._methods.blind.glitches import chance_leverage
from beamdsl._methods.blind.whitening import whiten
from beamdsl._solvers.choice import Settings

SHAPES = [(size, size * ratio) for size in (2, 4, 8) for ratio in (5, 10, 30, 100)]


def noise(rng, size, count):
    return whiten(rng.normal(size=(size, 2 * count)).view(complex), None)


def least_dispersion(white):
    factor = convex_step(white, len(white.samples), Settings(tolerance=1e-2), None).factor
    return best_refinement(white, factor).dispersion


def chance_dispersions(rng, trials):
    """Fit 0.273·exp(−decay·√share)·(1 − share)^power closely under the first percentiles."""
    print("| dimensions × samples | first percentile in noise | threshold |\n|---|---|---|")
    terms, drops = [], []
    for size, count in SHAPES:
        first = np.quantile(
            [least_dispersion(noise(rng, size, count)) for _ in range(trials)], 0.01
        )
        print(f"| {size} × {count} | {first:.4f} | {envelope.chance_dispersion(size, count):.4f} |")
        share = (2 * size + 1) / count
        terms.append([share**0.5, -np.log(1 - share)])
        drops.append(np.log(envelope.GAUSSIAN_DISPERSION / first))
    decay, power = linprog(np.sum(terms, axis=0), -np.array(terms), -np.array(drops)).x
    print(f"\nfitted decay {decay:.1f} and power {power:.1f}", end="; ")
    print(f"in use {envelope.CHANCE_DECAY} and {envelope.CHANCE_POWER}\n")


def moments(source, count, seed=0, noise_share=0.0):
    """The dispersion and the kurtosis of a source's signal, with that share of noise."""
    scene = bd.Scene(bd.ULA(1), source, noise_power=noise_share / (1 - noise_share) + 1e-12)
    size = np.abs(scene.simulate(count, seed))
    return size.var() / size.mean() ** 2, np.mean(size**4) / np.mean(size**2) ** 2


def envelopes(trials):
    print("| signal | dispersion | kurtosis | its standard error × √N |\n|---|---|---|---|")
    sources = {"16-QAM": bd.QAM(0), "64-QAM": bd.QAM(0, order=64)}
    for rolloff in (0.2, 0.35, 0.5):
        pulse = {"samples_per_symbol": 4, "rolloff": rolloff}
        sources[f"QPSK, roll-off {rolloff}"] = bd.QPSK(0, **pulse)
        sources[f"BPSK, roll-off {rolloff}"] = bd.PSK(0, order=2, **pulse)
        sources[f"16-QAM, roll-off {rolloff}"] = bd.QAM(0, **pulse)
    for name, source in sources.items():
        measured = np.array([moments(source, 2500, seed) for seed in range(1 + trials // 5)])
        (dispersion, kurtosis), error = measured.mean(axis=0), 50 * measured[:, 1].std()
        print(f"| {name} | {dispersion:.3f} | {kurtosis:.2f} | {error:.1f} |")
    print("\n| SINR of QPSK, dB | dispersion | over the noise's share |\n|---|---|---|")
    for sinr_db in (1, 4, 11, 20):
        share = 1 / (1 + 10 ** (sinr_db / 10))
        dispersion = moments(bd.QPSK(0), 100_000, noise_share=share)[0]
        print(f"| {sinr_db} | {dispersion:.3f} | {dispersion / share:.2f} |")


def false_alarms(rng, trials):
    print("\n| noise, sensors × samples | a lead | a gate | a glitch |\n|---|---|---|---|")
    for size, count in [(2, 200), (8, 200), (4, 2000), (16, 2000)]:
        alarms = np.zeros(3)
        for _ in range(trials):
            white = noise(rng, size, count).samples
            longest = (np.abs(white) ** 2).sum(axis=0).max()
            lead, gate = strongest_lead(white, size), gate_of(np.abs(white[0]))
            alarms += [lead is not None, gate is not None, longest > chance_leverage(size, count)]
        print(f"| {size} × {count} |", " | ".join(f"{n / trials:.1%}" for n in alarms), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    trials, rng = parser.parse_args().trials, np.random.default_rng(0)
    chance_dispersions(rng, trials)
    envelopes(trials)
    false_alarms(rng, trials // 2)
