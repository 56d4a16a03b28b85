import numpy as np
import pytest
from helpers import WindyRing

import mfg_envs
from mfg_envs import ScenarioGraph, Transition, games, make_game

GAME = games.BeachBar(n_states=4, horizon=1)
POLICY, FLOW = np.full((2, 4, 3), 1 / 3), np.full((2, 4), 0.25)


def spoilt(array):
    def change(value):
        copy = array.copy()
        copy[1, 2] = value
        return copy

    return [
        (array[:1], r"must have shape .*\(2, 4.*got shape \(1, 4"),
        (change(np.nan), "NaN at node 1, state 2"),
        (change(np.inf), "inf at node 1, state 2"),
        (change(-0.1), "negative; got -0.1 at node 1, state 2"),
        (change(0.9), "must sum to 1 .* at node 1"),
        ("text", "array of numbers"),
        ([[1], [1, 2]], "array of numbers"),
    ]


@pytest.mark.parametrize(("flow", "message"), spoilt(FLOW))
def test_bad_flows(flow, message):
    for call in (
        mfg_envs.best_response,
        mfg_envs.q_values,
        mfg_envs.make_env,
        mfg_envs.make_vec_env,
        lambda game, flow: mfg_envs.expected_return(game, POLICY, flow),
        lambda game, flow: mfg_envs.set_flow(mfg_envs.make_env(game), flow),
    ):
        with pytest.raises(ValueError, match=f"flow .*{message}"):
            call(GAME, flow)


@pytest.mark.parametrize(("policy", "message"), spoilt(POLICY))
def test_bad_policies(policy, message):
    for call in (
        mfg_envs.population_flow,
        mfg_envs.exploitability,
        lambda game, policy: mfg_envs.q_values(game, FLOW, policy),
        lambda game, policy: mfg_envs.expected_return(game, policy, FLOW),
    ):
        with pytest.raises(ValueError, match=f"policy .*{message}"):
            call(GAME, policy)


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.float32,
        np.asfortranarray,
        lambda array: np.flip(np.flip(array).copy()),
        lambda array: array.repeat(2, axis=-1)[..., ::2],
        lambda array: np.broadcast_to(array[:1], array.shape),
    ],
)
def test_any_form_of_array_is_fine(form):
    # Uneven, so that reading them in the wrong order shows, and in sixteenths, which float32 holds exactly.
    policy = np.array([[[1, 2, 13], [3, 9, 4], [10, 5, 1], [7, 1, 8]], [[6, 8, 2], [1, 1, 14], [2, 11, 3], [12, 0, 4]]])
    policy, flow = form(policy / 16), form(np.array([[1, 2, 4, 9], [7, 5, 3, 1]]) / 16)
    plain_policy, plain_flow = (np.array(each, float, order="C") for each in (policy, flow))
    rewards = GAME.reward(np.arange(2), plain_flow)
    moves = GAME.transition(0, None, None).to_dense()
    later = np.einsum("x,xa,xay->y", GAME.initial, plain_policy[0], moves)
    expected = np.einsum("nx,nxa,nxa->", [GAME.initial, later], plain_policy, rewards)
    assert mfg_envs.expected_return(GAME, policy, flow) == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(mfg_envs.population_flow(GAME, policy), [GAME.initial, later], rtol=1e-12)


@pytest.mark.parametrize(
    ("id", "arguments", "message"),
    [
        ("BeachBar-v0", {"noise": 2}, "noise .* at most 1; got 2"),
        ("BeachBar-v0", {"noise": "low"}, "noise .* got 'low'"),
        ("BeachBar-v0", {"attraction": np.nan}, "attraction must be a finite"),
        ("BeachBar-v0", {"n_states": 2.5}, "n_states must be a whole number"),
        ("BeachBar-v0", {"horizon": -1}, "horizon .* at least 0"),
        ("BeachBar-v0", {"horizon": None}, "discount must be below 1"),
        ("BeachBar-v0", {"discount": 1.1}, "discount .* at most 1"),
        ("BeachBar-v0", {"bar": 100}, "bar .* at most 99"),
        ("BeachBar-v0", {"closing_steps": [0]}, "closing_steps .* at least 1"),
        ("BeachBar-v0", {"closing_steps": [16]}, "closing_steps .* at most 15"),
        ("BeachBarDiscounted-v0", {"closing_steps": [1]}, "needs a horizon"),
        ("BeachBar-v0", {"n_state": 5}, "Did you mean n_states"),
        ("BeachBarr-v0", {}, "Did you mean BeachBar-v0"),
        ("LinearQuadratic-v0", {"rho": 1.5}, "rho"),
        ("LinearQuadratic-v0", {"sigma": -1}, "sigma"),
        ("LinearQuadratic-v0", {"spread": 0}, "spread .* above 0"),
        ("LinearQuadratic-v0", {"centres": [1e4]}, "centres must put some mass"),
        ("LinearQuadratic-v0", {"horizon": None}, "horizon"),
        ("Maze-v0", {"horizon": None}, "horizon"),
        ("Maze-v0", {"layout": "nowhere.txt"}, "Cannot read 'nowhere.txt'"),
        ("SIS-v0", {"recovery": -0.1}, "recovery"),
    ],
)
def test_bad_arguments(id, arguments, message):
    with pytest.raises(ValueError, match=message):
        make_game(id, **arguments)


