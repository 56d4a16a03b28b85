"""Solving Gymnasium environments with a crowd, also with a memory."""

import csv
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from continuous_games import Drift
from gymnasium_envs import Cue, Walk, hidden
from helpers import assert_same_numbers
from stable_baselines3.common.vec_env import VecNormalize

import mfg_envs
from mfg_agents import FictitiousPlay, ParticleDensity, RandomAgent, SB3Agent, SelfPlay, load_run, plot, resume_run
from mfg_agents.policies.trained import TrainedNetwork
from mfg_envs.games import from_gymnasium


class Remembers:
    """An agent whose response needs no training: it names the first thing that it saw."""

    uses_model = True

    def best_response(self, env, seed):
        return self

    def predict(self, observation, state=None, episode_start=None):
        state = observation[:, 1] if state is None else np.where(episode_start, observation[:, 1], state)
        return (state == 2).astype(int), state

    def state_dict(self):
        return {}

    def load_state_dict(self, state):
        pass


def test_the_commands_need_no_python(mfg):
    game = ("gym:cartpole-v1", "--game-args", "horizon=12", "aversion=0.2", "axes=0")
    learner = ("--agent", "ppo", "--agent-args", "steps=256", "--density-args", "particles=40")
    status, out, _ = mfg("train", *game, *learner, "--iterations", 1, "--out", "r")
    assert status == 0
    assert "lower bound" in out
    assert mfg("resume", "r", "--iterations", 2)[0] == mfg("plot", "r")[0] == mfg("export", "r")[0] == 0
    result = load_run("r")
    assert result.config["game"]["name"] == "gym:CartPole-v1"
    assert 0 < result.metrics["share_playing"][0] < 1
    assert Path("r/plots/statistics.png").exists()
    with Path("r/tables/particles.csv").open() as file:
        assert len(list(csv.DictReader(file))) == round(40 * result.statistics["share_playing"].sum())
    status, out, _ = mfg("evaluate", "r", "--agent-args", "steps=256", "--rounds", 1, "--episodes", 20, "--players", 20)
    assert status == 0
    assert "lower bound on exploitability" in out


def test_a_table_is_solved_by_its_id(mfg):
    assert mfg("solve", "gym:FrozenLake-v1", "--game-args", "horizon=5", "aversion=0.02", "--out", "r")[0] == 0
    assert mfg("evaluate", "r", "--skip", "sampled")[0] == mfg("plot", "r")[0] == 0


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (("gym:CartPol-v1",), "Did you mean CartPole"),
        (("gym:CartPole",), "whole id"),
        (("gym:CartPole-v1",), "needs the argument horizon"),
        (("gym:CartPole-v1", "--game-args", "horizon=5"), "no exact agent"),
    ],
)
def test_mistakes_get_one_line(refused, words, reason):
    assert reason in refused("train", *words)


def test_a_stored_id_imports_no_module(tmp_path):
    FictitiousPlay(from_gymnasium("FrozenLake-v1", 2)).run(1, tmp_path)
    config = tmp_path / "config.json"
    config.write_text(config.read_text().replace("gym:FrozenLake-v1", "gym:this:FrozenLake-v1"))
    with pytest.raises(ValueError, match="never imports code"):
        resume_run(tmp_path, 2)


def test_a_user_s_memory_is_kept_in_self_play_and_refused_by_the_average(tmp_path):
    game, density = from_gymnasium(lambda: Cue(1), 1), ParticleDensity(50)
    whole = SelfPlay(game, Remembers(), density=density).run(2)
    assert whole.metrics["return"][-1] == 1
    SelfPlay(game, Remembers(), density=density).run(1, tmp_path)
    with pytest.raises(ValueError, match="agent="):
        load_run(tmp_path).predict([[0, 1]])
    again = resume_run(tmp_path, game=game, agent=Remembers())
    assert again.predict([[1, 0], [1, 0]], again.predict([[0, 1], [0, 2]])[1], [False, False])[0].tolist() == [0, 1]
    assert_same_numbers(resume_run(tmp_path, 2, game=game, agent=Remembers()), whole)
    with pytest.raises(ValueError, match="use self-play"):
        FictitiousPlay(game, Remembers(), density).run(1)


