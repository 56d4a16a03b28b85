"""Stable-Baselines3's algorithms on continuous games."""

import numpy as np
import pytest
from gymnasium import spaces

import mfg_agents
import mfg_envs
from mfg_agents import FictitiousPlay, ParticleDensity, SB3Agent, SelfPlay
from mfg_envs.continuous_game import ExactResponse
from mfg_envs.errors import InputError

vec_env = pytest.importorskip("stable_baselines3.common.vec_env")


class Aim(mfg_envs.ContinuousGame):
    """The best action is 12 on the left and 17 on the right, in a box that is far from [−1, 1]."""

    def __init__(self, discrete=False):
        actions = spaces.Discrete(20) if discrete else spaces.Box(10.0, 20.0, (1,))
        super().__init__(spaces.Box(0.0, 1.0, (1,)), actions, mfg_envs.ScenarioGraph.chain(1))

    def sample_initial(self, count, rng):
        return rng.random((count, 1))

    def summarise(self, node, states, actions):
        return None

    def reward(self, node, states, actions, crowd):
        return -np.abs(actions.reshape(-1) - np.where(states[:, 0] < 0.5, 12, 17))

    def step(self, node, shock, states, actions, crowd, rng):
        return states

    def exact_response(self, crowds):
        return ExactResponse(lambda node, states: np.where(states[:, 0] < 0.5, 12, 17))


def aims(agent, game):
    env = mfg_envs.make_vec_env(game, num_envs=agent.num_envs, observation="features")
    for seed in range(2):
        response = agent.best_response(env, seed)
    seen = env.observe([0, 0], [[0.2], [0.8]])
    np.testing.assert_array_equal(response(seen), response(seen))
    return response(seen).ravel()


@pytest.mark.parametrize(
    ("algorithm", "wrap"), [("PPO", None), ("PPO", vec_env.VecNormalize), ("A2C", None), ("SAC", None), ("TD3", None)]
)
def test_a_response_is_the_best_action_in_the_games_units(algorithm, wrap):
    assert aims(SB3Agent(algorithm, 8192, 64, wrap=wrap), Aim()) == pytest.approx([12, 17], abs=1)


@pytest.mark.parametrize("algorithm", ["DQN", "PPO", "A2C"])
def test_discrete_actions_are_learned_too(algorithm):
    assert aims(SB3Agent(algorithm, 4096, 32), Aim(discrete=True)) == pytest.approx([12, 17], abs=1)


@pytest.mark.parametrize(("algorithm", "discrete"), [("SAC", False), ("TD3", False), ("PPO", True)])
def test_a_resumed_run_has_the_same_network(algorithm, discrete, tmp_path):
    game, unbroken = Aim(discrete), SB3Agent(algorithm, 128)
    SelfPlay(game, unbroken, density=ParticleDensity(50)).run(2)
    SelfPlay(game, SB3Agent(algorithm, 128), density=ParticleDensity(50)).run(1, tmp_path / "run")
    mfg_agents.resume_run(tmp_path / "run", 2, game=game)
    stored = mfg_agents.load_network(tmp_path / "run", game=game)
    for name, weights in unbroken.model.policy.state_dict().items():
        np.testing.assert_array_equal(stored.policy.state_dict()[name], weights)
    assert stored.get_env().action_space == (game.action_space if discrete else spaces.Box(-1.0, 1.0, (1,)))


def test_a_round_starts_with_some_noise_however_little_the_last_one_left():
    agent, env = SB3Agent("PPO", 128, 8, learning_rate=1e-9), mfg_envs.make_vec_env(Aim(), num_envs=8)
    agent.best_response(env, 0)
    state = agent.state_dict()
    state["memory"]["weights"]["log_std"].fill_(-10)
    agent.load_state_dict(state)
    agent.best_response(env, 1)
    assert agent.model.policy.log_std.exp().item() == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize(("algorithm", "num_envs"), [("SAC", 4), ("TD3", 4), ("TD3", None)])
