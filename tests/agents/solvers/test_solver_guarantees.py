"""What a solver guarantees to subclasses, plug-ins and callers who do unusual things."""

import json
import os
import pickle
import signal
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from helpers import EXAMPLES, WindyRing, assert_same_numbers, striped, tensorboard

import mfg_envs
from mfg_agents import (
    ExactAgent,
    ExactDensity,
    FictitiousPlay,
    FlowEstimator,
    MirrorDescent,
    MonteCarloDensity,
    QLearningAgent,
    Responder,
    Solver,
    load_run,
    resume_run,
)
from mfg_agents.evaluation.bounds import sampled_lower_bound
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.runs.storage import load_tree, save_tree
from mfg_envs.games import SIS, BeachBar, CustomGame

SMALL = BeachBar(8, 3)
SIMULATOR = (EXAMPLES / "beach_simulator.py").read_text()


class Outbreak(gymnasium.Env):
    """SIS(horizon=12, infected=0.01, infection=1.0), with no model to read."""

    observation_space, action_space = gymnasium.spaces.MultiDiscrete([13, 2]), gymnasium.spaces.Discrete(2)

    def set_flow(self, flow):
        self.infected = flow[:, 1].tolist()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.luck = self.np_random.random(14).tolist()
        self.time, self.ill = 0, int(self.luck.pop() < 0.01)
        return (0, self.ill), {}

    def step(self, action):
        reward, over = -self.ill - 0.5 * action, self.time == 12
        if not over:
            self.ill = int(self.luck.pop() < (0.7 if self.ill else self.infected[self.time] * (1 - action)))
            self.time += 1
        return (self.time, self.ill), reward, over, False, {}


def test_a_simulator_starts_from_the_policys_own_flow():
    game = SIS(horizon=12, infected=0.01, infection=1.0)
    policy = np.broadcast_to([0.75, 0.25], game.shape)
    solver = FictitiousPlay(Outbreak, QLearningAgent(10), MonteCarloDensity(3000), initial_policy=policy)
    # The first 30 cases vary by a fifth, and the outbreak multiplies that: a standard error of about 0.03.
    assert np.abs(solver.flow - mfg_envs.population_flow(game, policy)).max() < 0.14


def test_the_sampled_score_faces_the_policys_own_flow():
    game = SIS(horizon=15, infected=0.01, infection=1.0)
    policy = mfg_envs.uniform_policy(game)
    earned, _ = sampled_lower_bound(game, policy, np.full((16, 2), 0.5), ExactAgent(), 1, 10_000, 0)
    exact = mfg_envs.expected_return(game, policy, mfg_envs.population_flow(game, policy))
    assert earned == pytest.approx(exact, abs=3 * earned.margin)


def test_merged_paths_with_different_crowds_get_a_warning_with_its_size(mfg):
    with pytest.warns(mfg_envs.GameWarning, match=r"different crowds: one is 0\.\d\d in total variation"):
        FictitiousPlay(WindyRing(merge=True)).run(1)
    error = mfg("train", "helpers:WindyRing", "--game-args", "merge=true", "--iterations", 1)[2]
    assert error.startswith("mfg: warning: Under this policy, paths that merge")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FictitiousPlay(mfg_envs.games.LinearQuadratic(rho=0.5, horizon=2)).run(1)


def test_a_density_cannot_edit_its_policy():
    class Meddling(ExactDensity):
        def estimate(self, env, policy, seed):
            policy[:] = 1 / 3

    with pytest.raises(ValueError, match="read-only"):
        FictitiousPlay(SMALL, density=Meddling()).run(1)


@pytest.mark.parametrize("kind", [FictitiousPlay, MirrorDescent])
def test_a_caller_may_keep_each_rounds_policy(kind):
    solver, kept = kind(SMALL), []
    result = solver.run(3, on_round=lambda row: kept.append(solver.policy))
    assert [mfg_envs.exploitability(SMALL, each) for each in kept] == pytest.approx(result.exploitability)
    assert_same_numbers(result, kind(SMALL).run(3))


def test_a_used_agent_gets_a_warning_and_a_line_in_the_configuration():
    agent = QLearningAgent(200)
    first, second = FictitiousPlay(SMALL, agent), FictitiousPlay(SMALL, agent)
    assert "rounds_trained" not in first.run(2).config["agent"]
    with pytest.warns(UserWarning, match="already trained for 2 round"):
        assert second.run(1).config["agent"]["rounds_trained"] == 2


