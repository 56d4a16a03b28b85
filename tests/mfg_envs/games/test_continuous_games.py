"""The built-in continuous games and their scores, against closed forms and sums over all pairs."""

import numpy as np
import pytest
from continuous_games import Drift, constant
from gymnasium import spaces

from mfg_envs import InputError
from mfg_envs.continuous.grid_response import EvenNoise, grid_response
from mfg_envs.continuous.particles import FrozenCrowd, Particles, as_strategy, own_crowd
from mfg_envs.continuous.scores import has_exact_response, sample_flow, sample_scores, score_policy
from mfg_envs.games import Execution, Flocking, Plaza, SystemicRisk


def without(kind, *args, regret_only=False, **kwargs):
    """The game without its exact response, or only without that response's regret."""

    class Reduced(kind):
        def exact_response(self, crowds):
            return super().exact_response(crowds)._replace(regret=None) if regret_only else None

    return Reduced(*args, **kwargs)


def test_execution_has_its_equilibrium():
    policy = Execution().closed_form_policy()
    assert policy([[0, 0], [0, 1]])[:, 0] == pytest.approx([-4.247972, -4.247972 - 0.648450], abs=2e-6)
    stocks = sample_flow(Execution(spread=0, sigma=0), policy, 2).states.mean(axis=(1, 2))
    assert stocks[[4, 10]] == pytest.approx([2.864572, 0.433701], abs=1e-6)
    scores = score_policy(Execution(), policy, 20_000, 16)
    assert scores.earned == pytest.approx(-41.565247, abs=5 * scores.earned_error)


def test_systemic_risk_has_its_equilibrium():
    game = SystemicRisk()
    policy, last = game.closed_form_policy(), int(np.argmax(game.scenarios.time == 19))
    gains = [(policy([node, 0]) - policy([node, 1]))[0] for node in (0, last)]
    assert gains == pytest.approx([1.12369725, 13 / 7], rel=1e-8)
    assert score_policy(game, policy, 4000, 4).earned == pytest.approx(-0.01192845, rel=0.03)


@pytest.mark.parametrize(
    ("game", "policy", "expected"),
    [
        (Execution(), constant(Execution(), -2.0), 31.4),
        (Execution(), Execution(impact=0).closed_form_policy(), 2.9),
        (SystemicRisk(), constant(SystemicRisk(), 0.0), 0.0381),
    ],
)
def test_exploitability_of_simple_policies(game, policy, expected):
    scores = score_policy(game, policy, 10_000, 4)
    assert scores.is_exact
    assert scores.gain == pytest.approx(expected, rel=0.02, abs=3 * scores.gain_error)


@pytest.mark.parametrize("game", [Execution(), SystemicRisk(), Execution(7, impact=0.1), SystemicRisk(6, rho=0, q=0.3)])
def test_the_closed_form_is_an_equilibrium(game):
    best, idle = (score_policy(game, policy, 4000, 3).gain for policy in (game.closed_form_policy(), constant(game, 0)))
    assert 0 <= best < 1e-3 * idle


@pytest.mark.parametrize(
    ("kind", "arguments"), [(Execution, {"horizon": 6}), (SystemicRisk, {"horizon": 4, "rho": 0.8})]
)
def test_regret_played_response_and_grid_agree_far_from_equilibrium(kind, arguments):
    def policy(rows):
        return np.sin(rows[:, :1]) - 0.3 * rows[:, 1:]

    games = kind(**arguments), without(kind, regret_only=True, **arguments), without(kind, **arguments)
    exact, played, grid = (score_policy(game, policy, 20_000, 4) for game in games)
    assert (exact.is_exact, played.is_exact, grid.is_exact, has_exact_response(games[2])) == (True, True, False, False)
    assert [played.gain, grid.gain] == pytest.approx([exact.gain] * 2, rel=0.02)


def test_the_exact_response_to_any_flow_on_the_lattice_is_the_grids():
    game = SystemicRisk(horizon=4, rho=0.8)
    means = np.random.default_rng(0).random((game.scenarios.n_nodes, 1, 1))
    crowd, states = FrozenCrowd(game, Particles(means, 0 * means)), np.array([[0.3], [0.7]])
    exact, grid = game.exact_response(crowd.summaries).act, grid_response(crowd)
    for node in range(game.scenarios.n_nodes - 5):
        assert grid(node, states, None) == pytest.approx(exact(node, states), abs=2e-3)


def test_plaza_scores():
    game, still = Plaza(), constant(Plaza(), 0.0)
    scores = score_policy(game, still, 4000, 2)
    assert not scores.is_exact
    assert scores.gain == pytest.approx(5.8, rel=0.05)
    heedless = grid_response(own_crowd(Plaza(aversion=0), as_strategy(still), 100, 0))
    assert sample_scores(game, heedless, 4000, 2, 0)[0].gain == pytest.approx(2.1, rel=0.05)


def test_gaps_between_particles_are_no_gain():
    class Even(Plaza):
        """An even crowd on a torus, where nobody can gain."""

        def sample_initial(self, count, rng):
            return rng.random((count, 2))

        def summarise(self, node, states, actions):
            return np.histogram2d(*states.T, 10, [(0, 1)] * 2, density=True)[0]

        def reward(self, node, states, actions, crowd):
            return -crowd[tuple((states.T * 10).astype(int) % 10)] - 0.001 * (actions**2).sum(axis=1)

        def step(self, node, shock, states, actions, crowd, rng):
            return (states + 0.05 * actions) % 1

        periodic = (0, 1)

    game = Even(horizon=2)
    scores = score_policy(game, constant(game, 0.0), 1000, 30)
    assert scores.gain < 0.1


