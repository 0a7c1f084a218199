"""Track a QPSK source while a jammer moves and a rival QPSK source grows; measure the rate."""

import argparse
import time
from pathlib import Path

import numpy as np

import beamdsl as bd

ARRAY, BLOCK, NOISE = bd.ULA(8), 500, 0.05


def scene_at(progress: float) -> bd.Scene:
    rival = bd.QPSK(-5, power=10 ** (2 * progress - 1))
    jammer = bd.Gaussian(-70 + 40 * progress, power=100)
    return bd.Scene(ARRAY, bd.QPSK(20), [rival, jammer], NOISE)


def record(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples, with everything moving from each to the next; and what the source sent."""
    still = bd.Scene(ARRAY, bd.QPSK(20), [bd.QPSK(-5, 0), bd.Gaussian(0, 0)], NOISE)
    wanted, rival, jammer = scene_at(0).signals(samples, seed=0)
    progress = np.linspace(0, 1, samples)
    x = still.simulate(samples, seed=0)
    x += ARRAY.steering([-5]) * rival * 10**progress
    x += ARRAY.steering(-70 + 40 * progress) * jammer
    return x, wanted


def draw(times: np.ndarray, curves: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for (label, values), style in zip(curves.items(), ("k--", "-", "-"), strict=True):
        axes.plot(times, values, style, label=label, linewidth=1.2)
    axes.set(xlabel="sample", ylabel="SINR (dB)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="save the figure here")
    parser.add_argument("--quick", action="store_true", help="a short record")
    arguments = parser.parse_args()
    x, sent = record(20_000 if arguments.quick else 200_000)
    bd.track(bd.blind(), x[:, : 2 * BLOCK], block=BLOCK)
    began = time.perf_counter()
    tracked = bd.track(bd.blind(), x, block=BLOCK)
    rate = sent.size / (time.perf_counter() - began)

    middles, weights = (tracked.start + tracked.stop).values / 2, tracked.weights.values
    scenes = [scene_at(middle / sent.size) for middle in middles]
    curves = {
        "optimum": [scene.optimal_sinr_db for scene in scenes],
        "track": [scene.sinr_db(w) for scene, w in zip(scenes, weights, strict=True)],
        "the first block's weights": [scene.sinr_db(weights[0]) for scene in scenes],
    }
    losses = np.subtract(curves["optimum"], curves["track"])
    gains = (tracked.output.values * sent.conj()).reshape(-1, BLOCK).mean(axis=1)
    jump = np.degrees(np.abs(np.angle(gains[1:] / gains[:-1]))).max()
    print(f"{rate:,.0f} samples a second, on {ARRAY.sensors} sensors in blocks of {BLOCK}")
    print(f"loss: median {np.median(losses):.2f} dB, worst {losses.max():.2f} dB")
    print(f"largest phase step between blocks: {jump:.2f}°")
    if arguments.plot:
        draw(middles, curves, arguments.plot)
