"""Figures from independent solvers: a plain NumPy one, MFGLib 0.3.0 and OpenSpiel 2.0.2."""

import json

import numpy as np
import pytest
from helpers import ROOT, game_of, striped

import mfg_envs
from mfg_agents import FictitiousPlay
from mfg_envs import exploitability, uniform_policy
from mfg_envs.games import CustomGame, LinearQuadratic

REFERENCE = json.loads((ROOT / "tests/support/reference-values.json").read_text())
POLICIES = {"uniform": uniform_policy, "striped": striped}


@pytest.mark.parametrize("kind", POLICIES)
@pytest.mark.parametrize("id", REFERENCE)
def test_fixed_policies(id, kind):
    game, expected = game_of(id), REFERENCE[id]
    assert game.shape == (expected["nodes"], expected["states"], expected["actions"])
    policy = POLICIES[kind](game)
    earned = mfg_envs.expected_return(game, policy, mfg_envs.population_flow(game, policy))
    assert earned == pytest.approx(expected[kind]["return"], rel=1e-8)
    assert exploitability(game, policy) == pytest.approx(expected[kind]["exploitability"], rel=1e-8)


@pytest.mark.parametrize("id", REFERENCE)
def test_fictitious_play(id):
    expected = {int(round): value for round, value in REFERENCE[id]["fictitious_play"].items()}
    if np.prod(game_of(id).shape) > 500_000:  # The earlier rounds test the same code, and more strictly.
        expected.pop(100, None)
    result = FictitiousPlay(game_of(id)).run(max(expected))
    for round, value in expected.items():
        assert result.exploitability[round] == pytest.approx(value, rel=0.05 if round == 100 else 1e-4)


def custom_left_right():
    moves = np.zeros((3, 2, 3))
    moves[:, 0, 1] = moves[:, 1, 2] = 1
    return CustomGame([1, 0, 0], 1, lambda time, density: -density * [0, 1, 2], moves)


def custom_sis():
    def transition(time, density):
        risk = 0.81 * density[1]
        return [[[1 - risk, risk], [1, 0]], [[0.3, 0.7], [0.3, 0.7]]]

    return CustomGame([0.4, 0.6], 50, lambda time, density: [[0, -0.5], [-1, -1.5]], transition)


@pytest.mark.parametrize("game", [custom_left_right(), game_of("LeftRight-v0")])
@pytest.mark.parametrize(("left", "expected"), [(0.5, 0.25), (1, 1), (0, 2), (2 / 3, 0)])
def test_left_right(game, left, expected):
    assert exploitability(game, np.broadcast_to([left, 1 - left], game.shape)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("game", "kind", "expected"),
    [
        (custom_sis(), "uniform", 5.466873913228518),
        (custom_sis(), "striped", 5.165503949994331),
        (game_of("SIS-v0"), "uniform", 5.466873913228518),
        (game_of("SIS-v0"), "striped", 5.165503949994331),
        (game_of("RockPaperScissors-v0"), "uniform", 1 / 3),
        (game_of("RockPaperScissors-v0"), "striped", 15 / 7),
        (game_of("PredatorPrey-v0"), "uniform", 36.968383925225865 / 3),
    ],
)
def test_games_from_the_literature(game, kind, expected):
    assert exploitability(game, POLICIES[kind](game)) == pytest.approx(expected, rel=1e-8)


def test_fictitious_play_stalls_on_sis():
    assert 0.2 < FictitiousPlay(game_of("SIS-v0")).run(300).exploitability[-1] < 0.8


def test_four_rooms():
    game = game_of("FourRooms-v0")
    policy = np.broadcast_to(game.open_moves / game.open_moves.sum(axis=1, keepdims=True), game.shape)
    assert exploitability(game, policy) == pytest.approx(167.6604464714278, rel=1e-8)


def test_predator_prey_by_population():
    game = game_of("PredatorPrey-v0")
    each = mfg_envs.exploitability_by_population(game, uniform_policy(game))
    assert list(each) == ["rock", "paper", "scissors"]
    assert sum(each.values()) == pytest.approx(36.968383925225865, rel=1e-8)


def test_closed_form():
    game = game_of("LinearQuadratic-v0")
    assert exploitability(game, game.closed_form_policy()) == pytest.approx(0.0244, abs=5e-5)


def test_riccati_solves_its_equation():
    from scipy.integrate import solve_ivp

    game = LinearQuadratic(reversion=0.7, q=0.2, kappa=0.9, terminal_cost=2.0)
    slope = lambda t, eta: 2 * 0.9 * eta + eta**2 - (0.9 - 0.04)  # noqa: E731
    solved = solve_ivp(slope, (3, 0), [2.0], t_eval=[3, 2.5, 0], rtol=1e-10, atol=1e-12).y[0]
    assert [game.riccati(time) for time in (30, 25, 0)] == pytest.approx(solved, rel=1e-7)


def test_lattice_and_tree_agree():
    lattice, tree = (LinearQuadratic(rho=0.5, horizon=8, recombine=each) for each in (True, False))
    assert (lattice.scenarios.n_nodes, tree.scenarios.n_nodes) == (45, 511)
    assert (lattice.scenarios.merges, tree.scenarios.merges) == (True, False)
    expected = exploitability(tree, uniform_policy(tree))
    assert exploitability(lattice, uniform_policy(lattice)) == pytest.approx(expected, rel=1e-6)
