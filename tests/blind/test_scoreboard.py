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
