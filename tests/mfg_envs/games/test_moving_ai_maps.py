"""Moving AI maps, and starts and goals that are given apart from a map."""

import numpy as np
import pytest

from mfg_envs import InputError
from mfg_envs.games import Maze

MAP = "type octile\nheight 3\nwidth 4\nmap\n.G.@\nSTO.\n...W\n"
CELLS = {"start": (0, 0), "goal": (2, 1)}


def rewards(game):
    return game.reward(np.array([0]), np.ones((1, game.n_states)))[0]


def test_a_moving_ai_map_is_the_same_game_as_our_own(tmp_path):
    (tmp_path / "room.map").write_bytes(MAP.replace("\n", "\r\n").encode())
    game, own = Maze(tmp_path / "room.map", **CELLS), Maze(["S..#", ".##.", ".G.#"])
    for each in (game, Maze(**game.arguments()), Maze(["GS.#", ".##.", "..S#"], **CELLS)):
        assert each.grid == own.grid
        np.testing.assert_array_equal(each.initial, own.initial)
        np.testing.assert_array_equal(rewards(each), rewards(own))


def test_the_nearest_goal_counts():
    steps = np.array([[2, 2, 1, 0], [1, 2, 2, 1], [0, 1, 2, 2]])
    for game in (Maze(["S..G", ".#..", "G..."]), Maze(["S...", ".#..", "...G"], goal=np.array([(0, 3), (2, 0)]))):
        np.testing.assert_allclose(rewards(game), 10 * (1 - steps.ravel() / 3.5))


@pytest.mark.parametrize(
    ("text", "cells", "message"),
    [
        (MAP, {}, "marks no start or goal"),
        (MAP, CELLS | {"start": (1, 1)}, r"start \(1, 1\) is a wall"),
        (MAP, CELLS | {"goal": [(0, 0), (-1, 0)]}, "The row of goal"),
        (MAP, CELLS | {"goal": []}, r"goal must be \(row, column\)"),
        (MAP.replace("height 3", "height 4"), CELLS, "has 3 rows, but the header's height is 4"),
        (MAP.replace("height 3", "height 2"), CELLS, "line 7: the map has 3 rows"),
        (MAP.replace("width 4", "width 3"), CELLS, "line 5, column 4: the row has 4 cells"),
        (MAP.replace("width 4", "width four"), CELLS, "line 3: a Moving AI map opens with"),
        (MAP.replace("STO", "SxO"), CELLS, "line 6, column 2: 'x'"),
    ],
)
def test_bad_maps_and_cells(text, cells, message):
    with pytest.raises(InputError, match=message):
        Maze(text.split("\n"), **cells)
