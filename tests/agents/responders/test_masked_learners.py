"""The built-in agents on games with masks, a crowd of actions or a stationary crowd."""

import gymnasium
import numpy as np
import pytest
from helpers import assert_same_numbers
from sb3_contrib.common.maskable.utils import get_action_masks

import mfg_envs
from mfg_agents import DynaAgent, ExactAgent, FictitiousPlay, QLearningAgent, SB3Agent, load_network, resume_run
from mfg_envs.games import CustomGame

KINDS = ["horizon", "crowd of actions", "stationary"]


def masked_game(kind, seed=0):
    """Four states and actions. Rewards are negative, so a masked action that kept Q = 0 would look best."""
    rng = np.random.default_rng(seed)
    horizon = None if kind == "stationary" else 2
    legal = rng.permuted(np.tile(np.arange(4) <= np.arange(4)[:, None], (1 if horizon is None else 3, 1, 1)), axis=2)
    costs, moves = 1 + rng.random((4, 4)), rng.dirichlet(np.ones(4), (4, 4))

    def reward(time, density):
        return np.where(legal[time if horizon else 0], -costs - density.reshape(4, -1), np.nan)

    def transition(time, density):
        return np.roll(moves, time if horizon else 0, axis=2)

    extensions = {"action_mask": legal, "crowd_actions": kind == "crowd of actions", "stationary": horizon is None}
    game = CustomGame(np.full(4, 0.25), horizon, reward, transition if horizon else moves, 0.6, **extensions)
    return game, legal


class OnlyLegalSteps(gymnasium.Wrapper):
    def step(self, action):
        assert self.unwrapped.action_masks()[action]
        return self.env.step(action)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("learner", "steps"), [(QLearningAgent, 1500), (DynaAgent, 7), (DynaAgent, 500)])
def test_both_paths_take_only_legal_steps_and_learn_the_same(kind, learner, steps):
    game, legal = masked_game(kind)
    states = []
    for env in (mfg_envs.make_env(game), OnlyLegalSteps(mfg_envs.make_env(game))):
        agent = learner(steps)
        for seed in range(3):
            assert not agent.best_response(env, seed)[~legal].any()
        states.append(agent.state_dict())
    np.testing.assert_equal(*states)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "make",
    [
        lambda: QLearningAgent(1_000_000, visit_decay=0.4),
        lambda: QLearningAgent(1_000_000, visit_decay=0.4, baseline=False),
        lambda: DynaAgent(200_000),
    ],
)
def test_they_learn_the_optimal_values(kind, make):
    game, agent = masked_game(kind)[0], make()
    agent.best_response(env := mfg_envs.make_env(game), 0)
    np.testing.assert_allclose(agent.values(env), mfg_envs.q_values(game, env.flow).max(axis=2), atol=0.04)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "make", [ExactAgent, lambda heat: QLearningAgent(1_000_000, temperature=heat, visit_decay=0.4)]
)
def test_a_temperature_spreads_over_the_legal_actions(kind, make):
    game, legal = masked_game(kind)
    response = make(2.0).best_response(env := mfg_envs.make_env(game), 0)
    weights = np.exp(mfg_envs.q_values(game, env.flow) / 2)
    np.testing.assert_array_equal(response > 0, legal)
    np.testing.assert_allclose(response, weights / weights.sum(axis=2, keepdims=True), atol=0.02)


@pytest.mark.parametrize("learner", [QLearningAgent, DynaAgent])
def test_other_masks_make_it_start_afresh(learner):
    agent = learner(500)
    for seed in range(2):
        game, legal = masked_game("horizon", seed)
        assert not agent.best_response(mfg_envs.make_env(game), 0)[~legal].any()
        assert agent.rounds_trained == 1


def test_a_pass_of_dyna_covers_the_legal_cells():
    result = FictitiousPlay(masked_game("horizon")[0], DynaAgent()).run(1)
    assert result.metrics["env_steps"][1] == 333 * 30


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "make", [lambda: QLearningAgent(300), lambda: DynaAgent(47), lambda: SB3Agent("MaskablePPO", 32, 2)]
)
def test_resuming_is_bit_for_bit(kind, make, tmp_path):
    game = masked_game(kind)[0]
    FictitiousPlay(game, make()).run(1, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 2, game=game), FictitiousPlay(game, make()).run(2))


@pytest.mark.parametrize("num_envs", [None, 4])
def test_maskable_ppo_samples_and_responds_among_the_legal_actions(num_envs):
    game, legal = masked_game("horizon")
    taken = []

    def watch(local, _):
        if "new_obs" in local and "actions" in local:
            taken.extend(legal[(*local["self"]._last_obs.T, local["actions"].ravel())])
        return True

    agent = SB3Agent("MaskablePPO", 256, num_envs or 1, observation="index", callback=watch)
    env = mfg_envs.make_vec_env(game, num_envs=num_envs) if num_envs else mfg_envs.make_env(game)
    response = agent.best_response(env, 0)
    assert len(taken) == 256
    assert all(taken)
    np.testing.assert_array_equal(response > 0, legal)
    cells = np.argwhere(legal.any(axis=2))
    chosen = agent.model.predict(cells, action_masks=legal.reshape(-1, 4), deterministic=True)[0]
    np.testing.assert_array_equal(response.argmax(axis=2).ravel(), chosen)


@pytest.mark.parametrize("algorithm", ["MaskablePPO", "PPO"])
def test_masked_actions_do_not_count_as_certainty(algorithm):
    # A network that has not moved has logits near 0. Zero probabilities would make the next round erase it.
    agent = SB3Agent(algorithm, 64, learning_rate=1e-9)
    FictitiousPlay(masked_game("horizon")[0], agent).run(1)
    assert agent.state_dict()["memory"]["logit_range"] < 0.2


@pytest.mark.parametrize("algorithm", ["MaskablePPO", "PPO", "A2C", "DQN"])
def test_networks_learn_a_masked_game(algorithm):
    game, legal = masked_game("crowd of actions")
    agent = SB3Agent(algorithm, 4096)
    env = mfg_envs.make_vec_env(game, None, agent.num_envs, "features")
    for seed in range(2):
        response = agent.best_response(env, seed)
    assert not response[~legal].any()
    assert env.crowd.gap(response) < 0.5 * env.crowd.gap(mfg_envs.uniform_policy(game))
    if algorithm == "DQN":
        assert np.abs(env.crowd.bellman_residual(agent.values(env))).mean() < 0.15


def test_a_stored_maskable_ppo_opens(tmp_path):
    game, legal = masked_game("horizon")
    agent = SB3Agent("MaskablePPO", 128, observation="index")
    FictitiousPlay(game, agent).run(1, tmp_path)
    model = load_network(tmp_path, game=game)
    seen = model.get_env().reset()
    masks = get_action_masks(model.get_env())
    np.testing.assert_array_equal(masks, legal[tuple(seen.T)])
    loaded, trained = (each.predict(seen, action_masks=masks, deterministic=True)[0] for each in (model, agent.model))
    np.testing.assert_array_equal(loaded, trained)