def test_self_play_returns_and_stores_the_trained_network(tmp_path):
    game, agent = mfg_envs.games.Execution(horizon=1), SB3Agent("PPO", 64, wrap=VecNormalize)
    SelfPlay(game, agent, density=ParticleDensity(50)).run(1, tmp_path)
    states, (low, high) = np.linspace(0, 10, 9)[:, None], (game.action_space.low, game.action_space.high)
    seen = agent.model.get_env().normalize_obs(mfg_envs.make_env(game, observation="no-crowd").observe([1] * 9, states))
    theirs = low + (high - low) * (agent.model.predict(seen, deterministic=True)[0] + 1) / 2
    np.testing.assert_allclose(load_run(tmp_path).predict(np.c_[np.ones(9), states])[0], theirs, atol=1e-4)
    assert FictitiousPlay(game, RandomAgent(), initial_policy=tmp_path).run(0).policy.cells == ()


@pytest.mark.parametrize("starts", [None, "bumps"])
def test_self_play_resumes_a_network_that_no_run_can_store(starts, tmp_path):
    def solver():
        game = mfg_envs.games.BeachBar(4, 1) if starts else mfg_envs.games.Execution(horizon=1)
        return SelfPlay(game, SB3Agent("PPO", 64, policy_kwargs={"activation_fn": "ELU"}), starts)

    solver().run(2, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 3), solver().run(3))


def test_recurrent_self_play_recalls_a_cue_and_so_does_its_stored_run(tmp_path):
    game = from_gymnasium(lambda: Cue(1), 1)
    agent = SB3Agent("RecurrentPPO", steps=4096, num_envs=32, wrap=VecNormalize)
    assert SelfPlay(game, agent, None, density=ParticleDensity(100)).run(3, tmp_path).metrics["return"][-1] > 0.9
    result = load_run(tmp_path)
    _, state = result.predict([[0, 1], [0, 2]])
    assert result.predict([[1, 0], [1, 0]], state, [False, False])[0].tolist() == [0, 1]
    assert len(set(result.predict([[1, 0], [1, 0]], state, [True, True])[0])) == 1
    assert mfg_envs.score_policy(game, result, 50, 2).earned > 0.9


@pytest.mark.parametrize("make", [lambda: from_gymnasium(Walk, 2), Drift])
def test_the_stored_network_acts_as_the_library_s_and_resumes(make, tmp_path):
    def solver():
        network = {"n_lstm_layers": 2, "net_arch": [8], "activation_fn": "ReLU"}
        agent = SB3Agent("RecurrentPPO", steps=128, policy_kwargs=network)
        return SelfPlay(make(), agent, None, density=ParticleDensity(20))

    whole = (unbroken := solver()).run(2)
    assert isinstance(whole.policy, TrainedNetwork)
    env, ours, theirs = mfg_envs.make_env(make(), observation="no-crowd"), None, None
    for time, place in enumerate(np.random.default_rng(0).normal(size=(3, 5, 1))):
        actions, ours = whole.predict(np.column_stack([np.full(5, time), place]), ours)
        others, theirs = unbroken.agent.model.predict(env.observe([time] * 5, place), theirs, deterministic=True)
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert actions.shape == others.shape
    solver().run(1, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 2, game=make()), whole)
    with pytest.raises(ValueError, match="cannot start from a policy with a memory"):
        FictitiousPlay(make(), RandomAgent(), initial_policy=tmp_path)


def test_on_a_finite_game_a_memory_becomes_the_table_of_its_frequencies():
    class Alternates(Remembers):
        def predict(self, observation, state=None, episode_start=None):
            state = observation[:, 1] % 2 if state is None else state
            return 2 * state, state

    game = mfg_envs.make_game("BeachBar-v0", n_states=6, horizon=2)
    policy = SelfPlay(game, Alternates(), None).run(1).policy
    np.testing.assert_array_equal(policy[0].argmax(axis=1), [0, 2] * 3)
    assert not policy[:, :, 1].any()
    assert ((policy[2, :, 0] > 0) & (policy[2, :, 0] < 1)).any()
    assert FictitiousPlay(game, SB3Agent("RecurrentPPO", steps=128)).run(1).metrics["density_steps"][-1] > 0