@pytest.mark.parametrize("base", [FictitiousPlay, MirrorDescent])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_subclass_cannot_leave_an_invalid_policy(base, in_place):
    class Sloppy(base):
        def play_round(self):
            super().play_round()
            if in_place:
                self.policy[0] *= 1.03
            else:
                self.policy = self.policy * 1.03

    with pytest.raises(ValueError, match=r"solver's policy must sum to 1 .* 1\.03"):
        Sloppy(SMALL).run(1)


@pytest.mark.parametrize("base", [FictitiousPlay, MirrorDescent])
def test_a_subclass_may_play_two_rounds_in_one(base):
    class Twice(base):
        def play_round(self):
            super().play_round()
            super().play_round()

    np.testing.assert_array_equal(Twice(SMALL).run(3).exploitability, base(SMALL).run(6).exploitability[::2])


class PassesItsAgent(FictitiousPlay):
    def __init__(self, game, seed=0):
        super().__init__(game, QLearningAgent(300), seed=seed)


class AssignsItsAgent(FictitiousPlay):
    def __init__(self, game, seed=0):
        super().__init__(game, seed=seed)
        self.agent = QLearningAgent(300)
        self.average = self.responder = self.step = "its own"


@pytest.mark.parametrize("kind", [PassesItsAgent, AssignsItsAgent])
def test_a_subclass_that_builds_its_agent_resumes(kind, tmp_path):
    kind(SMALL).run(2, tmp_path)
    assert_same_numbers(resumed := resume_run(tmp_path, 4, solver=kind), kind(SMALL).run(4))
    assert resumed.metrics["env_steps"][-1] == 1200


@pytest.mark.parametrize("game", [SMALL, "simulator"])
def test_metrics_only_reads(game):
    def solver():
        source = f"{EXAMPLES}/beach_simulator.py:BeachSimulator"
        if game is SMALL:
            return FictitiousPlay(SMALL, QLearningAgent(200))
        return Recipe(source, {"n_states": 4, "horizon": 1}, "q-learning", {"steps": 200}).build()

    watched = solver()
    assert_same_numbers(watched.run(2, on_round=lambda row: watched.metrics()), solver().run(2))


def test_the_helpers_give_a_users_solver_the_built_in_numbers(tmp_path):
    class Mine(Solver):
        def __init__(self, game, agent=None, seed=0):
            super().__init__(game, seed)
            self.agent, self.responder, self.estimator = agent, Responder(self, agent), FlowEstimator(self)
            self.policy = mfg_envs.uniform_policy(game)
            self.flow = mfg_envs.population_flow(game, self.policy)

        def play_round(self):
            self.policy = self.responder.respond(self.flow)
            self.flow = self.estimator.flow_of(self.policy, self.flow)

        def state_dict(self):
            return {"policy": self.policy, "flow": self.flow, **self.responder.state_dict()}

        def load_state_dict(self, state):
            self.policy, self.flow = state["policy"], state["flow"]
            self.responder.load_state_dict(state)

    Mine(SMALL, QLearningAgent(500), 4).run(1, tmp_path)
    uniform = mfg_envs.uniform_policy(SMALL)  # A given start has its exact flow, as Mine's has.
    mine, ours = (
        resume_run(tmp_path, 3, solver=Mine),
        FictitiousPlay(SMALL, QLearningAgent(500), seed=4, step_size=1, initial_policy=uniform).run(3),
    )
    for name in ("exploitability", "env_steps", "density_steps"):
        np.testing.assert_allclose(mine.metrics[name], ours.metrics[name], rtol=1e-9)


def test_a_solver_can_be_pickled():
    solver = FictitiousPlay(SMALL, QLearningAgent(200))
    solver.run(1)
    assert_same_numbers(pickle.loads(pickle.dumps(solver)).run(2), solver.run(2))


def test_the_result_offers_both_flows(tmp_path):
    game = SIS(horizon=10)
    FictitiousPlay(game).run(3, tmp_path)
    result = load_run(tmp_path)
    np.testing.assert_allclose(result.own_flow, mfg_envs.population_flow(game, result.policy), atol=1e-12)
    assert np.abs(result.own_flow - result.flow).max() > 0.01


