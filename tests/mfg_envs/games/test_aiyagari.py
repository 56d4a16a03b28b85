"""Savings between grid points, against the endogenous grid method and the package sequence-jacobian."""

import numpy as np
import pytest
from scipy.special import ndtr

import mfg_envs
from mfg_agents import solve
from mfg_envs import GameWarning, InputError, make_game, savings_transition
from mfg_envs.games import Aiyagari

Z = 0.8816460975214567


def with_mean_one(logs, changes):
    incomes = np.exp(logs) / (np.linalg.matrix_power(changes, 4096)[0] @ np.exp(logs))
    return {"incomes": incomes, "income_changes": changes}


def tauchen(deviation, persistence):
    logs, edges = np.arange(-3, 4), np.r_[-np.inf, np.arange(-2.5, 3), np.inf]
    changes = np.diff(ndtr((edges - persistence * logs[:, None]) / np.sqrt(1 - persistence**2)))
    return with_mean_one(deviation * logs, changes)


def sequence_jacobians(**arguments):
    incomes = with_mean_one(*mfg_envs.rouwenhorst(7, 0.966, 0.5 * np.sqrt(1 - 0.966**2)))
    firms = {"capital_share": 0.11, "depreciation": 0.025, "productivity": Z}
    return Aiyagari(discount=0.9819527880613066, **firms, **incomes, **arguments)


@pytest.mark.parametrize(
    ("deviation", "persistence", "aversion", "percent"),
    [(0.2, 0, 1, 4.1448), (0.2, 0.6, 3, 3.8777), (0.2, 0.9, 5, 2.6755), (0.4, 0.6, 3, 2.9157), (0.4, 0.9, 5, -0.0859)],
)
def test_table_two(deviation, persistence, aversion, percent):
    incomes = tauchen(deviation, persistence)
    result = solve(Aiyagari(capital_share=0.36, depreciation=0.08, risk_aversion=aversion, n_amounts=5, **incomes))
    assert result.converged
    assert 100 * result.statistics["interest_rate"][0] == pytest.approx(percent, abs=0.03)


def test_a_search_that_ignores_the_games_guess_finds_the_same_steady_state():
    game = Aiyagari(40)
    searched = solve(game, initial_policy=mfg_envs.uniform_policy(game))
    assert searched.converged
    assert searched.statistics["mean_wealth"] == pytest.approx(solve(game).statistics["mean_wealth"], rel=1e-4)


def test_a_transition_from_its_steady_policy_has_its_known_peak():
    game = sequence_jacobians(n_wealth=80, n_amounts=81, horizon=50, productivity_path=Z + Z / 100 * 0.8 ** np.r_[:51])
    result = solve(game, tolerance=1e-4, initial_policy=game.guess_equilibrium())
    capital = result.statistics["mean_wealth"]
    assert result.converged
    assert capital[0] == pytest.approx(3.142857, rel=3e-3)
    assert capital.max() - capital[0] == pytest.approx(0.01826, rel=0.03)
    assert result.metrics["sweeps"][-1] < 40


def test_without_a_shock_the_economy_stays_in_its_steady_state():
    steady = solve(Aiyagari(30)).statistics["mean_wealth"][0]
    result = solve(Aiyagari(30, horizon=10))
    assert result.converged
    np.testing.assert_allclose(result.statistics["mean_wealth"], steady, rtol=1e-7)


def test_a_permanent_rise_leads_to_the_new_steady_state():
    economy = Aiyagari(40, discount=0.9, depreciation=0.1)
    capital = solve(economy.replace(horizon=60, productivity_path=[1.2]), 1e-4).statistics["mean_wealth"]
    ends = [solve(economy.replace(productivity=each)).statistics["mean_wealth"][0] for each in (1, 1.2)]
    assert capital[[0, -1]] == pytest.approx(ends, rel=3e-3)


def test_the_grid_grows_while_it_binds_unless_its_top_is_given():
    patient = Aiyagari(60, discount=0.99, capital_share=0.36, depreciation=0.025)
    assert solve(patient).flow.reshape(2, -1)[:, -1].sum() < 1e-4
    with pytest.warns(GameWarning, match="at the cap"):
        solve(patient.replace(max_wealth=27.5))


def test_amounts_cover_the_grid_or_reach_the_limit_on_saving():
    np.testing.assert_allclose(Aiyagari(9, 20).next_wealth[:, [0, -1]], [[0, 20]] * 18, atol=1e-12)
    with pytest.warns(GameWarning, match="raise max_saving"):
        assert solve(Aiyagari(40, max_saving=0.25)).converged


def test_each_id_is_recorded_and_keeps_its_rules_when_replaced():
    assert make_game("Aiyagari-v0").replace(n_wealth=7).shape == (1, 14, 7)
    assert solve(Aiyagari(8)).config["game"]["name"] == "Aiyagari-v1"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_amounts": 4}, "odd"),
        ({"n_amounts": None, "horizon": 3}, "between grid points"),
        ({"productivity_path": [1.1]}, "needs a horizon"),
        ({"productivity_path": [1, 1, 1], "horizon": 1}, "at most the 2 times"),
        ({"productivity_path": [0], "horizon": 1}, "positive"),
        ({"discount": 1}, "below 1"),
        ({"risk_aversion": 0}, "risk_aversion"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Aiyagari(**arguments)


def test_a_savings_transition_keeps_the_mean_and_follows_the_incomes():
    levels, changes = np.array([-1, 0, 2, 7]), np.array([[0.5, 0, 0.5], [0, 1, 0], [0.1, 0.9, 0]])
    targets = np.random.default_rng(0).uniform(-2, 8, (12, 5))
    moves = savings_transition(levels, targets, changes).to_dense().reshape(12, 5, 3, 4)
    np.testing.assert_allclose(moves.sum(axis=2) @ levels, targets.clip(-1, 7), atol=1e-12)
    np.testing.assert_allclose(moves.sum(axis=3), changes.repeat(20, axis=0).reshape(12, 5, 3), atol=1e-12)
    with pytest.raises(InputError, match="next_wealth must have shape"):
        savings_transition(levels, targets[:8], changes)


@pytest.mark.parametrize("rule", ["reward", "transition", "action_mask"])
def test_a_subclass_with_other_rules_is_refused_the_amounts_of_these_rules(rule):
    changed = type("Changed", (Aiyagari,), {rule: lambda *arguments: getattr(Aiyagari, rule)(*arguments)})
    with pytest.raises(InputError, match=f"overrides {rule}.*n_amounts=None"):
        changed(8)
    assert changed(8, n_amounts=None).shape == (1, 16, 8)
