import numpy as np
import pytest

from mfg_envs.games import Maze

CLEAN = "S..#\n.#..\n..G.\n"


def load(tmp_path, data):
    path = tmp_path / "my maze (1).txt"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return Maze(path, horizon=3)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n"),
        f"\n \n{CLEAN}\n\n",
        CLEAN.lower(),
        CLEAN.rstrip(),
        CLEAN.encode("utf-8-sig"),
    ],
)
def test_a_map_reads_the_same_however_it_was_saved(tmp_path, data):
    assert load(tmp_path, data).map == Maze(CLEAN.split()).map


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("\nS..\n.G\n", "line 3, column 3: the row has 2 cells, but the first has 3"),
        ("S..\n\n.G.\n", "line 2, column 1"),
        ("S..\n.Gx\n", "line 2, column 3: 'x'"),
        ("...\n.G.\n", "one S; it has 0"),
        ("S.s\n.G.\n", "one S; it has 2"),
        ("S..\n", "one G; it has 0"),
        ("\n", "is empty"),
        (b"S.\n\xe9G", "not UTF-8"),
        (CLEAN.encode("utf-16"), "Save the file as UTF-8"),
        (CLEAN.encode("utf-16-le"), "Give plain UTF-8 text"),
    ],
)
def test_bad_maps(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, data)


def test_walls_and_edges_stop_a_player():
    game = Maze(CLEAN.split(), noise=0)
    targets = game.transition(0, None, game.initial).to_dense().argmax(axis=2)
    np.testing.assert_array_equal(targets[[0, 1, 5]], [[0, 0, 4, 0, 1], [1, 1, 1, 0, 2], [5] * 5])
    assert game.initial[[3, 5]].sum() == 0
