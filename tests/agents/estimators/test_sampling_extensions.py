"""Masks, a crowd of actions and stationary crowds, in the environments and the estimators."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv

import mfg_envs
from mfg_agents import ExactDensity, FictitiousPlay, MonteCarloDensity, QLearningAgent, env_factory, tabulate
from mfg_agents.estimators.rollouts import sampled_q_values
from mfg_agents.evaluation.bounds import sampled_lower_bound
from mfg_agents.evaluation.finite_crowds import play_with_players
from mfg_envs import Game, ScenarioGraph, make_env, make_vec_env, population_flow, uniform_policy
from mfg_envs.envs.layers import spec_of

LEGAL = np.array([[False, True, True], [True, True, False]])


class Market(Game):
    """An action costs its index times the crowd's mean action. Odd actions lead to state 1, and the others to 0."""

    def __init__(self):
        super().__init__([0.5, 0.5], 3, ScenarioGraph.chain(2), crowd_actions=True)

    def action_mask(self):
        return LEGAL

    def reward(self, nodes, flow):
        return -(flow.sum(axis=1) @ np.arange(3))[:, None, None] * np.arange(3)

    def transition(self, node, shock, density):
        return np.eye(2)[[[0, 1, 0]] * 2]


class Chain(Game):
    """A stationary crowd on a Markov chain, which may be a function of the crowd. The reward is the state's index."""

    def __init__(self, moves, initial):
        scenarios = mfg_envs.make_game("BeachBarDiscounted-v0", n_states=4).scenarios
        super().__init__(initial, 1, scenarios, 0.7, stationary=True, crowd_in_transitions=callable(moves))
        self.moves = moves

    def reward(self, nodes, flow):
        return np.arange(self.n_states)[None] * 1.0

    def transition(self, node, shock, density):
        return np.array(self.moves(density) if callable(self.moves) else self.moves)[:, None]


def in_subprocess(game):
    return AsyncVectorEnv([lambda: make_env(game)], context="fork")


def test_the_info_holds_the_mask_of_the_state_that_is_observed():
    env = make_env(Market())
    _, info = env.reset(options={"state": 0})
    assert (info["action_mask"].dtype, info["action_mask"].tolist()) == (np.int8, [0, 1, 1])
    assert env.action_space.sample(info["action_mask"]) != 0
    seen, *_, info = env.step(0)
    assert (seen[1], info["action_mask"].tolist(), env.action_masks().tolist()) == (1, [1, 1, 0], [True, True, False])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vectors_masks_follow_its_restarts(mode):
    envs = make_vec_env(Market(), num_envs=32, autoreset_mode=mode)
    envs.reset(seed=0)
    for _ in range(7):
        seen, _, ended, _, info = envs.step(envs.action_space.sample())
        np.testing.assert_array_equal(info["action_mask"], LEGAL[seen[:, 1]])
        assert info["_action_mask"].all()
        if mode == "SameStep" and ended.all():
            np.testing.assert_array_equal(info["final_info"]["action_mask"], LEGAL[np.stack(info["final_obs"])[:, 1]])


def test_without_a_mask_all_is_legal_and_the_info_is_empty():
    game = mfg_envs.make_game("BeachBar-v0", n_states=5)
    env, envs, players = make_env(game), make_vec_env(game, num_envs=2), mfg_envs.parallel_env(game, 1)
    assert env.reset()[1] == envs.reset()[1] == players.reset()[1]["player_0"] == {}
    assert env.action_masks().tolist() == players.action_masks()["player_0"].tolist() == [True] * 3
    assert envs.action_masks().tolist() == [[True] * 3] * 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("make", [make_env, lambda game: make_vec_env(game, num_envs=50), in_subprocess])
def test_tables_and_densities_take_a_masked_action_as_a_step_does(make):
    game = Market()
    env, twos = make(game), np.broadcast_to([0.0, 0, 1], game.shape)
    np.testing.assert_array_equal(spec_of(env).legal, LEGAL[None])
    played = tabulate(env, lambda seen: np.full(len(seen), 2))
    np.testing.assert_array_equal(played, [[[0, 0, 1], [1, 0, 0]]] * 3)
    exact = population_flow(game, played)
    mfg_envs.set_flow(env, exact)
    np.testing.assert_allclose(ExactDensity().estimate(make_env(game), twos), exact)
    for compiled in (True, False):
        sampled = MonteCarloDensity(300, compiled).estimate(env, twos)
        np.testing.assert_allclose(sampled, exact, atol=0.15)
        assert not sampled[exact == 0].any()
    env.close()