@pytest.mark.parametrize(
    ("id", "arguments"),
    [
        ("LinearQuadratic-v0", {"rho": 0.5, "recombine": False}),
        ("LinearQuadratic-v0", {"rho": 0.5, "recombine": False, "horizon": 10**9}),
        ("LinearQuadratic-v0", {"half_width": 10**9}),
        ("LinearQuadratic-v0", {"sigma": 1e9}),
        ("BeachBar-v0", {"n_states": 10**9}),
        ("BeachBarClosing-v0", {"horizon": 10**9}),
        ("Maze-v0", {"horizon": 10**6}),
        ("RandomGame-v0", {"branching": 10**9}),
        ("SISOutbreak-v0", {"horizon": 10**5}),
        ("PredatorPrey-v0", {"side": 10**5}),
    ],
)
def test_too_large(id, arguments):
    with pytest.raises(ValueError, match=r"= [\d,]+ cells, and the limit is 200,000,000.*MFG_MAX_CELLS"):
        make_game(id, **arguments)


@pytest.mark.parametrize("make", [lambda: WindyRing(horizon=40), lambda: games.SIS(horizon=10**7)])
def test_too_many_nodes(make):
    with pytest.raises(ValueError, match=r"nodes or more, and the limit is 200,000.*MFG_MAX_CELLS"):
        make()


def test_the_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("MFG_MAX_CELLS", "4.8e3")
    assert games.BeachBar().n_states == 100
    with pytest.raises(ValueError, match="the limit is 4,800"):
        games.BeachBar(101)
    monkeypatch.setenv("MFG_MAX_CELLS", "many")
    with pytest.raises(ValueError, match="MFG_MAX_CELLS must be"):
        games.BeachBar()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Transition([[0], [2]], [[0], [1]], [1.0]), "row must lie in 0..1; got 2 at state 1, action 0"),
        (lambda: Transition([[0], [1]], [[0], [-1]], [1.0]), "successors must lie in 0..1; got -1"),
        (lambda: Transition([[0.5]], [[0]], [1.0]), "row must hold integers"),
        (lambda: Transition([[0]], [[0, 0]], [1.0]), "probabilities must have shape"),
        (lambda: ScenarioGraph.grow(1, 0, lambda *_: [(0.5, 0, 0)]), "must sum to 1; got 0.5"),
        (lambda: ScenarioGraph.grow(1, 0, lambda *_: [(2, 0, 0), (-1, 0, 1)]), "probability"),
        (lambda: ScenarioGraph.grow(1, 0, lambda *_: [(1, 0, [])]), "hashable"),
        (lambda: games.CustomGame([0.5, 0.4], 1, max, [[[1, 0]]] * 2), "initial must sum to 1"),
        (lambda: games.CustomGame([1], None, max, lambda *_: [[[1]]], 0.9), "cannot depend on the crowd"),
        (lambda: mfg_envs.uniform_policy("BeachBar-v0"), "must be a Game"),
        (lambda: mfg_envs.make_env(GAME, observation="feature"), "Did you mean features"),
        (lambda: mfg_envs.parallel_env(make_game("BeachBarDiscounted-v0"), 2), "needs a horizon"),
        (lambda: mfg_envs.register_game("BeachBar-v0", games.SIS), "built-in"),
    ],
)
def test_bad_building_blocks(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("action", [7, 3, -1, 1.5, "left", None])
def test_bad_actions(action):
    env, envs, live = mfg_envs.make_env(GAME), mfg_envs.make_vec_env(GAME, num_envs=2), mfg_envs.parallel_env(GAME, 1)
    for each, actions in ((env, action), (envs, [0, action]), (live, {"player_0": action})):
        each.reset(seed=0)
        with pytest.raises(ValueError, match="action"):
            each.step(actions)


@pytest.mark.parametrize("options", [{"node": 2}, {"state": -1}, {"node": 0.5}, {"states": 1}])
@pytest.mark.parametrize("make", [mfg_envs.make_env, mfg_envs.make_vec_env])
def test_bad_starts(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(GAME).reset(options=options)
