"""A stored network is plain arrays, so only training needs the extra `deep`."""

import sys

import pytest

from mfg_agents import FictitiousPlay, ParticleDensity, SB3Agent, SelfPlay
from mfg_envs import games

pytest.importorskip("stable_baselines3")


def remove_torch(monkeypatch):
    for name in list(sys.modules):
        if name.partition(".")[0] in ("torch", "stable_baselines3", "sb3_contrib"):
            monkeypatch.setitem(sys.modules, name, None)


def test_a_policy_that_sees_the_crowd_is_evaluated(mfg, refused, monkeypatch, tmp_path):
    SelfPlay(games.BeachBar(6, 2), SB3Agent("PPO", 64, observation="crowd-density"), "bumps").run(1, "run")
    (tmp_path / "mine.py").write_text("class Idle:\n    def best_response(self, env, seed): ...\n")
    status, expected, _ = mfg("evaluate", "run")
    remove_torch(monkeypatch)
    assert mfg("evaluate", "run")[:2] == (status, expected) == (0, expected)
    for game in (("BeachBar-v0", "--solver-args", "starts=bumps"), ("Execution-v0",)):
        assert ".[deep]" in refused("train", *game, "--agent", "mine.py:Idle", "--out", "new")


def test_a_continuous_policy_is_evaluated_unless_an_agent_must_train(mfg, refused, monkeypatch):
    FictitiousPlay(games.Flocking(horizon=1), SB3Agent("PPO", 64), ParticleDensity(100)).run(1, "run")
    words = ("evaluate", "run", "--episodes", 100)
    status, expected, _ = mfg(*words, "--skip", "sampled")
    remove_torch(monkeypatch)
    assert mfg(*words, "--skip", "sampled")[:2] == (status, expected) == (0, expected)
    assert ".[deep]" in refused(*words)
