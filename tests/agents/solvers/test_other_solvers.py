import numpy as np
import pytest
from helpers import IDS, WindyRing, brief_game_of, game_of, striped

import mfg_envs
from mfg_agents import ConvexSolver, FictitiousPlay, MirrorDescent, solve_convex
from mfg_agents.estimators.rollouts import sampled_q_values
from mfg_agents.evaluation.true_flow import distance_to
from mfg_envs.games import BeachBar, RandomGame

# MFGLib 0.3.0: OnlineMirrorDescent(alpha=0.5) in float64, rounds 1 to 10.
MFGLIB = {
    "LeftRight-v0": """0.13724475001560876 0.07957356572663876 0.04821146254146058 0.03013758615359141
        0.019245268238132107 0.012466936664942363 0.008153661689453195 0.005366838680536334 0.0035475849617893074
        0.002351684238314""",
    "RockPaperScissors-v0": """0.45955562090340096 0.2956814673746132 0.45026875051475923 0.6376321585871176
        0.538177793328984 1.144428032460277 1.1476454552479138 0.9137942927833806 1.9012994460555495
        1.2372247726680097""",
    "SIS-v0": """4.976488773313111 4.513152396620079 4.061098442257631 3.6273935560992605 3.2083398188821555
        2.8122228172477577 2.452079913936892 2.1263873305298056 1.8363373760234225 1.5816716568381537""",
}


@pytest.mark.parametrize("id", MFGLIB)
def test_mirror_descent_follows_mfglib(id):
    scores = MirrorDescent(game_of(id), rate=0.5).run(10).exploitability
    np.testing.assert_allclose(scores[1:], np.array(MFGLIB[id].split(), float), rtol=1e-8)


def test_mirror_descent_on_the_beach_bar():
    game = game_of("BeachBar-v0")
    assert MirrorDescent(game, rate=0.1).run(1000).exploitability[-1] == pytest.approx(0.0252, abs=5e-5)
    # At rate 1 the run is chaotic, so no single round means anything. On average it is no better than its start.
    scores = MirrorDescent(game, rate=1).run(600).exploitability
    assert scores[100:].mean() > scores[0]


@pytest.mark.parametrize("id", IDS)
@pytest.mark.parametrize("steps", [None, 5000])
def test_mirror_descent_reports_its_last_policy_on_every_game(id, steps):
    result = MirrorDescent(brief_game_of(id), steps=steps).run(2)
    assert result.exploitability[-1] == pytest.approx(mfg_envs.exploitability(brief_game_of(id), result.policy))
    np.testing.assert_allclose(result.flow, mfg_envs.population_flow(brief_game_of(id), result.policy))


@pytest.mark.parametrize("game", [WindyRing(horizon=2, merge=True, discount=0.9), RandomGame(5, 2, None, discount=0.6)])
def test_sampled_q_agrees_with_the_exact_one(game):
    env, policy = mfg_envs.make_vec_env(game, num_envs=4000), striped(game)
    errors = np.abs(sampled_q_values(env, policy, 100_000, 0) - mfg_envs.q_values(game, env.flow, policy))
    assert errors[env.flow * game.scenarios.probability[:, None] > 0.03].max() < 0.05


@pytest.mark.parametrize("game", [BeachBar(20, 6), WindyRing()])
def test_model_free_mirror_descent_follows_the_exact_one(game):
    sampled, exact = (MirrorDescent(game, steps=steps).run(30) for steps in (50_000, None))
    assert sampled.exploitability[-1] == pytest.approx(exact.exploitability[-1], rel=0.2)
    assert sampled.metrics["env_steps"][-1] >= 30 * 50_000


@pytest.mark.parametrize(
    ("id", "earned"), [("BeachBar-v0", 120.90231), ("BeachBarClosing-v0", 212.85513), ("BeachBarDiscounted-v0", None)]
)
def test_certified_equilibria(id, earned):
    game = game_of(id)
    result = solve_convex(game)
    assert result.exploitability[-1] == pytest.approx(mfg_envs.exploitability(game, result.policy), abs=1e-12)
    assert result.exploitability[-1] < 1e-6
    if earned:
        assert result.metrics["return"][-1] == pytest.approx(earned, abs=1e-5)
    if id == "BeachBar-v0":
        assert result.flow[15, 50] == pytest.approx(0.036526, abs=1e-6)
    solver = FictitiousPlay(game)
    far, near, nearer = (distance_to(result.flow, game, solver.run(more).policy) for more in (10, 90, 900))
    assert nearer < near / 3 < far / 9


@pytest.mark.parametrize("game", [RandomGame(discount=0.8), mfg_envs.games.FourRooms(6), BeachBar(5, 0)])
def test_the_convex_solver_on_other_shapes(game):
    result = ConvexSolver(game).run(5)
    assert result.iterations.tolist() == [0, 1]
    assert result.exploitability[-1] < 1e-5


def test_the_distance_ignores_nodes_that_discounting_leaves_free():
    game = BeachBar(10, 30, discount=0.3)
    assert distance_to(solve_convex(game).flow, game, FictitiousPlay(game).run(3000).policy) < 1e-3


def test_the_convex_solver_refuses_with_the_reason():
    class Liar(WindyRing):
        log_aversion = 3.0

    for game, reason in (
        (game_of("PredatorPrey-v0"), "declares no log_aversion"),
        (game_of("SIS-v0"), "transitions that depend on the crowd"),
        (game_of("Maze-v0"), "too large .* 10,050,000 cells"),
        (BeachBar(aversion=-1), "convex only if"),
        (Liar(sticky=False), "depends on the crowd in another way"),
    ):
        with pytest.raises(ValueError, match=reason):
            solve_convex(game)


@pytest.mark.parametrize("solver", [MirrorDescent, ConvexSolver])
def test_a_target_stops_every_solver(solver):
    scores = solver(BeachBar(20, 6)).run(500, target=1.0).exploitability
    assert scores[-1] <= 1.0 < scores[:-1].min()
