"""Graphon games: reference values from a separate solver, users' own games, sampled crowds and pictures."""

import numpy as np
import pytest

import mfg_agents
import mfg_envs
from mfg_envs import InputError, ScenarioGraph, make_game
from mfg_envs.games import GraphonGame, GraphonInvestment, GraphonSIS


@pytest.mark.parametrize(
    ("id", "graphon", "expected"),
    [
        ("GraphonSIS-v0", "uniform-attachment", (-23.636027622014, 8.818052870102)),
        ("GraphonSIS-v0", "ranked-attachment", (-48.984154188585, 20.819854740698)),
        ("GraphonSIS-v0", "erdos-renyi", (-30.287206535989, 6.656195045762)),
        ("GraphonInvestment-v0", "uniform-attachment", (-18.165747585454, 31.942477062622)),
        ("GraphonInvestment-v0", "ranked-attachment", (-34.365015834768, 36.195005916915)),
        ("GraphonInvestment-v0", "erdos-renyi", (-29.195145369750, 33.726102257574)),
    ],
)
def test_the_uniform_policys_return_and_exploitability(id, graphon, expected):
    game = make_game(id, graphon=graphon)
    policy = mfg_envs.uniform_policy(game)
    earned = mfg_envs.expected_return(game, policy, mfg_envs.population_flow(game, policy))
    assert (earned, mfg_envs.exploitability(game, policy)) == pytest.approx(expected, rel=1e-9)


def one_way(own, other):
    return other * (1 - own / 2)


@pytest.mark.parametrize("players", [1, 3, 40])
def test_each_player_of_a_sampled_crowd_counts_once_by_its_weight(players):
    game, rng = GraphonSIS(one_way, n_labels=11), np.random.default_rng(players)
    label, is_infected = rng.integers(8, 11, players), np.r_[1, rng.integers(2, size=players - 1)]
    density = np.bincount(2 * label + is_infected, minlength=22) / players
    moves = game.transition(0, None, density).to_dense()
    for own in range(11):
        risk = 0.8 * np.mean(one_way(own / 10, label / 10) * is_infected)
        assert moves[2 * own, 0, 2 * own : 2 * own + 2] == pytest.approx([1 - risk, risk])


class Calls(GraphonGame):
    """A call costs the weight of the neighbours who call too."""

    def __init__(self, rewards=None, moves=None):
        self.rewards, self.moves = rewards, np.ones((1, 2, 1)) if moves is None else moves
        super().__init__([1], 2, ScenarioGraph.chain(1), "erdos-renyi", 3, crowd_actions=True)

    def local_reward(self, nodes, neighbourhood):
        return (0.2 - neighbourhood) * [0, 1] if self.rewards is None else self.rewards

    def local_transition(self, node, shock, neighbourhood):
        return self.moves


def test_a_users_game_may_read_its_neighbours_actions():
    assert mfg_agents.solve(Calls()).flow[:, :, 1].sum(axis=1) == pytest.approx([0.4, 0.4], abs=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GraphonSIS("erdos-reny"), "Did you mean erdos-renyi"),
        (lambda: GraphonSIS(lambda own, other: own + other), r"from 0 to 1; got W\(0.01, 1\) = 1.01"),
        (lambda: GraphonSIS(lambda own, other: own * np.nan), "from 0 to 1"),
        (lambda: GraphonSIS(min), "two arrays of labels"),
        (lambda: GraphonSIS(n_labels=1), "n_labels"),
        (lambda: GraphonSIS(n_labels=10**6), "too large"),
        (lambda: mfg_envs.check_game(Calls(rewards=np.zeros((3, 2)))), "local_reward must have four axes"),
        (lambda: mfg_envs.check_game(Calls(moves=np.ones((3, 1)))), "local_transition must have shape"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_features_do_not_grow_with_the_labels():
    few, many = (mfg_envs.make_env(GraphonSIS(n_labels=count), observation="features") for count in (5, 101))
    assert few.observation_space.shape == many.observation_space.shape < (100,)


def test_a_run_with_a_function_asks_for_its_game_again(tmp_path):
    game = GraphonSIS(one_way, 5, 4)
    mfg_agents.FictitiousPlay(game).run(2, tmp_path / "run")
    with pytest.raises(InputError, match="game"):
        mfg_agents.resume_run(tmp_path / "run", 4)
    resumed = mfg_agents.resume_run(tmp_path / "run", 4, game=game)
    whole = mfg_agents.FictitiousPlay(game).run(len(resumed.exploitability) - 1)
    np.testing.assert_allclose(resumed.exploitability, whole.exploitability)


@pytest.mark.parametrize(("kind", "values"), [(GraphonSIS, [0, 1]), (GraphonInvestment, range(10))])
def test_a_stored_flow_is_drawn_as_labels_against_time(kind, values, tmp_path):
    result = mfg_agents.FictitiousPlay(kind(n_labels=5, horizon=7)).run(2, tmp_path / "run")
    *_, axes, _ = mfg_agents.plot(tmp_path / "run", "flow").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time", "label")
    np.testing.assert_allclose(axes.images[0].get_array().T, 5 * result.own_flow.reshape(8, 5, -1) @ values)


def test_solve_does_not_circle_where_a_label_hardly_feels_itself():
    assert mfg_agents.solve(GraphonSIS("ranked-attachment"), max_sweeps=5000).converged