@pytest.mark.parametrize("wind", [0.0, 1.0])
def test_discrete_actions_and_a_discount(wind):
    game = Drift(wind=wind, discount=0.5)
    assert score_policy(game, constant(game, 1), 500, 2).gain == pytest.approx(1 / 2 + 2 / 4 + 3 / 8, abs=0.02)


@pytest.mark.filterwarnings("error")
def test_the_rules_may_be_undefined_where_nobody_goes():
    class Logarithmic(Drift):
        def reward(self, node, states, actions, crowd):
            return np.log(states[:, 0] + 5)

        def step(self, node, shock, states, actions, crowd, rng):
            return np.sqrt(states + 5) ** 2 - 6 + actions[:, None]

    game = Logarithmic(noise=0)
    assert score_policy(game, constant(game, 1), 10, 2).gain == pytest.approx(np.log(6 * 7 * 8 / 5**3))


def test_the_better_response_serves():
    class Needle(Drift):
        def reward(self, node, states, actions, crowd):
            return 1.0 * (np.abs(actions[:, 0] - 0.123) < 1e-6) + 0.1 * actions[:, 0]

        def step(self, node, shock, states, actions, crowd, rng):
            return states

        def __init__(self):
            super().__init__(horizon=0)
            self.action_space = spaces.Box(0.0, 1.0, (1,))

    game = Needle()
    gains = [score_policy(game, constant(game, 0), 10, 2, response=constant(game, each)).gain for each in (0.123, 0.5)]
    assert gains == pytest.approx([1.0123, 0.1])


def test_four_dimensions_get_a_searched_response():
    game = Flocking(horizon=3)
    scores = score_policy(game, constant(game, 1.0), 200, 4)
    assert not scores.is_exact
    assert 2 * scores.gain_error < scores.gain < -scores.earned  # No reward is above 0.


@pytest.mark.parametrize("draws", [5, 29])
def test_even_noise_has_exact_moments(draws):
    rng = EvenNoise(0, draws, 3)
    noise = np.column_stack([rng.standard_normal(3 * draws), rng.normal(np.ones(3 * draws), 2)])[1::3]
    assert noise.mean(axis=0) == pytest.approx([0, 1])
    assert np.cov(noise.T, bias=True) == pytest.approx(np.diag([1, 4]))
    assert sorted(rng.uniform(0, draws, 3 * draws)[::3].astype(int)) == list(range(draws))


def test_plaza_matches_all_pairs():
    game, rng = Plaza(), np.random.default_rng(0)
    states, actions = rng.normal(0.4, 0.1, (500, 2)).clip(0, 1), rng.uniform(-2, 2, (500, 2))
    density = np.exp(-((states[:, None] - states) ** 2).sum(axis=2) / 0.005).mean(axis=1) / (0.005 * np.pi)
    cost = (actions**2 / 2 + 8 * (states - 0.7) ** 2).sum(axis=1) + 0.5 * np.log(density + 0.01)
    assert game.reward(0, states, actions, game.summarise(0, states, actions)) == pytest.approx(-cost / 20, abs=2e-3)


def test_flocking_matches_all_pairs():
    game, rng = Flocking(), np.random.default_rng(0)
    places, actions = rng.random((500, 2)), rng.uniform(-3, 3, (500, 2))
    velocities = np.sin(2 * np.pi * places + [0, 1])
    weights = np.exp(-(((places[:, None] - places + 0.5) % 1 - 0.5) ** 2).sum(axis=2) / 0.08)
    mismatch = velocities - weights @ velocities / weights.sum(axis=1, keepdims=True)
    cost = (mismatch**2 + 0.05 * actions**2).sum(axis=1) + (np.linalg.norm(velocities, axis=1) - 1) ** 2
    states = np.hstack([places, velocities])
    assert game.reward(0, states, actions, game.summarise(0, states, actions)) == pytest.approx(-cost / 10, abs=3e-3)
    assert game.statistics(0, np.array([[0, 0, 1.0, 0], [0, 0, 0, 1]]), None) == {"alignment": pytest.approx(0.5**0.5)}


@pytest.mark.parametrize("arguments", [{"horizon": 5, "duration": 0.25}, {"mean": 30}])
@pytest.mark.parametrize("has_regret", [True, False])
def test_a_response_that_the_bounds_forbid_is_not_exact(arguments, has_regret):
    game = Execution(**arguments) if has_regret else without(Execution, regret_only=True, **arguments)
    scores = score_policy(game, game.closed_form_policy(), 1000, 2)
    assert not scores.is_exact
    assert abs(scores.gain) < 0.01 * abs(scores.earned)


def test_the_error_of_an_equilibriums_exploitability_covers_the_floor_of_a_finite_crowd():
    game = SystemicRisk(horizon=5)
    scores = [score_policy(game, game.closed_form_policy(), 500, seed=seed) for seed in range(10)]
    assert sum(each.gain < 2.36 * each.gain_error for each in scores) >= 8
    assert np.mean([each.gain_error for each in scores]) < 2 * np.mean([each.gain for each in scores])


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (Execution, "risk", 1e308),
        (Execution, "mean", 1e150),
        (Execution, "spread", 1e308),
        (SystemicRisk, "reversion", 1e308),
        (SystemicRisk, "reversion", 1e10),
        (SystemicRisk, "kappa", 1e308),
        (Plaza, "aversion", 1e308),
    ],
)
def test_an_argument_that_would_overflow_is_named(kind, name, value):
    with pytest.raises(InputError, match=f"{name}.*overflow"):
        kind(**{name: value})


def test_too_many_crowds_are_refused():
    with pytest.raises(InputError, match=r"crowds must be .* at most 1000000"):
        score_policy(Execution(), constant(Execution(), 0), crowds=10**9)
