"""Plug-ins, games, simulators and solvers written in other ways than the examples."""

import json
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from helpers import WindyRing, assert_same_numbers, striped

import mfg_envs
from mfg_agents import (
    ExactAgent,
    FictitiousPlay,
    MonteCarloDensity,
    QLearningAgent,
    SB3Agent,
    Solver,
    load_run,
    resume_run,
    tabulate,
)
from mfg_agents.recipes.recipe import Recipe
from mfg_envs import Game, ScenarioGraph
from mfg_envs.games import BeachBar, registry

SMALL = BeachBar(6, 2)
CODE = """
import numpy as np
import mfg_agents, mfg_envs

AGENT = mfg_agents.QLearningAgent(300)

class Typed(mfg_agents.ExactAgent):
    def __init__(self, hidden=(8, 8), weights=np.ones(2), squash=np.tanh):
        super().__init__(squash(sum((2,) + hidden) + (weights * 2).sum()))
        self.hidden, self.weights, self.squash = hidden, weights, squash

class Renamed(mfg_agents.ExactAgent):
    def __init__(self, heat=1.0):
        super().__init__(heat)

class Halving(mfg_agents.ExactAgent):
    def __init__(self, heat=1.0):
        super().__init__(heat)
        self.heat = heat / 2

class Forwarding(mfg_agents.FictitiousPlay):
    def __init__(self, game, bonus=1.0, **others):
        super().__init__(game, **others)
        self.bonus = bonus

def roads(cost=2.0):
    return mfg_envs.games.CustomGame([1, 0], 1, lambda time, density: -density * [1, cost], [np.eye(2)] * 2)
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    from mfg_agents.recipes.user_code import load_source

    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(CODE)
    return lambda name: load_source(f"mine.py:{name}")


@dataclass
class Leak(Game):
    rate: float = 0.1
    follows_crowd: bool = False

    def __post_init__(self):
        super().__init__([1, 0], 1, ScenarioGraph.chain(2))

    def reward(self, nodes, flow):
        return -flow

    def transition(self, node, shock, density):
        risk = min(1.0, 0.5 * density[0]) if self.follows_crowd else self.rate
        return [[[1 - risk, risk]], [[0, 1]]]


def test_a_game_registered_as_an_object_keeps_its_settings(monkeypatch):
    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))
    mfg_envs.register_game("Mine-v0", SMALL)
    assert FictitiousPlay(mfg_envs.make_game("Mine-v0")).run(0).config["game"]["arguments"]["n_states"] == 6


def test_an_undeclared_crowd_behind_a_min_is_caught():
    with pytest.raises(ValueError, match="crowd_in_transitions=True"):
        FictitiousPlay(Leak(follows_crowd=True))


class Detour(gymnasium.Env):
    """Action 0 pays 3 at once. Action 1 leads to a state that pays 1 at the last time."""

    observation_space, action_space = gymnasium.spaces.MultiDiscrete([2, 2]), gymnasium.spaces.Discrete(2)

    def set_flow(self, flow):
        pass

    def reset(self, *, seed=None, options=None):
        self.seen = (0, 0)
        return self.seen, {}

    def step(self, action):
        reward = self.seen[1] if self.seen[0] else 3 * (1 - action)
        self.seen = self.seen if self.seen[0] else (1, action)
        return self.seen, reward, False, False, {}


def limited():
    return gymnasium.wrappers.TimeLimit(Detour(), 2)


def test_a_time_limit_ends_a_simulators_horizon():
    result = FictitiousPlay(limited, QLearningAgent(1000, baseline=False), MonteCarloDensity(20)).run(3)
    assert result.policy[0, 0, 0] == 0.875


def test_a_simulator_that_never_ends_is_refused():
    with pytest.raises(ValueError, match="more steps than its 2 node"):
        FictitiousPlay(Detour, QLearningAgent(10))


def test_an_agent_that_fails_on_a_simulator_keeps_the_policy(tmp_path):
    class Fails(QLearningAgent):
        def best_response(self, env, seed):
            return super().best_response(env, seed) if self.state_dict()["round"] < 6 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        FictitiousPlay(limited, Fails(50), MonteCarloDensity(5)).run(10, tmp_path)
    stored = load_run(tmp_path)
    assert (stored.iterations[-1], stored.policy_round, stored.metrics["env_steps"][-1]) == (6, 6, 300)


class Lazy:
    """Has nothing before its first round, and a dict called metrics."""

    metrics = {"kept": "for itself"}  # noqa: RUF012
    uses_model = True

    def best_response(self, env, seed):
        self.table = np.zeros(env.observation_space.nvec)
        return striped(SMALL)

    def values(self, env):
        return self.table

    def state_dict(self):
        return {"table": self.table}

    def load_state_dict(self, state):
        self.table = state["table"]


@pytest.mark.filterwarnings("error")
def test_a_plug_in_may_build_itself_in_its_first_round(tmp_path):
    FictitiousPlay(SMALL, Lazy()).run(0, tmp_path)
    assert np.isfinite(resume_run(tmp_path, 2, agent=Lazy()).metrics["bellman_residual"][1:]).all()


def test_a_state_that_cannot_be_stored_shows_after_one_round(tmp_path):
    class Queued(Lazy):
        def state_dict(self):
            return {"table": deque(self.table)}

    with pytest.raises(ValueError, match="cannot hold the deque"):
        FictitiousPlay(SMALL, Queued()).run(50, tmp_path)
    assert load_run(tmp_path).policy_round == 1


def test_a_solver_may_assign_its_flow():
    class Still(Solver):
        policy = striped(SMALL)

        def play_round(self):
            self.flow = np.eye(3, 6)

    np.testing.assert_array_equal(Still(SMALL).run(1).flow, np.eye(3, 6))


def test_action_wrappers_are_refused():
    with pytest.raises(ValueError, match="cannot see through TransformAction"):
        tabulate(gymnasium.wrappers.TransformAction(mfg_envs.make_env(SMALL), abs, None), len)


def test_an_agent_named_as_an_object_starts_afresh(mine):
    assert_same_numbers(*(Recipe("SIS-v0", agent="mine.py:AGENT").build().run(2) for _ in range(2)))


@pytest.mark.filterwarnings("error")
def test_arguments_come_back_in_their_types(mine):
    def solver():
        return mine("Forwarding")(SMALL, agent=mine("Typed")((-2, -1), np.array([0.25, 0.5])), seed=1, step_size=0.3)

    solver().run(2, "run")
    assert_same_numbers(resume_run("run", 4, agent="mine.py:Typed", solver="mine.py:Forwarding"), solver().run(4))


def test_arguments_that_were_not_stored_are_never_dropped_in_silence(mine):
    FictitiousPlay(SMALL, mine("Renamed")(0.1)).run(1, "renamed")
    with pytest.raises(ValueError, match="argument heat in no attribute"):
        resume_run("renamed", 2, agent="mine.py:Renamed")
    assert resume_run("renamed", 2, agent=mine("Renamed")(0.1)).policy_round == 2
    FictitiousPlay(SMALL, SB3Agent(steps=64, policy_kwargs={"activation_fn": torch.nn.Tanh})).run(1, "tanh")
    with pytest.raises(ValueError, match=r"policy_kwargs .* cannot store"):
        resume_run("tanh", 2, agent="sb3")


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"agent": ExactAgent()}, "is a QLearningAgent"),
        ({"density": "exact"}, "is a MonteCarloDensity"),
        ({"agent": QLearningAgent(7)}, "had steps=50; got 7"),
    ],
)
def test_resuming_with_another_method_is_refused(tmp_path, other, message):
    FictitiousPlay(WindyRing(), QLearningAgent(50)).run(1, tmp_path)
    with pytest.raises(ValueError, match=message):
        resume_run(tmp_path, 2, game=WindyRing(), **other)


def test_a_part_of_the_users_that_comes_back_otherwise_is_refused(mine):
    FictitiousPlay(SMALL, mine("Halving")(0.4)).run(1, "python")
    for other in ("mine.py:Halving", mine("Halving")(0.2)):
        with pytest.raises(ValueError, match=r"had heat=0\.2; got 0\.1"):
            resume_run("python", 2, agent=other)
    recipe = Recipe("SIS-v0", {"horizon": 2}, "mine.py:Halving", {"heat": 0.4})
    recipe.build().run(1, "command")
    assert_same_numbers(resume_run("command", 2, agent="mine.py:Halving"), recipe.build().run(2))


def test_a_game_from_python_resumes_by_its_factory(mine):
    FictitiousPlay(mine("roads")()).run(2, "run")
    assert_same_numbers(resume_run("run", 4, game="mine.py:roads"), FictitiousPlay(mine("roads")()).run(4))


@pytest.mark.parametrize(
    ("agent", "more"),
    [("stable_baselines3:PPO", []), ("dqn", ["train_freq=(2,'step')"]), ("sb3", ["algorithm=ARS", "n_delta=2"])],
)
def test_deep_agents_resume_by_the_name_that_they_were_given(mfg, agent, more):
    train = ["train", "SIS-v0", "--game-args", "horizon=2", "--agent", agent, "--agent-args", "steps=128", *more]
    assert (
        mfg(*train, "--iterations", 1, "--out", "broken")[0] == mfg(*train, "--iterations", 2, "--out", "whole")[0] == 0
    )
    assert mfg("resume", "broken", "--iterations", "2e0", "--agent", agent)[::2] == (0, "")
    assert_same_numbers(load_run("broken"), load_run("whole"))


def test_a_study_may_name_a_users_solver(mine, mfg):
    Path("study.toml").write_text(
        'games = ["SIS-v0"]\nagents = ["mine.py:Forwarding"]\nseeds = [1]\niterations = 1\ntarget = "none"'
    )
    assert mfg("sweep", "study.toml", "--out", "out")[0] == 0


def test_an_agent_that_a_solver_makes_itself_keeps_the_runs_defaults(tmp_path):
    class WithItsOwnAgent(FictitiousPlay):
        def __init__(self, game, seed=0):
            super().__init__(game, SB3Agent("DQN", 64), seed=seed)

    WithItsOwnAgent(mfg_envs.games.BeachBar(5, 2)).run(1, tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    config["agent"]["arguments"]["batch_size"] = 17  # As if that had been the default.
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert resume_run(tmp_path, 2, solver=WithItsOwnAgent).policy_round == 2
