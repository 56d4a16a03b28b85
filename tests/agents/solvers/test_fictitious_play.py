import numba
import numpy as np
import pytest
from helpers import EXAMPLES, WindyRing, assert_same_numbers, constant_game, game_of, striped

import mfg_envs
from mfg_agents import ExactAgent, ExactDensity, FictitiousPlay, MonteCarloDensity, QLearningAgent, tabulate
from mfg_agents.recipes.user_code import load_source
from mfg_envs import exploitability, population_flow
from mfg_envs.games import BeachBar

SMALL = BeachBar(10, 4)


class Scripted:
    """Plays the given policies in turn, and notes the flows that it faced."""

    uses_model = True

    def __init__(self, *policies):
        self.policies, self.faced = list(policies), []

    def best_response(self, env, seed):
        self.faced.append(env.unwrapped.flow)
        return self.policies.pop(0)


class Delegating(ExactDensity):
    """The exact density, on the path that users' estimators take."""


@pytest.mark.parametrize("game", [SMALL, WindyRing(merge=True, sticky=False), game_of("BeachBarDiscounted-v0")])
def test_the_average_policy_has_the_average_flow(game):
    policies = [
        mfg_envs.uniform_policy(game),
        *np.random.default_rng(0).dirichlet([0.3] * game.n_actions, (2, *game.shape[:2])),
    ]
    flows = [population_flow(game, policy) for policy in policies]
    agent = Scripted(*policies[1:])
    result = FictitiousPlay(game, agent, ExactDensity()).run(2)
    np.testing.assert_allclose(agent.faced, [flows[0], (flows[0] + flows[1]) / 2], atol=1e-12)
    np.testing.assert_allclose(result.flow, np.mean(flows, axis=0), atol=1e-12)
    np.testing.assert_allclose(population_flow(game, result.policy), result.flow, atol=1e-12)


def test_reusing_the_measured_game_changes_no_result():
    fast, plain = (FictitiousPlay(game_of("BeachBarClosing-v0"), density=each).run(10) for each in (None, Delegating()))
    np.testing.assert_allclose(fast.exploitability, plain.exploitability, rtol=1e-9)


@pytest.mark.parametrize("game", [game_of("BeachBar-v0"), WindyRing(), game_of("BeachBarDiscounted-v0")])
def test_a_crude_estimate_leaves_exploitability_exact_and_finite(game):
    result = FictitiousPlay(game, QLearningAgent(2000), MonteCarloDensity(10)).run(15)
    assert result.exploitability[-1] == pytest.approx(exploitability(game, result.policy), rel=1e-12)
    assert result.exploitability.min() >= -1e-9
    # Round 0 has no response to grade.
    columns = [column[1:] if name.startswith("response_") else column for name, column in result.metrics.items()]
    assert all(np.isfinite(each).all() for each in (result.policy, *columns))


def test_one_seed_gives_the_same_numbers():
    first, again, other = (FictitiousPlay(SMALL, QLearningAgent(3000), seed=seed).run(4) for seed in (5, 5, 6))
    assert_same_numbers(first, again)
    assert first.exploitability[-1] != other.exploitability[-1]


def test_a_plug_in_that_seeds_nothing_is_repeatable():
    class Careless:
        def best_response(self, env, seed):
            choice = (env.reset()[0][1] + env.action_space.sample()) % 3
            return tabulate(env, lambda seen: np.full(len(seen), choice))

    assert_same_numbers(*(FictitiousPlay(SMALL, Careless()).run(12) for _ in range(2)))


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_threads_change_no_number():
    results = []
    for threads in (1, 2):
        numba.set_num_threads(threads)
        results.append(FictitiousPlay(BeachBar(4000, 100), density=MonteCarloDensity(250_000)).run(2))
    assert_same_numbers(*results)


def test_running_again_goes_on():
    solver = FictitiousPlay(SMALL, QLearningAgent(2000))
    early = solver.run(2)
    assert_same_numbers(solver.run(3), FictitiousPlay(SMALL, QLearningAgent(2000)).run(5))
    assert early.exploitability[-1] == pytest.approx(exploitability(SMALL, early.policy))


def test_the_optional_parts_of_a_plug_in():
    class Counted:
        observation, num_envs = "features", 5

        def best_response(self, env, seed):
            assert type(seed) is int and 0 <= seed < 2**32
            assert env.reset(seed=seed)[0].dtype == np.float32
            for _ in range(6):  # Five transitions and a restart.
                env.step(np.zeros(5, int))
            return striped(SMALL)

        def metrics(self):
            return {"loss": np.float32(0.5), "exploitability": -1}

    metrics = FictitiousPlay(SMALL, Counted(), MonteCarloDensity(7)).run(2).metrics
    np.testing.assert_array_equal(metrics["env_steps"], [0, 25, 50])
    np.testing.assert_array_equal(metrics["density_steps"], [28, 56, 84])
    np.testing.assert_array_equal(metrics["loss"], [np.nan, 0.5, 0.5])
    assert metrics["agent_exploitability"][-1] == -1 < metrics["exploitability"][-1]


