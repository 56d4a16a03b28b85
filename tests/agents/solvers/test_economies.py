"""`solve` and `calibrate` on stationary economies, and what `solve` says of its statistics."""

import itertools
import warnings
from functools import partial

import numpy as np
import pytest
from helpers import assert_same_numbers

import mfg_envs
from mfg_agents import AutoSolver, FictitiousPlay, calibrate, solve
from mfg_agents.problems import as_tabular_problem
from mfg_agents.solvers.line_search import LineSearch
from mfg_envs import GameWarning, Transition
from mfg_envs.games import Aiyagari, CustomGame
from mfg_scripts.benchmarks.economies import bisected_capital, savings

on_the_grid = partial(mfg_envs.make_game, "Aiyagari-v0")


def test_the_savings_economy_has_its_known_capital():
    result = solve(savings(100))
    assert result.converged
    assert result.statistics["mean_wealth"][0] == pytest.approx(6.45725, abs=1e-4)
    assert bisected_capital(100) == pytest.approx(6.45725, abs=1e-4)
    assert result.metrics["sweeps"][-1] < 100


def test_one_line_clears_one_price_to_rounding():
    search = LineSearch(as_tabular_problem(on_the_grid(n_wealth=50), "test"), None)
    search.step()
    crowd, mixture = (search.game.statistics(np.zeros(1, int), each)["mean_wealth"] for each in search._line)
    assert mixture == pytest.approx(crowd, abs=2e-9)


def test_aiyagari_has_all_its_digits(mfg):
    status, output, _ = mfg("solve", "Aiyagari-v0")
    assert status == 0
    assert "5.35282" in output


def test_aiyagaris_arguments_give_the_savings_economy():
    logs, changes = mfg_envs.rouwenhorst(7, 0.9, 0.4 * np.sqrt(1 - 0.9**2))
    incomes = np.exp(logs) / (np.exp(logs) @ [1, 6, 15, 20, 15, 6, 1] / 64)
    game = Aiyagari(100, 60, 0.96, 0.36, 0.08, incomes, changes, risk_aversion=2, n_amounts=None)
    with warnings.catch_warnings(action="error"):
        assert solve(game).statistics["mean_wealth"][0] == pytest.approx(6.45725, abs=1e-4)


def test_the_market_clears_where_a_level_of_wealth_traps_those_who_start_there():
    changes = 0.1 * (np.eye(7, k=1) + np.eye(7, k=-1))
    changes += np.diag(1 - changes.sum(axis=1))
    incomes = [0.3, 0.5, 0.7, 1, 1.3, 1.7, 2.2]
    game = Aiyagari(50, 40, incomes=incomes, income_changes=changes, risk_aversion=2, n_amounts=None)
    with pytest.warns(GameWarning, match="at the cap"):
        result = solve(game, max_sweeps=100)
    assert result.converged
    assert mfg_envs.exploitability(game, result.policy) < 1e-6
    # Also the states that nobody visits keep a best response.
    assert result.policy.max(axis=2).min() > 0.49


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"discount": 0.99, "capital_share": 0.36, "depreciation": 0.025}, "22% of the households are at the cap"),
        ({"max_wealth": 200}, "too coarse"),
        ({"max_saving": 0.25}, "raise max_saving"),
        ({"max_saving": 0.1}, "max_saving is less than a step"),
    ],
)
def test_a_grid_that_binds_warns(arguments, message):
    with pytest.warns(GameWarning, match=message):
        solve(on_the_grid(**arguments))


@pytest.mark.parametrize(
    "arguments",
    [{"incomes": [1, 0.5]}, {"incomes": [0.1, 1, 2]}, {"income_changes": [[1, 1], [0, 1]]}, {"grid_power": 0}],
)
def test_bad_arguments_of_aiyagari_are_named(arguments):
    with pytest.raises(ValueError, match=r"income|grid_power"):
        Aiyagari(**arguments)


@pytest.mark.parametrize("size", [30, 600])
def test_a_policy_that_mixes_all_actions_is_scored_as_by_dense_algebra(size):
    rng, width = np.random.default_rng(size), 3
    successors, odds = rng.integers(size, size=(2 * size, width)), rng.dirichlet(np.ones(width), 2 * size)
    row, reward = rng.integers(2 * size, size=(2 * size, 40))[:size], rng.normal(size=(size, 40))
    policy, start = rng.dirichlet(np.ones(40), size), rng.dirichlet(np.ones(size))
    chain = np.zeros((size, size))
    np.add.at(chain, (np.arange(size)[:, None, None], successors[row]), policy[:, :, None] * odds[row])
    game = CustomGame(start, None, lambda *_: reward, Transition(row, successors, odds), 0.9)
    inverse = np.linalg.inv(np.eye(size) - 0.9 * chain)
    np.testing.assert_allclose(mfg_envs.population_flow(game, policy[None])[0], 0.1 * start @ inverse, atol=1e-12)
    flow = mfg_envs.population_flow(game, policy[None])
    assert mfg_envs.expected_return(game, policy[None], flow) == pytest.approx(
        start @ inverse @ (policy * reward).sum(1)
    )


