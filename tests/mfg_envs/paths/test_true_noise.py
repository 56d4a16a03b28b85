"""Crowds on paths of the true common noise: observations, environments, and one deviator."""

import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import IDS, WindyRing, assert_same_numbers, game_of, striped

import mfg_envs
from mfg_agents import FictitiousPlay, resume_run
from mfg_agents.evaluation.finite_crowds import deviator_gain
from mfg_envs import exploitability, exploitability_bounds, make_crowd_env, population_flow
from mfg_envs.games import SIS, BeachBar, Charging, CustomGame, Maze
from mfg_envs.paths.starts import Starts

KINDS = ["crowd", "crowd-density", "no-crowd"]
pytestmark = pytest.mark.filterwarnings("ignore:Under this policy, paths that merge")


def reacting(n_actions):
    """A policy that depends on all that it sees."""

    def policy(seen):
        weights = np.exp(np.sin(seen @ np.sin(np.outer(np.arange(seen.shape[1]), np.arange(1, n_actions + 1))) * 3))
        return weights / weights.sum(axis=1, keepdims=True)

    return policy


@pytest.mark.parametrize("id", [id for id in IDS if not id.startswith(("Maze", "LinearQuadraticCommon", "SISSym"))])
def test_with_initial_gives_another_game_and_leaves_this_one(id):
    game = game_of(id)
    before, start = game.initial.copy(), np.linspace(1, 2, game.n_states) / (1.5 * game.n_states)
    start /= start.sum()
    other = game.with_initial(start)
    np.testing.assert_array_equal(game.initial, before)
    np.testing.assert_allclose(other.initial, start)
    if game.horizon is not None:
        flow = population_flow(other, striped(game))
        np.testing.assert_allclose(flow[0].reshape(game.n_states, -1).sum(axis=1), start)


@pytest.mark.parametrize(("game", "named"), [(SIS(4), None), (WindyRing(), "helpers:WindyRing")])
def test_a_run_stores_its_start(game, named, tmp_path):
    other = game.with_initial(np.eye(game.n_states)[1])
    FictitiousPlay(other).run(1, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 3, game=named), FictitiousPlay(other).run(3))


@pytest.mark.parametrize("observation", KINDS)
def test_no_observation_changes_with_a_later_shock(observation):
    """Episodes that differ from the third shock on see the same until then, and not after."""
    game = WindyRing(horizon=3)
    envs = make_crowd_env(game, reacting(2), [np.eye(7)[2] * 0.9 + 0.1 / 7], 3000, observation)
    seen, nodes = [envs.reset(seed=0)[0]], [envs.nodes]
    for _ in range(3):
        seen.append(envs.step(np.zeros(3000, int))[0])
        nodes.append(envs.nodes)
    for time in range(4):
        for node in np.unique(nodes[time]):
            here = nodes[time] == node
            assert len(np.unique(seen[time][here], axis=0)) <= game.n_states
    likeliest = nodes[2] == nodes[2].min()
    assert len(set(nodes[3][likeliest])) == 2
    # Seven states and no more: with a later shock in it, each would be seen in two ways.
    states = np.unique(seen[2][likeliest][:, : envs.episodes.observer._of_node.shape[1] + 1], axis=0)
    assert len(np.unique(seen[2][likeliest], axis=0)) == len(states)


@pytest.mark.parametrize(
    ("observation", "sees_ahead"), [("features", True), ("crowd", False), ("crowd-density", False)]
)
def test_only_features_change_with_the_crowds_future(observation, sees_ahead):
    game, rng = BeachBar(9, 3), np.random.default_rng(0)
    first = rng.dirichlet(np.ones(9), 4)
    second = np.vstack([first[:2], rng.dirichlet(np.ones(9), 2)])
    before, after = (mfg_envs.make_env(game, flow, observation).observe([1] * 9, range(9)) for flow in (first, second))
    assert (before != after).any() == sees_ahead


@pytest.mark.parametrize("game", [BeachBar(9, 3), game_of("PredatorPrey-v0"), Charging(3, 4)])
@pytest.mark.parametrize("observation", KINDS)
def test_live_players_see_what_the_environment_shows(game, observation):
    live = mfg_envs.parallel_env(game, 60, observation)
    seen = np.array(list(live.reset(seed=0)[0].values()))
    start = game.with_initial(live.state())
    envs = make_crowd_env(start, striped(game), [live.state()], 2000, observation)
    assert {row.tobytes() for row in seen} == {row.tobytes() for row in envs.reset(seed=0)[0]}