def test_an_edited_simulator_is_refused(mfg, refused):
    Path("mine.py").write_text(SIMULATOR)
    game = ["mine.py:BeachSimulator", "--game-args", "n_states=4", "horizon=1"]
    assert (
        mfg("train", *game, "--agent", "q-learning", "--agent-args", "steps=50", "--iterations", 1, "--out", "run")[0]
        == 0
    )
    Path("mine.py").write_text(SIMULATOR.replace("5 * closeness", "6 * closeness"))
    assert "not the game" in refused("resume", "run", "--iterations", 2, "--game", game[0])
    assert "not the game" in refused("evaluate", "run", "--game", game[0])


@pytest.mark.parametrize("kind", ["agent", "density"])
def test_a_configuration_that_lost_a_part_is_refused(kind, tmp_path):
    FictitiousPlay(SMALL, QLearningAgent(50)).run(1, tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps({**config, kind: None}))
    with pytest.raises(ValueError, match=f"names no {kind}"):
        resume_run(tmp_path, 2)


def roads(scale):
    return CustomGame([1, 0], 1, lambda time, density: -scale * density * [1, 2], [np.eye(2)] * 2)


def test_another_game_is_refused_in_any_unit(tmp_path):
    FictitiousPlay(roads(1e-10)).run(1, tmp_path)
    with pytest.raises(ValueError, match="not the game"):
        resume_run(tmp_path, 2, game=roads(2e-10))


def test_a_closed_terminal_leaves_a_checkpoint(tmp_path):
    def hang_up(row):
        if row["iteration"] == 5:
            raise BrokenPipeError

    with pytest.raises(BrokenPipeError):
        FictitiousPlay(SMALL).run(10, tmp_path / "pipe", on_round=hang_up)
    with pytest.raises(SystemExit):
        before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
        FictitiousPlay(SMALL).run(
            10, tmp_path / "signal", on_round=lambda row: row["iteration"] == 5 and signal.raise_signal(signal.SIGHUP)
        )
    signal.signal(signal.SIGHUP, before)
    assert [load_tree(tmp_path / name / "checkpoint.npz")["round"] for name in ("pipe", "signal")] == [5, 5]


class Rude:
    def __init__(self, misdeed):
        self.misdeed = misdeed

    def best_response(self, env, seed):
        self.misdeed()
        return striped(SMALL)

    def metrics(self):
        return {"flow": 2.5}


def test_a_plug_in_that_changes_folder_moves_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    FictitiousPlay(SMALL, Rude(lambda: os.chdir(elsewhere))).run(3, "run")
    assert (load_run(tmp_path / "run").policy_round, list(elsewhere.iterdir())) == (3, [])
    assert [event.value for event in tensorboard(tmp_path / "run").Scalars("agent_flow")] == [2.5] * 3


def test_a_running_tensorboard_follows_a_resumed_run(tmp_path):
    from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

    FictitiousPlay(SMALL).run(2, tmp_path)
    live = EventAccumulator(str(tmp_path)).Reload()
    for last in (4, 6):
        resume_run(tmp_path, last)
        assert [event.step for event in live.Reload().Tensors("exploitability")] == list(range(last + 1))


def test_a_bfloat16_tensor_survives_a_checkpoint(tmp_path):
    weights = torch.linspace(-3, 3, 7, dtype=torch.bfloat16) / 7
    save_tree(tmp_path / "state.npz", {"weights": weights})
    torch.testing.assert_close(load_tree(tmp_path / "state.npz")["weights"], weights, rtol=0, atol=0)


def test_metrics_without_their_exploitability_are_named_as_damaged(mfg, refused):
    FictitiousPlay(SMALL).run(1, "run")
    Path("run/metrics.csv").write_text("iteration,return\n0,1\n1,2\n")
    assert "metrics.csv is damaged, or not from mfg-envs: it lacks the column" in refused("plot", "run")


def test_a_leftover_lock_is_no_licence_to_overwrite(tmp_path):
    (tmp_path / ".lock").touch()
    (tmp_path / "metrics.csv").write_text("mine")
    with pytest.raises(ValueError, match="would overwrite"):
        FictitiousPlay(SMALL).run(1, tmp_path)
