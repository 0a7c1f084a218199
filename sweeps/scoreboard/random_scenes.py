"""Scenes in which everything is drawn at random, with constant-modulus sources or without."""

import dataclasses
from typing import NamedTuple

import numpy as np
from real_radio import power

import beamdsl as bd

LEAST_SINR_DB = 8  # A scene is drawn again unless the best weights give each source this much.
LEAST_SAMPLES_ON = 100
LEAST_SAMPLES_A_SENSOR = 20


class Record(NamedTuple):
    """A scene's samples, after the matrix `coupling` has mixed its sensors."""

    scene: bd.Scene
    x: np.ndarray
    coupling: np.ndarray


def recorded(scene, samples, seed, coupling=None):
    coupling = np.eye(scene.array.sensors) if coupling is None else coupling
    return Record(scene, coupling @ scene.simulate(samples, seed), coupling)


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def complex_gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def record_shape(rng):
    """2 to 16 sensors, and 200 to 8,000 samples."""
    sensors = round(log_uniform(rng, 2, 16))
    return sensors, round(log_uniform(rng, max(200, LEAST_SAMPLES_A_SENSOR * sensors), 8000))


def random_coupling(rng, sensors):
    """In a third of the scenes, a matrix whose condition number is between 1 and 10."""
    if rng.random() > 1 / 3:
        return None
    left, _, right = np.linalg.svd(complex_gaussian(rng, sensors, sensors))
    return left * np.geomspace(1, log_uniform(rng, 1, 10), sensors) @ right


def random_bursts(rng, samples, chance):
    """None for a signal that is always on, or one to three bursts that fill 5% to 80%."""
    if rng.random() > chance:
        return None
    on = max(LEAST_SAMPLES_ON, samples * log_uniform(rng, 0.05, 0.8))
    count = rng.integers(1, 1 + min(3, on // LEAST_SAMPLES_ON))
    starts = np.sort(rng.uniform(0, samples - on, count)) + on / count * np.arange(count)
    return [(int(start), int(start + on / count)) for start in starts]


def random_source(rng, samples):
    """PSK with square or shaped pulses, GMSK, FM or a tone, on the band's centre or off it."""
    options = {
        "azimuth": rng.uniform(-70, 70),
        "power": power(rng, -5, 10),
        "bursts": random_bursts(rng, samples, chance=0.4),
    }
    offset = rng.choice([0, rng.uniform(-0.05, 0.05)])
    order, oversampling = rng.choice([2, 4, 8], 2)
    pulse = {"samples_per_symbol": min(oversampling, 4), "rolloff": rng.uniform(0.25, 0.5)}
    kinds = [
        bd.PSK(order=order, offset=offset, **options),
        bd.PSK(order=order, offset=offset, **pulse, **options),
        bd.GMSK(samples_per_symbol=oversampling, offset=offset, **options),
        bd.FM(deviation=rng.uniform(0.02, 0.1), offset=offset, **options),
        bd.Tone(frequency=rng.uniform(-0.4, 0.4), **options),
    ]
    return kinds[rng.choice(len(kinds), p=[0.3, 0.2, 0.2, 0.2, 0.1])]


def random_jammer(rng, samples):
    """Gaussian noise 0 to 30 dB over a source: white or narrow, and steady or in bursts."""
    options = {
        "azimuth": rng.uniform(-70, 70),
        "power": power(rng, 0, 30),
        "bursts": random_bursts(rng, samples, chance=0.25),
    }
    if rng.random() < 0.75:
        return bd.Gaussian(**options)
    window = np.hanning(rng.integers(4, max(5, samples // 100)))
    signal = np.convolve(complex_gaussian(rng, samples + len(window)), window, "valid")
    return bd.Waveform(signal=signal, **options)


def is_jammer(source):
    return isinstance(source, bd.Gaussian | bd.Waveform)


def is_separable(scene, count):
    return all(scene.sinr_db(scene.optimal_weights(k), k) > LEAST_SINR_DB for k in range(count))


def with_sources(rng, seed):
    """One to four sources and up to three jammers, and no more signals than sensors."""
    sensors, samples = record_shape(rng)
    count = rng.integers(1, 1 + min(4, sensors))
    jammers = rng.integers(1 + min(3, sensors - count))
    while True:
        first, *others = [random_source(rng, samples) for _ in range(count)]
        others += [random_jammer(rng, samples) for _ in range(jammers)]
        scene = bd.Scene(bd.ULA(sensors), first, others, power(rng, -25, -5))
        if is_separable(scene, count):
            return recorded(scene, samples, seed, random_coupling(rng, sensors))


def with_rare_packets(rng, seed):
    """Two to four sources of one to three packets each, in a long record that is mostly empty."""
    sensors, samples = rng.integers(3, 9), round(log_uniform(rng, 4000, 200_000))
    count = rng.integers(2, 1 + min(4, sensors))
    jammers = rng.integers(1 + min(2, sensors - count))

    def packets():
        length, number = round(log_uniform(rng, 30, 1000)), rng.integers(1, 4)
        starts = np.sort(rng.integers(samples - number * (length + 1), size=number))
        starts += (length + 1) * np.arange(number)
        return [(int(start), int(start) + length) for start in starts]

    while True:
        sources = [random_source(rng, samples) for _ in range(count)]
        first, *others = [dataclasses.replace(each, bursts=packets()) for each in sources]
        others += [bd.Gaussian(rng.uniform(-70, 70), power(rng, 0, 30)) for _ in range(jammers)]
        scene = bd.Scene(bd.ULA(sensors), first, others, power(rng, -25, -5))
        if is_separable(scene, count):
            return recorded(scene, samples, seed, random_coupling(rng, sensors))


def without_sources(rng, seed):
    """Noise, and up to three jammers."""
    sensors, samples = record_shape(rng)
    jammers = [random_jammer(rng, samples) for _ in range(rng.integers(4))]
    scene = bd.Scene(bd.ULA(sensors), bd.Gaussian(0, power=1e-12), jammers, power(rng, -25, -5))
    return recorded(scene, samples, seed, random_coupling(rng, sensors))


def with_qam(order, rng, seed):
    """2,000 samples of QAM beside one or two white jammers, on 4 to 8 sensors."""
    while True:
        source = bd.QAM(rng.uniform(-60, 60), order=order, offset=rng.uniform(-0.02, 0.02))
        azimuths = rng.uniform(-70, 70, rng.integers(1, 3))
        jammers = [bd.Gaussian(azimuth, power(rng, 0, 20)) for azimuth in azimuths]
        scene = bd.Scene(bd.ULA(rng.integers(4, 9)), source, jammers, power(rng, -25, -15))
        if scene.optimal_sinr_db > 15:
            return recorded(scene, 2000, seed)
