"""Sampled scores against exact ones: the bias of a finite crowd, and the standard deviator."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import mfg_envs
from mfg_agents import FictitiousPlay, ParticleDensity, SelfPlay
from mfg_agents.problems import as_problem
from mfg_envs.games import from_gymnasium


class Table(gymnasium.Env):
    """Moves by `moves[state, action]`, whose last column ends the episode, and pays `pay[state, action]`."""

    def __init__(self, start, moves, pay):
        self.start, self.moves, self.pay = start.cumsum(), moves.cumsum(axis=2), pay
        self.observation_space, self.action_space = spaces.Discrete(len(pay)), spaces.Discrete(pay.shape[1])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.start.searchsorted(self.np_random.random()))
        return self.state, {}

    def step(self, action):
        paid = self.pay[self.state, action]
        following = int(self.moves[self.state, action].searchsorted(self.np_random.random()))
        ends = following >= len(self.pay)
        self.state = self.state if ends else following
        return self.state, float(paid), ends, False, {}


COSTS = {
    "linear": lambda share: share,
    "square": lambda share: 4 * share**2,
    "root": np.sqrt,
    "capacity": lambda share: 5 * np.maximum(share - 0.25, 0),
}


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("seed", range(2))
def test_a_hidden_table_gives_the_exact_return_and_a_true_bound(cost, seed):
    rng = np.random.default_rng([seed, list(COSTS).index(cost)])
    n_states, n_actions, horizon = rng.integers(2, 6), rng.integers(2, 4), int(rng.integers(1, 6))
    start, pay = rng.dirichlet(np.ones(n_states)), rng.random((n_states, n_actions))
    moves = rng.dirichlet([*[0.5] * n_states, 0.1], (n_states, n_actions))
    table = rng.dirichlet(np.ones(n_actions), (horizon + 1, n_states + 1))

    def reward(time, density):
        return np.vstack([pay - COSTS[cost](density[:-1, None]), np.zeros(n_actions)])

    gone = np.tile(np.eye(n_states + 1)[-1], (1, n_actions, 1))
    exact = mfg_envs.games.CustomGame(np.append(start, 0), horizon, reward, np.concatenate([moves, gone]), 0.9)
    hidden = from_gymnasium(
        lambda: Table(start, moves, pay),
        horizon,
        crowd_reward=lambda time, seen, actions, crowd: -COSTS[cost](crowd.density_at(seen)),
        discount=0.9,
    )
    scores = mfg_envs.score_policy(hidden, lambda rows: table[*rows.astype(int).T], particles=100, seed=seed)
    earned = mfg_envs.expected_return(exact, table, mfg_envs.population_flow(exact, table))
    # With 7 degrees of freedom, one estimate in 600 is over five errors off.
    assert scores.earned == pytest.approx(earned, abs=5 * scores.earned_error)
    assert scores.earned_error < 0.3
    assert 0 < scores.gain <= mfg_envs.exploitability(exact, table) + 5 * scores.gain_error


class Streets(gymnasium.Env):
    """Action 0 leads to the highway 0, and action 1 to one of 20 streets."""

    observation_space, action_space = spaces.Discrete(21), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return int(action and 1 + 20 * self.np_random.random()), 0.0, False, False, {}


@pytest.mark.parametrize("before_step", [None, lambda env, time, crowd: None])
def test_a_small_crowd_s_bias_is_within_the_error(before_step):
    def cost(time, seen, actions, crowd):
        return -((crowd.density_at(seen) / np.where(seen, 0.02, 0.6)) ** 2) * (time > 0)

    problem = as_problem(from_gymnasium(Streets, 99, crowd_reward=cost, before_step=before_step))
    row = problem.evaluate(problem.check_policy(lambda rows: np.tile([0.6, 0.4], (len(rows), 1)), "Policy")).scores
    assert row["return"] == pytest.approx(-99, abs=row["return_se"])
    assert row["exploitability_lower_bound"] == pytest.approx(0, abs=row["exploitability_lower_bound_se"] + 1e-9)
    assert row["return_se"] < 12


class Bins(mfg_envs.ContinuousGame):
    """Everyone pays (20 · the share in its twentieth of the line)², which is 1 in an infinite crowd."""

    def __init__(self):
        super().__init__(spaces.Box(0.0, 1.0, (1,)), spaces.Discrete(2), mfg_envs.ScenarioGraph.chain(9))

    def sample_initial(self, count, rng):
        return rng.random((count, 1))

    def summarise(self, node, states, actions):
        return np.histogram(states, 20, (0, 1))[0] / len(states)

    def reward(self, node, states, actions, crowd):
        return -((20 * crowd[(states[:, 0] * 19.999).astype(int)]) ** 2)

    def step(self, node, shock, states, actions, crowd, rng):
        return rng.random(states.shape)


def test_so_is_that_of_a_continuous_game_s_particles():
    scores = mfg_envs.score_policy(Bins(), lambda rows: np.zeros(len(rows)), particles=100, crowds=32)
    assert scores.earned == pytest.approx(-10, abs=2 * scores.earned_error)


class Stays:
    uses_model = True

    def best_response(self, env, seed):
        return lambda rows: np.zeros(len(rows))


@pytest.mark.parametrize("solver", [SelfPlay, FictitiousPlay])
def test_an_agent_is_not_its_own_judge(solver):
    game = from_gymnasium(lambda: Table(np.ones(1), np.tile([1.0, 0.0], (1, 2, 1)), np.array([[0.0, 0.25]])), 3)
    result = solver(game, Stays(), density=ParticleDensity(50), starts=None).run(1)
    assert result.metrics["exploitability_lower_bound"][-1] == pytest.approx(1, abs=0.05)


def test_the_standard_deviator_finds_a_gain_that_needs_a_whole_episode():
    game = from_gymnasium("MountainCar-v0", 139)
    scores = mfg_envs.score_policy(game, lambda rows: np.full((len(rows), 3), 1 / 3), particles=4)
    assert (scores.earned, scores.gain > 5) == (-140, True)


def test_the_bound_of_a_best_policy_is_0_whatever_response_is_tried():
    game = from_gymnasium(lambda: Table(np.ones(1), np.tile([1.0, 0.0], (1, 2, 1)), np.array([[1.0, 0.0]])), 3)
    best, worst = (lambda rows, action=action: np.full(len(rows), action) for action in range(2))
    assert mfg_envs.score_policy(game, best, 10, response=worst).gain == 0