def test_the_long_run_of_a_dense_policy_is_stationary():
    game = savings(150)
    flow = mfg_envs.population_flow(game, mfg_envs.uniform_policy(game)).reshape(7, 150)
    np.testing.assert_allclose(flow, np.outer([1, 6, 15, 20, 15, 6, 1], np.ones(150)) / (64 * 150), rtol=1e-7)


def test_a_line_search_resumes_to_the_same_numbers(tmp_path):
    beach = mfg_envs.make_game("BeachBarDiscounted-v0", n_states=12)
    game = CustomGame(
        beach.initial, None, lambda _, density: beach.reward(np.zeros(1, int), density[None])[0],
        beach.transition(0, None, beach.initial), 0.9, stationary=True,
    )  # fmt: skip
    with warnings.catch_warnings(action="ignore"):
        whole, first, second = (AutoSolver(game) for _ in range(3))
        first.run(1)
        second.load_state_dict(first.state_dict())
        second.play_round()
        np.testing.assert_array_equal(second.policy, whole.run(2).policy)
        assert_same_numbers(first.run(4), whole.run(3))
    assert solve(game).converged


def test_the_limit_on_time_ends_a_line_in_the_middle(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr("time.perf_counter", lambda: float(next(ticks)))  # A clock that counts its readings.
    with pytest.warns(GameWarning, match="was not reached"):
        result = solve(savings(40), max_seconds=8)
    assert result.metrics["sweeps"][-1] <= 8 + 4  # The set-up reads no clock.


def two_roads(second=2.0, toll=0.0):
    return CustomGame(
        [1.0], 0, lambda _, crowd: -crowd * [1, second] - [toll, 0], np.ones((1, 2, 1)), crowd_actions=True,
        statistics=lambda _, crowd: {"first": crowd[0, 0], "time": crowd[0] ** 2 @ [1, second]},
    )  # fmt: skip


def test_statistics_settle_beyond_what_the_tolerance_alone_gives():
    result = solve(on_the_grid(n_wealth=40), tolerance=1e-4)
    exact = solve(on_the_grid(n_wealth=40), tolerance=1e-12)
    assert result.statistics["mean_wealth"][0] == pytest.approx(exact.statistics["mean_wealth"][0], rel=1e-2)


def test_statistics_that_have_not_settled_are_named():
    with pytest.warns(GameWarning, match=r"have not settled.* first by"):
        assert not solve(two_roads(), 1e-3, max_sweeps=1, initial_policy=[[[2 / 3 + 5e-5, 1 / 3 - 5e-5]]]).converged


class Offering(mfg_envs.games.SIS):
    def __init__(self, offer=None):
        super().__init__(horizon=5)
        self.offer = offer

    def guess_equilibrium(self):
        return self.offer

    def caveats(self, flow, policy):
        return [f"Look at {flow.shape} and {policy.shape}."]


def test_a_games_own_guess_and_warning_are_used():
    game = Offering()
    with pytest.warns(GameWarning, match=r"Look at \(6, 2\) and \(6, 2, 2\)"):
        game = game.replace(offer=solve(game, 1e-9).policy)
    with pytest.warns(GameWarning, match="Look at"):
        assert solve(game).metrics["sweeps"][-1] < 10
    with pytest.warns(GameWarning, match="Look at"):
        FictitiousPlay(game).run(1)
    game = game.replace(offer=np.ones((6, 2, 2)))
    with pytest.raises(ValueError, match="guess_equilibrium"):
        solve(game)


def test_huggetts_rate_clears_the_market():
    below, above = (solve(savings(200, rate)).statistics["mean_wealth"][0] for rate in (0.02003, 0.02005))
    assert below < 0 < above  # The known rate is 0.0200394.


def test_a_jumping_statistic_is_calibrated_to_a_loose_tolerance():
    found = calibrate(lambda rate: savings(20, rate), {"rate": (-0.02, 0.035)}, {"mean_wealth": 0}, tolerance=0.5)
    assert found.converged
    assert found.arguments["rate"] == pytest.approx(0.02, abs=2e-3)  # As near the known rate as so coarse a grid gets.
    assert found.residuals["mean_wealth"] == found.result.statistics["mean_wealth"][0]


def test_two_arguments_meet_two_targets():
    # With a slope of 3 and a toll of 1, half take each road, and their mean time is 1.
    found = calibrate(two_roads, {"second": (1, 6), "toll": (0, 1.5)}, {"first": 0.5, "time": 1.0})
    assert found.converged
    assert found.arguments == pytest.approx({"second": 3, "toll": 1}, abs=1e-3)


@pytest.mark.parametrize("id", ["Aiyagari-v0", "Aiyagari-v1"])
@pytest.mark.filterwarnings("ignore::mfg_envs.GameWarning")
def test_a_root_is_found_where_short_differences_see_no_slope(id):
    make = partial(mfg_envs.make_game, id, n_wealth=25, grid_power=2, max_saving=None)
    known = solve(make(discount=0.95, depreciation=0.06)).statistics
    targets = {name: known[name][0] for name in ("mean_wealth", "interest_rate")}
    found = calibrate(make, {"discount": (0.9, 0.97), "depreciation": (0.02, 0.08)}, targets)
    assert found.converged
    assert found.arguments == pytest.approx({"discount": 0.95, "depreciation": 0.06}, abs=2e-3)
    assert found.residuals == pytest.approx(dict.fromkeys(targets, 0), abs=1e-3)


def test_a_range_with_no_root_says_so():
    with pytest.warns(GameWarning, match="no root"):
        found = calibrate(two_roads, {"second": (1, 3)}, {"first": 0.9})
    assert not found.converged
    assert (found.arguments, found.residuals) == ({"second": 3}, pytest.approx({"first": -0.15}, abs=1e-4))


@pytest.mark.parametrize(
    ("ranges", "targets", "message"),
    [
        ({"second": (3, 1)}, {"first": 0.5}, "lowest, highest"),
        ({"second": (1, 3)}, {"fist": 0.5}, "first"),
        ({"second": (1, 3)}, {"first": 0.5, "time": 1}, "as many targets"),
        ({"third": (1, 3)}, {"first": 0.5}, "third"),
    ],
)
def test_calibrate_names_a_mistake(ranges, targets, message):
    with pytest.raises(ValueError, match=message):
        calibrate(two_roads, ranges, targets)


def with_excess(function):
    def game(a, b=0.0):
        statistics = {"excess": function(a), "other": b}
        return CustomGame([1.0], 0, lambda *_: [[0.0]], np.ones((1, 1, 1)), statistics=lambda *_: statistics)

    return game


@pytest.mark.parametrize("has_second", [False, True])
@pytest.mark.parametrize(
    ("function", "ends"),
    [
        (lambda a: 1 / a, (1e-6, 1)),
        (np.exp, (0, 16)),
        (lambda a: 1 + a**2, (-1000, 900)),
        (lambda a: np.exp(a) if a > 0.1 else -1, (-3, 16)),
    ],
)
def test_a_wild_trial_does_not_hide_a_miss(function, ends, has_second):
    ranges, targets = ({"b": (-1, 2)}, {"other": 0}) if has_second else ({}, {})
    with pytest.warns(GameWarning, match="(?i)no root|jumps over"):
        assert not calibrate(with_excess(function), {"a": ends, **ranges}, {"excess": 0, **targets}).converged


def test_a_huge_level_does_not_hide_a_miss():
    with pytest.warns(GameWarning, match="no root"):
        assert not calibrate(with_excess(lambda a: 1e7 + a), {"a": (0, 1)}, {"excess": 1e7 + 5}).converged


@pytest.mark.parametrize("target", [1, 2, 1e6])
def test_a_root_of_a_wild_statistic_is_met(target):
    found = calibrate(with_excess(np.exp), {"a": (0, 16)}, {"excess": target})
    assert (found.converged, found.arguments["a"]) == (True, pytest.approx(np.log(target), abs=1e-4))


def test_trials_that_fell_short_are_named():
    with pytest.warns(GameWarning) as caught:
        calibrate(two_roads, {"second": (1, 3)}, {"first": 0.7}, solve_args={"max_sweeps": 1})
    assert "fell short of an equilibrium" in str(caught[-1].message)


@pytest.mark.parametrize("settings", [{"max_second": 1}, {"out": "run"}, {"game": 1}, 3])
def test_bad_settings_of_calibrates_trials_are_named(settings):
    with pytest.raises(ValueError, match="solve_args"):
        calibrate(two_roads, {"second": (1, 3)}, {"first": 0.7}, solve_args=settings)
