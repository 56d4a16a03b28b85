import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import EXAMPLES, assert_same_numbers, constant_game
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, CheckpointCallback, EveryNTimesteps
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mfg_agents import FictitiousPlay, SB3Agent, load_network, resume_run, tabulate
from mfg_agents.recipes.user_code import load_source
from mfg_envs import InputError, make_env, make_vec_env
from mfg_envs.games import BeachBar, LeftRight

SMALL = BeachBar(10, 4)


def arena(game, agent, flow=None):
    return make_vec_env(game, flow, agent.num_envs, agent.observation)


def probabilities(model, env):
    def predict(seen):
        return model.policy.get_distribution(model.policy.obs_to_tensor(seen)[0]).distribution.probs

    return tabulate(env, predict)


class Counter(BaseCallback):
    def _on_step(self):
        return True


def test_a_callback_sees_every_step():
    counter = Counter()
    agent = SB3Agent("PPO", 512, callback=[CallbackList([counter, EveryNTimesteps(64, Counter())])])
    assert agent.model is None
    result = FictitiousPlay(SMALL, agent).run(2)
    assert counter.n_calls * agent.num_envs == result.metrics["env_steps"][-1]
    assert isinstance(agent.model, PPO)
    assert counter.model is agent.model


def test_a_copy_of_a_trained_agent_goes_on_as_it_does():
    agent = SB3Agent("PPO", 128)
    agent.best_response(arena(SMALL, agent), 0)
    twins = [copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))]
    expected = agent.best_response(arena(SMALL, agent), 1)
    for twin in twins:
        np.testing.assert_array_equal(twin.best_response(arena(SMALL, twin), 1), expected)


def test_a_timed_callback_keeps_its_pace_across_rounds():
    counter = Counter()
    FictitiousPlay(SMALL, SB3Agent("A2C", 64, 4, callback=CallbackList([EveryNTimesteps(24, counter)]))).run(3)
    assert counter.n_calls == 3 * 64 // 24


@pytest.mark.parametrize(("algorithm", "is_nested"), [("PPO", False), ("DQN", True)])
def test_every_rounds_checkpoints_are_kept(algorithm, is_nested, tmp_path):
    saver = CheckpointCallback(1 if is_nested else 16, tmp_path)
    agent = SB3Agent(algorithm, 64, 4, callback=EveryNTimesteps(64, saver) if is_nested else saver)
    FictitiousPlay(SMALL, agent).run(3)
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == [f"rl_model{round}_64_steps.zip" for round in ("", "_round2", "_round3")]
    assert type(agent.model).load(tmp_path / names[-1]).num_timesteps == 64


def test_a_callback_can_end_a_round():
    agent = SB3Agent(steps=512, callback=lambda local, _: local["self"].num_timesteps < 80)
    assert FictitiousPlay(SMALL, agent).run(1).metrics["env_steps"][-1] == 80


@pytest.mark.parametrize("single", [False, True])
def test_a_normaliser_keeps_its_statistics_and_the_response_sees_through_it(single):
    agent = SB3Agent("PPO", 128, num_envs=8, wrap=VecNormalize, greedy=False)
    env = make_env(SMALL, observation="features") if single else arena(SMALL, agent)
    for seed in range(2):
        response = agent.best_response(env, seed)
    normaliser, policy = agent.model.get_vec_normalize_env(), agent.model.policy
    assert normaliser.ret_rms.count == pytest.approx(256, abs=0.01)
    assert normaliser.obs_rms.count > 256
    seen = torch.as_tensor(normaliser.normalize_obs(make_env(SMALL, observation="features").reset(seed=0)[0]))
    node, state = make_env(SMALL).reset(seed=0)[0]
    expected = policy.get_distribution(seen[None]).distribution.probs[0].detach()
    np.testing.assert_allclose(response[node, state], expected, rtol=1e-5)