def test_features_and_factories_carry_the_crowds_mean_action():
    flow = np.zeros((3, 2, 3))
    flow[0, 0, 2] = flow[1, 0, 1] = flow[2, 1, 0] = 1
    env = make_env(Market(), observation="features")
    mfg_envs.set_flow(env, flow)
    for each in (env, env_factory(env)()):
        np.testing.assert_allclose(each.reset()[0][-3:], [1, 0, -1])
    with pytest.raises(mfg_envs.InputError, match="crowd's actions"):
        mfg_envs.set_flow(env, flow.sum(axis=2))


def test_live_players_pay_for_the_actions_of_that_step():
    players = mfg_envs.parallel_env(Market(), 9)
    seen, infos = players.reset(seed=0)
    assert all((infos[name]["action_mask"] == LEGAL[seen[name][1]]).all() for name in seen)
    taken = np.array([2 - 2 * state for _, state in seen.values()])
    rewards = players.step(dict.fromkeys(seen, 2))[1]
    np.testing.assert_allclose(list(rewards.values()), -taken * taken.mean())


def test_a_large_crowd_earns_the_limits_return():
    game = Market()
    policy = uniform_policy(game)
    earned, distance = play_with_players(game, policy, 20_000, 0)
    assert earned == pytest.approx(mfg_envs.expected_return(game, policy, population_flow(game, policy)), abs=0.03)
    assert distance < 0.01


def test_sampled_q_values_agree_with_exact_ones():
    envs = make_vec_env(Market(), num_envs=500)
    policy = uniform_policy(envs.game)
    np.testing.assert_allclose(sampled_q_values(envs, policy, 2000, 0), envs.crowd.q_values(policy), atol=1e-9)


CHAINS = {
    "slow": ([[0.996, 0.004], [0.001, 0.999]], [1, 0], [0.2, 0.8]),
    "periodic": (np.roll(np.eye(7), 1, axis=1), np.eye(7)[0], np.full(7, 1 / 7)),
    "reducible": ([[0.5, 0.125, 0.375], [0, 1, 0], [0, 0, 1]], [0.8, 0.2, 0], [0, 0.4, 0.6]),
}


@pytest.mark.parametrize("chain", CHAINS)
def test_sampled_crowds_reach_the_long_run_from_the_initial_distribution(chain):
    moves, initial, limit = CHAINS[chain]
    game, players = Chain(moves, initial), 2_500
    env = make_env(game, np.eye(len(initial))[-1:])
    sampled = MonteCarloDensity(players).estimate(env, uniform_policy(game))
    np.testing.assert_allclose(sampled[0], limit, atol=2 / np.sqrt(players))
    assert env.steps_taken >= 360 * players


def test_a_stepped_walk_outlasts_the_episodes_of_a_single_environment():
    # The way to the last state is longer than an episode.
    game = Chain(np.eye(40)[np.minimum(np.arange(40) + 1, 39)], np.eye(40)[0])
    density, policy = MonteCarloDensity(3, compiled=False), uniform_policy(game)
    assert density.estimate(make_env(game, np.eye(40)[:1]), policy)[0, -1] == 1
    with pytest.raises(ValueError, match="single environment"):
        density.estimate(make_vec_env(game, np.eye(40)[:1], 2), policy)


def test_the_economys_sampled_wealth_keeps_no_trace_of_its_start():
    game = mfg_envs.make_game("Aiyagari-v0")
    crowd, wealth = FictitiousPlay(game).run(60).own_flow, np.tile(np.linspace(0, 20, 100), 2)
    env = make_env(game, crowd)
    policy = env.crowd.best_response()
    means = [MonteCarloDensity().estimate(env, policy, seed)[0] @ wealth for seed in range(4)]
    assert np.mean(means) == pytest.approx(population_flow(game, policy)[0] @ wealth, abs=0.06)


def test_a_walk_that_cannot_be_placed_or_does_not_settle_says_so():
    class Deaf(gymnasium.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed)

    game = Chain([[1 - 2e-5, 2e-5], [0, 1]], [1, 0])
    with pytest.raises(mfg_envs.InputError, match="wrapper"):
        MonteCarloDensity(5).estimate(Deaf(make_env(game)), uniform_policy(game))
    with pytest.raises(mfg_envs.InputError, match="mixes too slowly"):
        MonteCarloDensity(1500).estimate(make_env(game), uniform_policy(game))
    with pytest.raises(mfg_envs.InputError, match=r"needs a horizon.*the long run"):
        mfg_envs.parallel_env(game, 3)


def test_the_sampled_return_of_a_stationary_crowd_that_moves_its_own_chain():
    # The share p in state 1 solves p = 0.2 + 0.5 p.
    game = Chain(lambda density: [[0.8 - density[1] / 2, 0.2 + density[1] / 2]] * 2, [1, 0])
    earned, _ = sampled_lower_bound(game, uniform_policy(game), np.eye(2)[:1], QLearningAgent(100), 1, 4000, 0)
    assert earned == pytest.approx(0.4 / (1 - 0.7), abs=0.06)