def test_a_memory_is_refused_where_no_sample_can_carry_it():
    beach = mfg_envs.make_game("BeachBar-v0", n_states=6, horizon=2)
    with pytest.raises(ValueError, match="memory"):
        SelfPlay(beach, SB3Agent("RecurrentPPO", steps=128), "bumps").run(1)
    with pytest.raises(ValueError, match="memory"):
        SelfPlay(beach, Remembers(), "bumps").run(1)
    with pytest.raises(ValueError, match="without common noise"):
        FictitiousPlay(Drift(wind=1.0), Remembers(), ParticleDensity(20)).run(1)


def test_a_stored_policy_takes_rows_of_time_and_a_discrete_observation():
    game = from_gymnasium(hidden("FrozenLake-v1", is_slippery=False), 3)

    class Parity(Remembers):
        def best_response(self, env, seed):
            return lambda rows: np.where(rows[:, 1] == 1, 0, 2)  # Right, and back again.

    result = FictitiousPlay(game, Parity(), ParticleDensity(20)).run(1)
    assert (result.policy(np.array([[0, 0], [1, 1]]))[[0, 1], [2, 0]] > 0.9).all()


def test_a_sweep_takes_ids_and_reuses_its_runs(mfg):
    Path("study.toml").write_text(
        'games = [{name = "gym:CartPole-v1", horizon = 2}]\nagents = ["random"]\nseeds = [0]\niterations = 0'
    )
    times = []
    for _ in range(2):
        assert mfg("sweep", "study.toml", "--out", "s", "--workers", 1)[0] == 0
        times.append({path.parent: path.stat().st_mtime_ns for path in Path("s").rglob("result.npz")})
    assert times[0] == times[1]
    assert {load_run(run).config["game"]["name"] for run in times[0]} == {"gym:CartPole-v1"}


def test_a_picture_has_a_row_for_each_discrete_observation():
    result = FictitiousPlay(from_gymnasium(Cue, 1), RandomAgent(), ParticleDensity(20)).run(0)
    shares = plot(result, "flow").axes[0].images[0].get_array()
    np.testing.assert_allclose([shares[0], shares[1:].sum(axis=0)], np.eye(2)[::-1])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_picture_shows_a_crowd_that_leaves_at_once(dimension):
    def make():
        space = gymnasium.spaces.Box(-np.inf, np.inf, (dimension,))
        return gymnasium.wrappers.TransformObservation(Walk(-np.inf), lambda seen: seen.repeat(dimension), space)

    result = FictitiousPlay(from_gymnasium(make, 3), RandomAgent(), ParticleDensity(20)).run(0)
    first = plot(result, "flow").axes[0]
    if dimension == 2:
        assert first.images[0].norm.vmin == 0  # Empty panels do not stretch the scale.
    else:
        assert np.isfinite(first.collections[0].get_offsets()).sum() == 2 * 20


class Plays(Remembers):
    """An agent whose response is a given function of rows [time, *observation]."""

    def __init__(self, policy):
        self.policy = policy

    def best_response(self, env, seed):
        return self.policy


def test_the_average_of_a_response_to_long_episodes_still_reads_the_time():
    def turns(rows):
        return 0.5 * np.sign(np.sin((rows[:, :1] + 0.5) * np.pi / 10))

    average = FictitiousPlay(from_gymnasium(Walk, 39), Plays(turns), density=ParticleDensity(64)).run(1).policy
    rows = np.column_stack([np.repeat([5, 15, 25, 35], 100), np.full(400, 2.5)])  # One place, passed both ways.
    assert np.abs(average(rows, np.random.default_rng(0)) - turns(rows)).mean() < 0.15
