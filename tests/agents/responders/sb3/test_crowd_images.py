"""The observation "crowd-image", in environments and under Stable-Baselines3."""

from functools import partial

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

import mfg_agents
import mfg_envs
from mfg_agents import FictitiousPlay, SB3Agent, SelfPlay
from mfg_envs import make_crowd_env, make_env, make_game, make_vec_env

pytest.importorskip("stable_baselines3")
import torch
from stable_baselines3.common import env_checker
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecNormalize

IMAGE = "crowd-image"
BEACH = make_game("BeachBar-v0", n_states=6, horizon=2)
STARTS = np.array([[0.5, 0.1, 0.1, 0.1, 0.1, 0.1], [0.1, 0.1, 0.1, 0.1, 0.1, 0.5]])


class Convolution(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 3 * 6 + space["own"].shape[0])
        self.layer = torch.nn.Conv1d(2, 3, 3, padding=1)

    def forward(self, seen):
        return torch.cat([self.layer(seen["crowd"]).relu().flatten(1), seen["own"]], dim=1)


CONVOLVES = {"policy_kwargs": {"features_extractor_class": Convolution}}


def agent(algorithm="PPO", **settings):
    return SB3Agent(algorithm, steps=128, observation=IMAGE, **settings)


@pytest.mark.parametrize("id", ["FourRooms-v0", "PredatorPrey-v0", "BeachBar-v0"])
def test_the_image_holds_the_flow_and_the_player(id):
    game = make_game(id, horizon=3)
    env, plain = (make_env(game, observation=kind) for kind in (IMAGE, "no-crowd"))
    options = {"node": 2, "state": game.n_states - 3}
    seen, full = env.reset(seed=0, options=options)[0], 100 * game.n_states
    assert seen["crowd"].shape == (len(game.populations) + 1, *game.grid.shape)
    assert ((1 + full) ** seen["crowd"][:-1].ravel() - 1) / full == pytest.approx(env.flow[2], abs=1e-6)
    assert np.flatnonzero(seen["crowd"][-1]).tolist() == [game.grid.size - 3]
    assert np.array_equal(seen["own"], plain.reset(options=options)[0])


@pytest.mark.filterwarnings("ignore::UserWarning")  # Stable-Baselines3 advises bytes and 36 pixels for its own CNN.
def test_the_libraries_checkers_pass():
    game = make_game("FourRooms-v0", horizon=3)
    for env in (
        make_env(game, observation=IMAGE),
        make_crowd_env(game, mfg_envs.uniform_policy(game), observation=IMAGE),
    ):
        check_env(env, skip_render_check=True)
        env_checker.check_env(env)
    parallel_api_test(mfg_envs.parallel_env(game, 3, IMAGE))
    envs = make_vec_env(game, num_envs=3, observation=IMAGE, autoreset_mode="SameStep")
    envs.reset(seed=0)
    seen, *_, info = [envs.step([0, 1, 2]) for _ in range(4)][-1]
    assert seen in envs.observation_space
    assert info["final_obs"][1] in envs.single_observation_space


@pytest.mark.parametrize(
    ("algorithm", "settings", "is_stored"),
    [
        ("PPO", {"logit_range": 1.0}, True),
        ("MaskablePPO", {}, True),
        ("DQN", {}, True),
        ("QRDQN", {}, True),
        ("PPO", CONVOLVES, False),
        ("DQN", CONVOLVES, False),
        ("A2C", {"wrap": VecNormalize}, False),
    ],
)
def test_self_play_returns_the_network_and_resumes(algorithm, settings, is_stored, tmp_path):
    learner = agent(algorithm, **settings)
    result = SelfPlay(BEACH, learner, STARTS).run(2)
    seen = make_crowd_env(BEACH, result, num_envs=50, observation=IMAGE).reset(seed=0)[0]
    model = learner.model
    given = model.env.normalize_obs(seen) if "wrap" in settings else seen
    if "DQN" in algorithm:
        assert np.array_equal(result.predict(seen)[0], model.predict(given, deterministic=True)[0])
    else:
        own = model.policy.get_distribution(model.policy.obs_to_tensor(given)[0]).distribution.probs
        assert result.policy(seen) == pytest.approx(own.detach().numpy(), abs=1e-6)
    one = {key: part[0] for key, part in seen.items()}
    assert (result.predict(one)[0].shape, result.predict([one, one])[0].shape) == ((), (2,))
    assert result.probabilities(0, BEACH.initial) == pytest.approx(result.tabulate(BEACH)[0], abs=1e-6)
    SelfPlay(BEACH, agent(algorithm, **settings), STARTS).run(1, out=tmp_path)
    resumed = mfg_agents.resume_run(tmp_path, 2, agent=None if is_stored else agent(algorithm, **settings))
    assert resumed.exploitability.tolist() == result.exploitability.tolist()
    if is_stored:
        assert np.array_equal(mfg_agents.load_run(tmp_path).policy(seen), result.policy(seen))


@pytest.mark.parametrize("solver", [partial(FictitiousPlay, initial_weight=0), SelfPlay])
def test_without_starts_the_response_is_the_networks_table(solver):
    learner = agent(**CONVOLVES, greedy=False)
    loop = solver(BEACH, learner)
    env = make_env(BEACH, loop.crowd().flow, IMAGE)
    result, network = loop.run(1), learner.model.policy
    seen = network.obs_to_tensor(env.observe(np.zeros(6, dtype=int), np.arange(6)))[0]
    own = network.get_distribution(seen).distribution.probs.detach().numpy()
    assert result.policy[0] == pytest.approx(own, abs=1e-6)


def test_fictitious_plays_average_and_a_memory_take_images(tmp_path):
    result = FictitiousPlay(BEACH, agent(), starts=STARTS).run(1, out=tmp_path)
    assert result.policy.observation == IMAGE
    assert mfg_agents.load_network(tmp_path).observation_space["crowd"].shape == (2, 6)
    assert np.isfinite(FictitiousPlay(BEACH, agent("RecurrentPPO")).run(1).exploitability).all()


def test_what_cannot_work_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="needs a finite game's grid"):
        FictitiousPlay(make_game("Execution-v0"), agent())
    with pytest.raises(ValueError, match="no policy for a dict"):
        FictitiousPlay(BEACH, agent("ARS"))
    with pytest.raises(ValueError, match="MultiInputPolicy"):
        FictitiousPlay(BEACH, agent(policy="CnnPolicy"))
    monkeypatch.setenv("MFG_MAX_CELLS", "5000")
    with pytest.raises(ValueError, match="buffer of images"):
        FictitiousPlay(BEACH, agent("DQN"))