@pytest.mark.parametrize("game", [WindyRing(horizon=3, merge=True), Charging(4, 4)])
def test_the_crowd_moves_as_on_the_tree(game):
    tree = WindyRing(horizon=3) if isinstance(game, WindyRing) else Charging(4, 4, recombine=False)
    flow = population_flow(tree, striped(tree))
    envs, total = make_crowd_env(game, striped(game), [game.initial], 4000), np.zeros(4000)
    envs.reset(seed=0)
    rng, policy = np.random.default_rng(1), striped(game)
    for _ in range(game.horizon + 1):
        crowds = envs.densities
        cumulative = policy[envs.nodes, envs.episodes.states].cumsum(axis=1)
        total += envs.step((cumulative[:, :-1] <= rng.random((4000, 1))).sum(axis=1))[1]
    last = (
        flow[tree.scenarios.time == game.horizon].reshape(-1, game.n_states, flow[0].size // game.n_states).sum(axis=2)
    )
    assert np.abs(crowds[:, None] - last).max(axis=2).min(axis=1).max() < 1e-12
    exact = mfg_envs.expected_return(tree, striped(tree), flow)
    assert total.mean() == pytest.approx(exact, abs=5 * total.std() / np.sqrt(4000))


@pytest.mark.parametrize("game", [BeachBar(9, 3, closing_steps=[2]), Charging(3, 4), Maze(["S.#", "..G"], 2)])
def test_the_checker_and_copies(game):
    env = make_crowd_env(game, striped(game), render_mode="rgb_array")
    check_env(env, skip_render_check=True)
    assert env.render().shape[2] == 3
    env.reset(seed=1)
    np.testing.assert_equal(pickle.loads(pickle.dumps(env)).step(0), env.step(0))


def test_each_episode_draws_its_own_start():
    envs = make_crowd_env(game := BeachBar(9, 1), striped(game), num_envs=5, autoreset_mode="Disabled")
    envs.reset(seed=0)
    envs.step(np.ones(5, int))
    kept = envs.densities
    envs.reset(options={"reset_mask": np.arange(5) < 2})
    np.testing.assert_array_equal(envs.densities[2:], kept[2:])
    assert (envs.nodes.tolist(), len(np.unique(envs.densities, axis=0))) == ([0, 0, 1, 1, 1], 5)


def test_bumps_lie_on_the_floor_and_the_test_starts_are_fixed():
    game = game_of("FourRooms-v0")
    starts = Starts(game, "bumps").for_tests()
    assert not starts[:, list(game.grid.walls)].any()
    np.testing.assert_array_equal(starts, Starts(game, "bumps").for_tests())
    assert starts.min(where=starts > 0, initial=1) == pytest.approx(0.01 / 104)
    ring = BeachBar(32, 15, attraction=2.0)
    scores = [
        exploitability(ring.with_initial(start), mfg_envs.uniform_policy(ring))
        for start in Starts(ring, "bumps").for_tests()
    ]
    assert np.mean(scores) == pytest.approx(36.8, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exploitability_bounds(game := BeachBar(4, None, discount=0.5), striped(game)), "needs a horizon"),
        (lambda: exploitability_bounds(game := Charging(40), striped(game), exact=True), "tree .* too large"),
        (lambda: make_crowd_env(SIS(), striped(SIS()), "humps"), "Did you mean bumps"),
        (lambda: make_crowd_env(SIS(), striped(SIS()), [[0.5, 0.25, 0.25]]), "starts must have shape"),
        (lambda: make_crowd_env(SIS(), striped(SIS()), observation="features"), "Choose from: crowd"),
        (lambda: SIS().with_initial([0.5, 0.6]), "initial must sum to 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("players", [2, 10, 100])
def test_one_deviator_on_left_right_gains_a_third_over_n(players):
    game = game_of("LeftRight-v0")
    gain = deviator_gain(game, np.broadcast_to([2 / 3, 1 / 3], game.shape), players)
    assert gain == pytest.approx(1 / (3 * players), abs=2.5 * gain.margin)
    assert gain.margin < 0.1 / (3 * players)


def test_among_many_a_deviator_gains_the_exploitability():
    sticky = CustomGame(
        [0.5, 0.5], 2, lambda t, d: [0, -d[1]], lambda t, d: [[[1 - d[1], d[1]], [1, 0]], [[0.5, 0.5]] * 2]
    )
    for game in (sticky, Charging(3, 4, recombine=False)):
        gain = deviator_gain(game, striped(game), 100_000, games=1500)
        assert gain == pytest.approx(exploitability(game, striped(game)), abs=2.5 * gain.margin + 1e-3)