@pytest.mark.parametrize("response", [None, np.ones((5, 10, 3)), np.full((5, 10, 3), np.nan), np.ones((5, 10))])
def test_a_bad_response_names_the_plug_in(response):
    with pytest.raises(ValueError, match=r"policy from Scripted\.best_response must"):
        FictitiousPlay(SMALL, Scripted(response)).run(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent": ExactAgent}, r"write ExactAgent\(\)"),
        ({"agent": "dqn"}, "must have a method best_response"),
        ({"seed": -1}, "seed"),
        ({"step_size": 0}, "step_size"),
        ({"initial_policy": [1]}, "initial_policy must have shape"),
        ({"discount": 0.5}, "for simulators"),
        ({"density": MonteCarloDensity(10**12)}, "the limit is"),
    ],
)
def test_bad_settings(arguments, message):
    with pytest.raises(ValueError, match=message):
        FictitiousPlay(SMALL, **arguments).run(0)


def test_the_measures_of_the_last_appendix():
    solver = FictitiousPlay(SMALL, QLearningAgent(3000))
    before, after = solver.run(2), solver.run(1)
    flows = [population_flow(SMALL, each.policy) for each in (before, after)]
    old, new = (mfg_envs.q_values(SMALL, flow).max(axis=2) for flow in flows)
    assert after.metrics["value_change"][-1] == pytest.approx(np.abs(new - old).max())
    assert after.metrics["flow_change"][-1] == pytest.approx(np.abs(after.flow - before.flow).sum(axis=1).mean() / 2)
    values, odds = solver.agent.values(mfg_envs.make_env(SMALL)), SMALL.transition(0, None, None).to_dense()
    q = SMALL.reward(np.arange(5), flows[1])
    q[:-1] += np.einsum("xay,ny->nxa", odds, values[1:])
    residual = (np.abs(values - q.max(axis=2)) * flows[1]).sum(axis=1).mean()
    assert after.metrics["bellman_residual"][-1] == pytest.approx(residual)


@pytest.mark.parametrize("game", [SMALL, WindyRing(sticky=False)])
def test_a_step_of_1_is_fixed_point_iteration(game):
    policy = striped(game)
    result = FictitiousPlay(game, initial_policy=policy, step_size=1).run(3)
    assert result.exploitability[0] == pytest.approx(exploitability(game, policy))
    for _ in range(3):
        policy = mfg_envs.best_response(game, population_flow(game, policy))
    np.testing.assert_allclose(result.policy, policy, atol=1e-12)


def test_a_constant_step():
    result = FictitiousPlay(game_of("LeftRight-v0"), step_size=0.1).run(2)
    assert result.flow[1, 1] == pytest.approx(1 - 0.5 * 0.9**2)


@pytest.mark.parametrize("agent", [ExactAgent(temperature=2), QLearningAgent(20_000, temperature=2)])
def test_a_temperature_gives_the_softmax(agent):
    response = agent.best_response(mfg_envs.make_env(game_of("LeftRight-v0")), 0)
    assert response[0, 0, 0] == pytest.approx(1 / (1 + np.exp(-0.5 / 2)))


def test_a_target_stops_the_run():
    scores = FictitiousPlay(game_of("BeachBar-v0")).run(500, target=1.0).exploitability
    assert scores[-1] <= 1.0 < scores[:-1].min()


def test_one_state_and_one_action():
    assert FictitiousPlay(constant_game(0), QLearningAgent(5)).run(2).exploitability.tolist() == [0, 0, 0]


def test_a_simulator_with_no_tables_reaches_our_flow():
    simulator, game = load_source(f"{EXAMPLES}/beach_simulator.py:BeachSimulator"), BeachBar(8, 3)
    agent, density = QLearningAgent(1500), MonteCarloDensity(300)
    solver = FictitiousPlay(lambda: simulator(8, 3), agent, density)
    result = solver.run(0)
    for _ in range(15):  # Without scores, each of which trains an agent of its own.
        with solver.ledger.next_round():
            solver.play_round()
    truth = FictitiousPlay(game).run(300)
    assert np.abs(solver.flow - truth.flow).sum(axis=1).max() / 2 < 0.06
    assert np.abs(truth.flow[-1] - truth.flow[0]).sum() / 2 > 0.4
    bound = result.metrics["exploitability_lower_bound"]
    assert 0.6 * truth.exploitability[0] < bound[0] < 1.1 * truth.exploitability[0]
    assert "exploitability" not in result.metrics
    assert np.isnan(result.exploitability).all()
    with pytest.raises(ValueError, match="no model"):
        FictitiousPlay(simulator, ExactAgent())
