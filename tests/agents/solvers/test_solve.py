"""`solve`, its methods, and warm starts."""

from pathlib import Path

import numpy as np
import pytest
from helpers import WindyRing, assert_same_numbers, game_of, striped
from hypothesis import given, settings
from hypothesis import strategies as st

import mfg_envs
from mfg_agents import (
    AutoSolver,
    ConvexSolver,
    FictitiousPlay,
    MirrorDescent,
    load_run,
    resume_run,
    solve,
)
from mfg_agents.solvers.gmres import gmres
from mfg_agents.solvers.stepper_solvers import ProximalNewton, RegretMatching
from mfg_envs import exploitability
from mfg_envs.finite.soft import soft_response
from mfg_envs.finite.tools import freeze
from mfg_envs.games import BeachBar, CustomGame, RandomGame
from mfg_scripts.benchmarks.solving import MixedGame

SMALL = BeachBar(20, 6)
QUICK = ["BeachBarDiscounted", "LinearQuadratic", "RockPaperScissors", "SIS", "SISOutbreak", "PredatorPrey"]
QUICK += ["Braess", "Charging", "Aiyagari"]


def reference(game):
    uniform = mfg_envs.uniform_policy(game)
    response = mfg_envs.best_response(game, mfg_envs.population_flow(game, uniform))
    return min(exploitability(game, uniform), exploitability(game, response))


def roads(scale=1.0, penalty=None, horizon=1):
    moves = np.zeros((3, 2 + bool(penalty), 3))
    moves[:, 0, 1] = moves[:, 1:, 2] = 1
    fines = [0, 0, penalty] if penalty else [0, 0]
    return CustomGame([1, 0, 0], horizon, lambda t, d: scale * (fines - (d * [0, 1, 2])[:, None]), moves, 0.9)


@pytest.mark.parametrize("id", QUICK)
@pytest.mark.filterwarnings("ignore:Under this policy, paths that merge")
def test_six_digits(id):
    game = game_of(f"{id}-v0")
    result = solve(game, 1e-6 if game.target_gap else None, sees_crowd=False)
    assert result.converged is True
    assert result.exploitability[-1] == pytest.approx(exploitability(game, result.policy), abs=1e-14)
    assert result.exploitability[-1] <= 1e-6 * reference(game) + 1e-10
    assert (np.diff(result.exploitability) <= 0).all()


def test_the_beach_bar_meets_the_convex_solvers_figures():
    result = solve(game_of("BeachBar-v0"))
    assert result.metrics["return"][-1] == pytest.approx(120.90231, abs=1e-4)
    assert result.flow[15, 50] == pytest.approx(0.036526, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-10, 1, 1e10])
@pytest.mark.parametrize("penalty", [None, -1e15])
@pytest.mark.parametrize("horizon", [1, None])
def test_neither_the_unit_nor_an_absurd_action_loosens_it(scale, penalty, horizon):
    result = solve(roads(scale, penalty, horizon))
    left, right = result.flow[-1, 1:]
    assert (result.converged, left / right) == (True, pytest.approx(2, rel=1e-4))


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from([30, 600]))
@pytest.mark.filterwarnings("ignore:The tolerance")
def test_it_never_claims_more_than_it_reached(seed, max_sweeps):
    game = MixedGame(seed)
    result = solve(game, max_sweeps=max_sweeps)
    reached, goal = exploitability(game, result.policy), 1e-6 * reference(game)
    assert result.exploitability[-1] == pytest.approx(reached, rel=1e-9, abs=0)
    assert reached <= goal + 1e-9 * game.unit if result.converged else reached > goal
    assert result.metrics["sweeps"][-1] <= max_sweeps + 110


def test_falling_short_gives_a_warning_a_field_and_a_status(mfg):
    with pytest.warns(UserWarning, match="tolerance of 1e-06 was not reached"):
        assert solve(SMALL, max_sweeps=20).converged is False
    assert FictitiousPlay(SMALL).run(1).converged is None
    words = "solve BeachBar-v0 --game-args n_states=20 horizon=6".split()
    status, _, error = mfg(*words, "--max-sweeps", "2e1", "--out", "short")
    assert (status, "was not reached" in error, load_run("short").converged) == (1, True, False)
    status, out, error = mfg(*words, "--init-from", "short", "--out", "whole")
    assert (status, error, "100%  exploitability" in out) == (0, "", True)
    assert load_run("whole").exploitability[0] == load_run("short").exploitability[-1]


@pytest.mark.filterwarnings("ignore:The tolerance")
@pytest.mark.parametrize("game", [WindyRing(horizon=2), RandomGame(5, 2, None, discount=0.9)])
def test_resuming_through_switches_and_restarts_is_bit_for_bit(game, tmp_path, monkeypatch):
    monkeypatch.setattr("mfg_agents.solvers.race._SWEEPS_TO_RESTART", 0)
    monkeypatch.setattr("mfg_agents.solvers.race._ROUNDING", 1e-300)
    AutoSolver(game, 0).run(0, tmp_path)
    for last in (1, 4, 9):
        resumed = resume_run(tmp_path, last, game=game)
    assert_same_numbers(resumed, AutoSolver(game, 0).run(9))