@pytest.mark.parametrize("algorithm", ["DQN", "PPO"])
def test_a_run_with_a_normaliser_resumes_bit_for_bit(algorithm, tmp_path):
    def agent():
        return SB3Agent(algorithm, 64, 2, wrap=VecNormalize)

    FictitiousPlay(SMALL, agent()).run(1, tmp_path)
    with pytest.raises(InputError, match="pass the agent itself"):
        resume_run(tmp_path, 2)
    assert_same_numbers(resume_run(tmp_path, 2, agent=agent()), FictitiousPlay(SMALL, agent()).run(2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wrap": lambda env: VecFrameStack(env, 2)}, "VecFrameStack changes the observations"),
        ({"wrap": lambda env: None}, "must return a VecEnv"),
        ({"wrap": "VecNormalize"}, "wrap must be a function"),
        ({"callback": Counter}, "not a class"),
        ({"callback": [3]}, "callback must be"),
        ({"logit_range": -1}, "logit_range"),
        *(
            ({"device": name}, "is not available")
            for name in ("cuda:99", "mps:99", "xpu:99", "meta", "nonsense", "cuda:x")
        ),
    ],
)
def test_bad_arguments_are_refused_before_any_step(settings, message):
    env = make_vec_env(SMALL, num_envs=4, observation="features")
    with pytest.raises(InputError, match=message):
        SB3Agent(steps=256, **settings).best_response(env, 0)
    assert env.steps_taken == 0


@pytest.mark.parametrize(("algorithm", "loss"), [("DQN", "loss"), ("PPO", "value_loss"), ("A2C", "policy_loss")])
def test_curves_reach_tensorboard_in_the_games_units(algorithm, loss, tmp_path):
    FictitiousPlay(constant_game(2, 1.0), SB3Agent(algorithm, 512)).run(2, tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = {tag.rpartition("/")[2]: tag for tag in events.Tags()["scalars"]}
    assert {point.value for point in events.Scalars(tags["episode_return"])} == {3}
    steps = [point.step for point in events.Scalars(tags[loss])]
    assert steps == sorted(set(steps))
    assert 8 <= len(steps) <= 32
    assert steps[-1] == 1024


@pytest.mark.parametrize("settings", [{}, {"wrap": VecNormalize}])
def test_a_stored_network_is_the_last_one_trained(settings, tmp_path):
    agent = SB3Agent("PPO", 256, **settings)
    result = FictitiousPlay(SMALL, agent).run(2, tmp_path)
    model = load_network(tmp_path, agent=SB3Agent("PPO", 256, **settings) if settings else None)
    assert isinstance(model, PPO)
    agent.model.get_env().env_method("set_flow", result.flow)
    np.testing.assert_allclose(*(probabilities(each, each.get_env()) for each in (model, agent.model)), rtol=1e-5)


def test_the_network_of_a_run_on_a_simulator(tmp_path):
    simulator = load_source(f"{EXAMPLES}/beach_simulator.py:BeachSimulator")
    agent = SB3Agent("PPO", 128)
    FictitiousPlay(lambda: simulator(4, 2), agent).run(1, tmp_path)
    model = load_network(tmp_path, game=lambda: simulator(4, 2))
    torch.testing.assert_close(model.policy.state_dict(), agent.model.policy.state_dict())


@pytest.mark.parametrize(("make", "message"), [(lambda: None, "not a run of SB3Agent"), (SB3Agent, "no network yet")])
def test_a_run_without_a_network_is_refused(make, message, tmp_path):
    FictitiousPlay(SMALL, make()).run(0, tmp_path)
    with pytest.raises(InputError, match=message):
        load_network(tmp_path)


def test_a_round_starts_from_softened_logits_in_the_same_order():
    agent = SB3Agent("A2C", 2048, logit_range=0.5)
    sure = np.log(agent.best_response(arena(SMALL, agent), 0))
    agent.callback = lambda *_: False
    soft = np.log(agent.best_response(arena(SMALL, agent), 0))
    sure, soft = (logits - logits.min(axis=2, keepdims=True) for logits in (sure, soft))
    assert sure.max() > 0.5
    np.testing.assert_allclose(soft, sure * 0.5 / sure.max(), atol=1e-4)


@pytest.mark.parametrize("algorithm", ["PPO", "A2C"])
def test_an_actor_changes_its_mind_within_a_round(algorithm):
    agent = SB3Agent(algorithm)
    for seed, (left, best) in enumerate([(0.1, 0), (0.1, 0), (0.95, 1)]):
        env = arena(LeftRight(), agent, [[1, 0, 0], [0, left, 1 - left]])
        assert agent.best_response(env, seed)[0, 0, best] > 0.9


def test_a_shallow_copy_counts_its_own_rounds():
    agent = SB3Agent("A2C", steps=64)
    twin = copy.copy(agent)
    FictitiousPlay(LeftRight(), twin).run(1)
    assert (agent.rounds_trained, twin.rounds_trained) == (0, 1)


def test_an_argument_that_is_assigned_between_rounds_takes_effect():
    env, agent = make_env(SMALL), SB3Agent("A2C", steps=16)
    agent.best_response(env, 0)
    agent.steps = 48
    agent.best_response(env, 1)
    assert env.steps_taken == 16 + 48
