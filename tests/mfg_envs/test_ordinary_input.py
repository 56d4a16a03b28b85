"""Forms of input that users really give."""

import tracemalloc

import numpy as np
import pytest
from PIL import Image
from scipy import sparse

from mfg_envs import InputError, ScenarioGraph, Transition, exploitability, population_flow, uniform_policy
from mfg_envs.games import BeachBar, CustomGame, LinearQuadratic, Maze, RandomGame

ROUNDED = [0.9, 0.1, 1 - 0.9 - 0.1]


def crowding(time, density):
    return -density


def test_a_probability_that_rounding_made_negative_is_zero():
    step = Transition([[0]] * 3, [[0, 1, 2]], ROUNDED)
    for transition in (step, step.with_probabilities(ROUNDED), [[ROUNDED]] * 3, [sparse.csr_array([ROUNDED] * 3)]):
        game = CustomGame(ROUNDED, 1, crowding, transition)
        assert population_flow(game, uniform_policy(game))[:, 2].tolist() == [0, 0]
    assert population_flow(BeachBar(3, 0), [[ROUNDED] * 3]).shape == (1, 3)
    assert ScenarioGraph.grow(1, 0, lambda time, _: [(p, k, k) for k, p in enumerate(ROUNDED)]).n_nodes == 3
    with pytest.raises(InputError, match="not negative"):
        Transition([[0]] * 3, [[0, 1, 2]], [0.9, 0.1001, -0.0001])


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.lil_matrix])
def test_sparse_matrices_give_the_dense_game(kind):
    dense = RandomGame(6).transition(0, None, None).to_dense()
    matrices = [kind(dense[:, action]) for action in range(4)]
    games = [CustomGame(np.eye(6)[0], 3, crowding, each) for each in (dense, matrices, lambda time, _: matrices)]
    assert len({exploitability(game, uniform_policy(game)) for game in games}) == 1
    with pytest.raises(InputError, match=r"sum of 2 at state ., action 1"):
        CustomGame(np.eye(6)[0], 3, crowding, [matrices[0], 2 * matrices[1]])


def test_sparse_matrices_stay_sparse():
    size = 20_000
    tracemalloc.start()
    CustomGame(np.full(size, 1 / size), 1, crowding, [sparse.eye_array(size)] * 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2 / 10


def test_shared_probabilities_may_become_one_row_each_and_back():
    shared = Transition([[0], [1]], [[0, 1], [0, 1]], [0.5, 0.5])
    own = shared.with_probabilities([[1, 0], [0.25, 0.75]])
    assert own.to_dense()[:, 0].tolist() == [[1, 0], [0.25, 0.75]]
    assert own.with_probabilities([0.5, 0.5]).contents() == shared.contents()


def test_a_picture_is_no_map(tmp_path):
    Image.new("RGB", (4, 4)).save(tmp_path / "room.png")
    with pytest.raises(InputError, match="not UTF-8 text"):
        Maze(tmp_path / "room.png")
    with pytest.raises(InputError, match="No such file"):
        Maze("~no-such-user/room.txt")


def test_counts_may_be_numpy_integers():
    assert RandomGame(np.int64(3), np.uint8(2), np.int32(4), seed=np.int64(1)).shape == (5, 3, 2)


def test_paths_follow_numpys_weighted_choice():
    graph = LinearQuadratic(2, 1, 12, rho=0.5, centres=[0]).scenarios
    for node in range(graph.n_nodes):
        rng, path = np.random.default_rng(node), [node]
        while path[-1]:
            arriving = np.flatnonzero(graph.child == path[-1])
            path.append(graph.parent[rng.choice(arriving, p=graph.edge_share[arriving])])
        assert graph.path_to(node) == path[::-1]
    assert ScenarioGraph.chain(3).likely_path() == [0, 1, 2, 3]