def test_a_replay_buffer_holds_recent_rewards_about_one_baseline_and_in_one_unit(algorithm, num_envs):
    game = mfg_envs.make_game("Execution-v0", horizon=2, impact=0.0, duration=2.0)
    env = mfg_envs.make_vec_env(game, num_envs=num_envs) if num_envs else mfg_envs.make_env(game)
    agent = SB3Agent(algorithm, 160, gradient_steps=1)
    agent.best_response(env, 0)
    buffer = agent.model.replay_buffer
    (nodes, stock), rate = buffer.observations.reshape(-1, 2).T, 12.5 * buffer.actions.ravel() - 7.5
    paid = np.where(nodes == 2, -2.5 * stock**2, -0.1 * stock**2 - 0.2 * rate**2)
    centred = paid - [paid[nodes == node].mean() for node in nodes]
    assert buffer.rewards.size == 40
    np.testing.assert_allclose(buffer.rewards.ravel(), centred / centred.std(), atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "effort"), [({}, 3), ({"gradient_steps": 2}, 1), ({"gradient_steps": 1, "first_effort": 2}, 2)]
)
def test_the_first_two_rounds_take_more_gradient_steps_unless_the_user_gave_their_number(settings, effort):
    agent, env, updates = SB3Agent("TD3", 32, 4, **settings), mfg_envs.make_vec_env(Aim(), num_envs=4), []
    for seed in range(3):
        agent.best_response(env, seed)
        updates.append(agent.model._n_updates)
    assert updates[0] == updates[1] == effort * updates[2] > 0


@pytest.mark.parametrize("horizon", [5, 20, 31])
def test_a_replay_buffer_holds_whole_episodes_before_the_first_update(horizon):
    ended = []

    def stop_at_the_first_update(frame, _):
        ended.append(frame["dones"].all())
        return len(ended) < frame["self"].train_freq.frequency

    agent = SB3Agent("TD3", callback=stop_at_the_first_update)
    solver = SelfPlay(mfg_envs.make_game("Execution-v0", horizon=horizon), agent, density=ParticleDensity(50))
    solver.play_round()
    assert any(ended)
    assert agent.model._n_updates == 0


def test_sac_goes_on_with_its_optimisers_and_entropy_coefficient():
    starts = []

    def note(frame, _):
        if frame["self"].num_timesteps == 8:
            starts.append(frame["self"].log_ent_coef.item())
        return True

    agent, env = SB3Agent("SAC", 512, 8, callback=note), mfg_envs.make_vec_env(Aim(), num_envs=8)
    agent.best_response(env, 0)
    first = agent.model
    agent.best_response(env, 1)
    assert starts[0] != starts[1] == first.log_ent_coef.item()
    for optimiser in (agent.model.actor.optimizer, agent.model.critic.optimizer, agent.model.ent_coef_optimizer):
        assert optimiser.state_dict()["state"][0]["step"] == first._n_updates + agent.model._n_updates
    assert {"train/critic_loss", "train/episode_return"} <= agent.training_curves().keys()


@pytest.mark.parametrize(
    ("game", "agent", "reason"),
    [
        (Aim, lambda: SB3Agent("DQN"), "needs discrete actions"),
        (lambda: Aim(discrete=True), lambda: SB3Agent("TD3"), "needs a Box"),
        (mfg_envs.games.LeftRight, lambda: SB3Agent("SAC"), "needs a Box"),
        (Aim, lambda: SB3Agent("SAC", ent_coef="some"), "refuses these settings"),
        (Aim, mfg_agents.ExactAgent, "works on tables"),
        (Aim, mfg_agents.QLearningAgent, "works on tables"),
        (Aim, mfg_agents.DynaAgent, "works on tables"),
    ],
)
def test_an_agent_that_does_not_suit_the_game_is_refused_before_any_round(game, agent, reason):
    with pytest.raises(InputError, match=reason):
        FictitiousPlay(game(), agent())
