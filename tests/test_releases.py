"""The two promises: programs written for a release keep working, and the runs that it stored open and resume.

The files that these tests read were made by the release's own code. They are never made again.
"""

import json
import shutil

import make_release
import numpy as np
import pytest
from helpers import ROOT
from make_release import LAST_ROUND, has_deep_agent, numbers_of, own_parts
from public_interface import find, flags, objects, signature

import mfg_envs
from mfg_agents import QLearningAgent, SB3Agent, load_run, resume_run

SUPPORT = ROOT / "tests/support"
RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted(SUPPORT.glob("releases/*.json"))}
STORED = sorted(SUPPORT.glob("stored-runs/*/*"))
# Networks work in float32, and processors round it differently.
TOLERANCE, NETWORK_TOLERANCE = 1e-9, 1e-4
BEFORE_THE_FIT = {"iteration", "env_steps", "density_steps", "response_gap", "response_score"}
OF_THE_PARTICLES = {"states", "actions", "flow_change"}


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


def assert_takes_the_same_calls(function, released, path):
    now = signature(function)
    assert positional(now)[: len(positional(released))] == positional(released), path
    assert [each for each in released if each not in now] == [], path
    added = [each for each in now if each not in released]
    assert [name for name, kind, default in added if default is None and not kind.startswith("VAR")] == [], path


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_every_released_name_is_there_and_takes_the_same_calls(release):
    for path, released in release["names"].items():
        thing = find(path)
        if released is not None:
            assert_takes_the_same_calls(thing, released, path)


def test_every_object_keeps_its_documented_methods_and_attributes():
    made = objects()
    for release in RELEASES.values():
        for path, released in release.get("members", {}).items():
            kind, _, name = path.partition(":")
            assert hasattr(made[kind], name), path
            if released is not None:
                assert_takes_the_same_calls(getattr(made[kind], name), released, path)


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_every_released_flag_and_game_is_still_there(release):
    for command, released in release["flags"].items():
        assert set(released) <= set(flags(command)), command
    assert set(release["games"]) <= set(mfg_envs.list_games())


def assert_close(found, expected, tolerance, name):
    """Each number within `tolerance` of the largest beside it, or of 1: a difference of returns has their rounding."""
    if expected.dtype.kind == "f":
        scale = np.abs(expected[np.isfinite(expected)]).max(initial=1)
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale, err_msg=name)
    else:
        np.testing.assert_array_equal(found, expected, err_msg=name)


def assert_restored(stored, folder, tolerance):
    """Every array that the release stored came back from the solver, or was worked out again from its policy."""
    for file in ("checkpoint.npz", "result.npz"):
        with np.load(stored / file) as then, np.load(folder / file) as now:
            for name in set(then) - {"tree.json"}:
                assert_close(now[name], then[name], tolerance, f"{name} in {file}")


def follows_a_fit(name, result):
    """Whether a number comes from the average's network, whose fit takes enough steps to magnify any rounding."""
    if isinstance(result.policy, np.ndarray) or ".weights." in name or name in BEFORE_THE_FIT:
        return False
    return hasattr(result, "test_starts") or name not in OF_THE_PARTICLES


@pytest.mark.filterwarnings("ignore:The tolerance of", "ignore:Under this policy, paths that merge")
@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_run_is_restored_and_resumes_to_the_numbers_of_its_release(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "run")
    old, expected = load_run(folder), dict(np.load(stored / "resumed.npz"))
    parts, is_deep = own_parts(old.config, ROOT), has_deep_agent(old.config)
    has_network = is_deep or not isinstance(old.policy, np.ndarray)

    resume_run(folder, old.policy_round, **parts)
    assert_restored(stored, folder, NETWORK_TOLERANCE if has_network else TOLERANCE)

    # Where a round learns from the last round's network, only the first is free of magnified rounding.
    is_short = is_deep or hasattr(old, "test_starts")
    last_round = old.policy_round + 1 if is_short else LAST_ROUND
    new = resume_run(folder, last_round, **parts)
    for name, values in old.metrics.items():
        np.testing.assert_array_equal(new.metrics[name][: len(values)], values, err_msg=name)
    found = numbers_of(new, folder)
    has_stopped_early = any(len(expected[name]) > last_round + 1 for name in expected.keys() & new.metrics)
    for name, values in expected.items():
        if name in new.metrics:
            values = values[: last_round + 1]
        elif has_stopped_early:
            continue
        if follows_a_fit(name, new):
            np.testing.assert_array_equal(np.isfinite(found[name]), np.isfinite(values), err_msg=name)
        else:
            assert_close(found[name], values, NETWORK_TOLERANCE if is_short else TOLERANCE, name)


@pytest.mark.parametrize("commit", RELEASES)
def test_what_a_release_has_stored_is_not_replaced(commit, monkeypatch):
    # A clone may be too shallow to have the commit.
    monkeypatch.setattr(make_release, "git", lambda *words: commit.encode())
    with pytest.raises(SystemExit, match=f"{commit}.json exists"):
        make_release.release(commit)


def test_a_stored_sweep_is_reused_but_for_an_entry_whose_defaults_changed(mfg):
    shutil.copytree(SUPPORT / "stored-sweep", "sweep")
    status, out, _ = mfg("sweep", "sweep/study.toml", "--out", "sweep/out", "--dry-run")
    assert (status, out.count(" finished")) == (0, 2)
    status, out, err = mfg("sweep", "sweep/study.toml", "--out", "sweep/out")
    assert (status, (out + err).count("runs again")) == (0, 1)
    assert "q-learning steps=300 runs again" in out + err


def test_a_stored_sweep_is_reused_whole_with_the_released_settings_spelt_out(mfg, tmp_path):
    study = shutil.copytree(SUPPORT / "stored-sweep", tmp_path / "sweep") / "study.toml"
    study.write_text(study.read_text().replace("steps = 300", "steps = 300, visit_decay = 0, greedy_episodes = 0"))
    status, out, _ = mfg("sweep", str(study), "--out", str(study.with_name("out")), "--dry-run")
    assert (status, out.count(" finished")) == (0, 3)
    assert mfg("sweep", str(study), "--out", str(study.with_name("out")))[0] == 0


@pytest.mark.filterwarnings("ignore:This run's agent had other values")
@pytest.mark.parametrize(
    ("name", "agent"),
    [("crowd-in-transitions", lambda: QLearningAgent(1000)), ("ppo", lambda: SB3Agent("PPO", steps=1024))],
)
def test_a_program_that_passes_its_agent_again_resumes_with_the_earlier_defaults(name, agent, tmp_path):
    folder = shutil.copytree(SUPPORT / "stored-runs/1" / name, tmp_path / "run")
    found = resume_run(folder, load_run(folder).policy_round + 1, agent=agent()).exploitability
    assert_close(found, np.load(folder / "resumed.npz")["exploitability"][: len(found)], NETWORK_TOLERANCE, name)
