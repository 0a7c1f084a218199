"""Slices of the scoreboard, on seeds that its published table does not use."""

import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

FOLDER = Path(__file__).resolve().parents[2] / "sweeps" / "scoreboard"
# The median and the 90th percentile of the loss in dB, where they are not 0.2 and 0.4.
ALLOWED = {
    "hard/N = 30": (0.6, 1.3),
    "hard/N = 50": (0.4, 0.8),
    "hard/P = 32, noise 10, N = 500": (0.3, 0.5),
    "hard/8 interferers, N = 100": (0.5, 0.8),
    "radio/together": (0.2, 0.8),
    "radio/echoes": (0.3, 0.6),
    "radio/skew": (0.3, 0.6),
}


@pytest.fixture
def scoreboard(monkeypatch, tmp_path):
    """Runs the command, and gives each row's scores."""

    def run(*arguments):
        saved = tmp_path / "scores.jsonl"
        monkeypatch.delitem(sys.modules, "rows", raising=False)
        monkeypatch.setattr(sys, "path", [str(FOLDER), *sys.path])
        monkeypatch.setattr(sys, "argv", ["scoreboard", *map(str, arguments), "--save", str(saved)])
        runpy.run_path(str(FOLDER / "__main__.py"), run_name="__main__")
        rows = {}
        for score in map(json.loads, saved.read_text("utf-8").splitlines()):
            rows.setdefault(score["row"], []).append(score)
        return rows

    return run


def failures(rows):
    return [(name, each["seed"]) for name in rows for each in rows[name] if each["failed"]]


def assert_near_the_optimum(rows):
    for name, scores in rows.items():
        reached = np.percentile([each["value"] for each in scores], [50, 90])
        assert (reached > 0).all() and (reached < ALLOWED.get(name, (0.2, 0.4))).all(), name


@pytest.mark.slow
def test_the_hard_scenes(scoreboard):
    rows = scoreboard("hard", "--scenes", 30)
    assert len(rows) == 18
    assert_near_the_optimum(rows)


def test_a_few_random_scenes(scoreboard):
    rows = scoreboard("random/blind", "random/separate", "random/none", "--scenes", 8)
    assert len(rows) == 3 and len(failures(rows)) <= 1  # A few scenes in a hundred fail.


def test_qam_is_a_source_only_if_any_envelope_will_do(scoreboard):
    rows = scoreboard("qam", "--scenes", 4)
    assert not failures(rows) and not any(each["warned"] for each in rows["qam/64"])
    assert_near_the_optimum({name: rows[name] for name in ("qam/16", "qam/64")})


@pytest.mark.slow
def test_a_few_real_recordings(recordings, scoreboard):
    rows = scoreboard("real", "--scenes", 2)
    assert len(rows) == 2 and not failures(rows)


@pytest.mark.slow
@pytest.mark.parametrize("row", ["burst", "keyed", "colliding", "together", "turns", "crowd"])
def test_bursts(scoreboard, row):
    assert_near_the_optimum(scoreboard(f"radio/{row}", "--scenes", 12))


@pytest.mark.slow
@pytest.mark.parametrize("row", ["echoes", "skew", "antenna"])
def test_taps(scoreboard, row):
    assert_near_the_optimum(scoreboard(f"radio/{row}", "--scenes", 8))


# Each of these scenes is miscounted, or loses 3 dB, without the part of the search that it names.
NEEDS = {
    "the check for bursts before stopping early": ("random/blind", 15),
    "the check for a noise floor before stopping early": ("random/blind", 350),
    "the start from W's own eigenvector": ("random/separate", 417),
    "the start from a coloured spectrum": ("random/separate", 633),
    "the starts from parts of the record": ("random/separate", 66),
    "the starts from the loudest stretches": ("random/separate", 930),
    "the climb under one ring": ("random/separate", 1797),
    "the climb from the real part": ("random/blind", 529),
    "the dimensions beyond the signal subspace": ("random/separate", 23),
    "the model of shaped pulses": ("random/separate", 687),
    "deeper nulls": ("random/separate", 1),
    "one ring for measuring a leak": ("random/separate", 27),
    "the sudden edge of a turn": ("random/separate", 90),
    "the coherence of a turn": ("random/separate", 235),
    "the larger change that a noisy turn needs": ("random/separate", 487),
    "a talker's own gate": ("random/separate", 95),
    "the signatures of bursts": ("random/packets", 6),
    "leaks in the gaps": ("random/packets", 49),
    "strays in either state": ("random/packets", 13),
    "the end of a swing between two gates": ("random/packets", 235),
    "the search within bursts": ("radio/together", 33),
    "companions": ("radio/together", 2),
    "a sure source before the taps stop": ("radio/skew", 21),
    "dither": ("receiver/coarse", 11),
    "the conjugate of a faint copy": ("receiver/images", 0),
}


@pytest.mark.slow
@pytest.mark.parametrize(("row", "seed"), NEEDS.values(), ids=NEEDS)
def test_a_scene_that_needs(scoreboard, row, seed):
    ((score,),) = scoreboard(row, "--seeds", seed).values()
    assert not score["failed"] and not score["surplus"]


@pytest.mark.slow
def test_a_real_sum_whose_most_promising_start_leads_nowhere(recordings, scoreboard):
    assert not failures(scoreboard("real/sums", "--seeds", 20_015))


def test_a_seed_gives_the_same_score_in_any_run(scoreboard, tmp_path, capsys):
    (first,) = scoreboard("hard/tone", "--first", 4, "--scenes", 3).values()
    earlier = (tmp_path / "scores.jsonl").rename(tmp_path / "earlier.jsonl")
    again = scoreboard("hard/FM", "hard/tone", "--seeds", 5, "--against", earlier)["hard/tone"]
    assert again[0]["value"] == pytest.approx(first[1]["value"])
    assert "| hard/tone | dB | 1 | {0:.3f} → {0:.3f} |".format(first[1]["value"]) in (
        capsys.readouterr().out
    )


def test_one_bare_sensor_fails_and_its_seeds_are_listed(scoreboard, monkeypatch, capsys):
    bare = SimpleNamespace(solve=lambda x: SimpleNamespace(weights=np.eye(len(x))[0]))
    monkeypatch.setattr("beamdsl.blind", lambda: bare)
    assert failures(scoreboard("hard/FM", "--seeds", 3, 7)) == [("hard/FM", 3), ("hard/FM", 7)]
    assert "hard/FM fails on seeds 3 (" in capsys.readouterr().out


def test_an_unknown_row_is_named(scoreboard, capsys):
    with pytest.raises(SystemExit):
        scoreboard("radar")
    assert "no row starts with 'radar'" in capsys.readouterr().err