@pytest.mark.parametrize(
    ("solver", "id", "rounds"), [(ProximalNewton, "RandomGame-v0", 200), (RegretMatching, "SIS-v0", 600)]
)
def test_each_method_solves_its_kind_alone(solver, id, rounds):
    assert solver(game_of(id)).run(rounds, target=1e-6).exploitability[-1] <= 1e-6


@pytest.mark.parametrize("horizon", [3, None])
def test_the_soft_response_against_soft_value_iteration(horizon):
    from scipy.special import logsumexp, softmax

    game = RandomGame(5, 3, horizon, discount=0.8)
    mdp, prior, moves = freeze(game, None), striped(game), game.transition(0, None, None).to_dense()
    values = np.zeros(5)
    for node in [0] * 200 if horizon is None else range(horizon, -1, -1):
        logits = np.log(prior[node]) + (mdp.reward[node] + 0.8 * moves @ values) / 0.3
        values = 0.3 * logsumexp(logits, axis=1)
    policy, found = soft_response(mdp, np.log(prior), 0.3)
    np.testing.assert_allclose(found[0], values)
    np.testing.assert_allclose(policy[0], softmax(logits, axis=1))


@given(st.integers(0, 99), st.sampled_from([0.3, 1e-3, 1e-9]))
def test_gmres_reaches_its_residual(seed, reduction):
    rng = np.random.default_rng(seed)
    matrix, right = np.eye(30) + rng.standard_normal((30, 30)) / 8, rng.standard_normal(30)
    found = gmres(lambda vector: matrix @ vector, right, reduction, 30)
    assert np.linalg.norm(right - matrix @ found) <= 1.01 * reduction * np.linalg.norm(right)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    solve(SMALL, 1e-4, out=(folder := tmp_path_factory.mktemp("solved")))
    return folder


@pytest.mark.parametrize(
    "solver", [FictitiousPlay, MirrorDescent, ProximalNewton, RegretMatching, ConvexSolver, AutoSolver]
)
@pytest.mark.filterwarnings("ignore:The tolerance")
def test_a_start_at_the_equilibrium_stays_there_and_resumes(solver, solved, tmp_path):
    start = load_run(solved).exploitability[-1]
    whole = solver(SMALL, initial_policy=solved).run(3)
    assert whole.exploitability[0] == pytest.approx(start, rel=1e-6)
    assert whole.exploitability.max() < 3 * start
    solver(SMALL, initial_policy=load_run(solved)).run(0, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 3), whole)


def test_a_first_policy_counts_for_its_weight():
    game, policy = game_of("LeftRight-v0"), np.full((2, 3, 2), 0.5)
    for weight, left in ((None, 0.75), (9, 0.55), ("auto", 0.75)):
        result = FictitiousPlay(game, initial_policy=policy, initial_weight=weight).run(1)
        assert result.flow[1, 1] == pytest.approx(left)


def test_a_warm_start_on_a_stationary_game_keeps_every_action():
    game = CustomGame([1, 0], None, lambda time, density: -density, [np.eye(2)] * 2, 0.9, stationary=True)
    stay = np.eye(2)[None]
    assert FictitiousPlay(game, initial_policy=stay).run(0).policy.min() > 0


def test_a_neighbours_equilibrium_saves_sweeps():
    def sweeps(attraction, **start):
        return solve(BeachBar(20, 6, attraction=attraction), **start).metrics["sweeps"][-1]

    near, others = solve(SMALL), (4.9, 4.95, 5.05, 5.1)
    assert sum(sweeps(each, initial_policy=near) for each in others) < sum(map(sweeps, others))


def test_warm_starts_in_commands_and_studies(mfg, refused, solved):
    assert "initial_policy must have shape" in refused("train", "SIS-v0", "--init-from", solved)
    Path("study.toml").write_text(
        'games = [{ name = "BeachBar-v0", n_states = 20, horizon = 6 }]\nseeds = [0]\niterations = 50\n'
        f"agents = ['auto', {{ name = 'exact', init_from = '{solved}', label = 'warm' }}]"
    )
    assert mfg("sweep", "study.toml", "--out", "out", "--workers", 1)[0] == 0
    assert max(load_run(run).exploitability[-1] for run in Path("out/runs").iterdir()) < 1e-2


def test_the_true_flow_is_taken_only_where_it_is_unique(mfg):
    for id in ("LeftRight-v0", "RockPaperScissors-v0"):
        mfg("train", id, "--iterations", 0, "--out", id)
    # Half go left, where two thirds would: 1/6 apart at one of the two times.
    assert "true flow  0.0833" in mfg("evaluate", "LeftRight-v0", "--skip", "sampled")[1]
    assert "equilibria need not be unique" in mfg("evaluate", "RockPaperScissors-v0", "--skip", "sampled")[1]
    Path("study.toml").write_text(
        'games = ["LeftRight-v0", "RockPaperScissors-v0"]\nagents = ["exact"]\nseeds = [0]\niterations = 0'
    )
    mfg("sweep", "study.toml", "--out", "out", "--workers", 1)
    board = Path("out/leaderboard.md").read_text()
    assert ("| 0.083 |" in board, "true flow on RockPaperScissors-v0. The game is not known" in board) == (True, True)
