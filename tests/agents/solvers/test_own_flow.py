"""The crowd that a policy makes, from one pass of players, and the first policy's place in fictitious play."""

import numpy as np
import pytest

import mfg_agents
import mfg_envs
from mfg_envs.finite.crowd import sample_own_flow
from mfg_envs.finite.mdp import FrozenMDP


class Idle(mfg_agents.Solver):
    def play_round(self):
        pass


def sampled(game, policy, players):
    solver = Idle(game)
    flow = mfg_agents.FlowEstimator(solver, mfg_agents.MonteCarloDensity(players)).own_flow(policy)
    return flow, solver.ledger.totals()["density_steps"]


def test_an_epidemic_takes_one_pass_and_follows_its_equation():
    game, infected = mfg_envs.games.SIS(horizon=20), [0.6]
    for _ in range(20):  # Half of the healthy go out.
        infected.append(0.7 * infected[-1] + 0.5 * 0.81 * infected[-1] * (1 - infected[-1]))
    flow, steps = sampled(game, mfg_envs.uniform_policy(game), 10**7)
    np.testing.assert_allclose(flow[:, 1], infected, atol=2e-3)
    assert steps == 20 * 10**7
    solver = Idle(game)
    solver.make_envs(mfg_envs.uniform_policy(game), players=1000)
    assert solver.ledger.totals()["density_steps"] == 20_000


@pytest.mark.parametrize("name", ["LinearQuadratic-v0", "Charging-v0", "RandomGame-v0"])
def test_one_pass_finds_the_exact_flow_under_common_noise_masks_and_a_crowd_of_actions(name):
    game, rng = mfg_envs.make_game(name, horizon=4), np.random.default_rng(0)
    policy = mfg_envs.uniform_policy(game) * rng.random(game.shape)
    policy /= policy.sum(axis=2, keepdims=True)
    flow, _ = sample_own_flow(game, policy, 10**8, rng)
    np.testing.assert_allclose(flow, FrozenMDP.at_own_flow(game, policy).flow, atol=1e-3)


def test_the_first_flow_is_sampled_and_counted():
    game, density = mfg_envs.games.SIS(horizon=20), mfg_agents.MonteCarloDensity(100)
    play = mfg_agents.FictitiousPlay(game, mfg_agents.RandomAgent(), density)
    descent = mfg_agents.MirrorDescent(game, steps=100, density=density)
    assert play.run(2).metrics["density_steps"].tolist() == [2000, 4000, 6000]
    assert descent.run(2).metrics["density_steps"].tolist() == [0, 2000, 4000]


def test_with_no_initial_weight_the_average_is_that_of_the_responses_alone():
    game = mfg_envs.games.BeachBar(n_states=12, horizon=5)
    average, flows = mfg_envs.population_flow(game, mfg_envs.uniform_policy(game)), []
    solver = mfg_agents.FictitiousPlay(game, initial_weight=0)
    for _ in range(3):
        flows.append(mfg_envs.population_flow(game, FrozenMDP(game, average).best_response()))
        average = solver.run(1).flow
        np.testing.assert_allclose(average, np.mean(flows, axis=0), atol=1e-12)
    with pytest.raises(ValueError, match="initial_weight"):
        mfg_agents.FictitiousPlay(game, initial_weight=-1)
