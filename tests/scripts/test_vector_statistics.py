"""A statistic that is a vector, from the game to a run's log, tables and pictures."""

import csv
from pathlib import Path

import numpy as np
import pytest

from mfg_agents import FictitiousPlay, load_run, plot
from mfg_envs import InputError, check_game
from mfg_envs.games import CustomGame

# Everyone moves one state to the right, so the crowd at time t is row t of the identity.
RIGHT = np.eye(3)[[1, 2, 2]][:, None]


def march(statistics=lambda time, density: {"crowd": density, "mean": density @ [0, 1, 2]}):
    return CustomGame([1, 0, 0], 2, lambda time, density: -density, RIGHT, statistics=statistics)


def test_a_vector_is_stored_exported_and_drawn_but_not_logged(mfg):
    FictitiousPlay(march()).run(1, out="run")
    result = load_run("run")
    np.testing.assert_array_equal(result.statistics["crowd"], np.eye(3))
    assert ("mean" in result.metrics, "crowd" in result.metrics) == (True, False)
    assert mfg("export", "run")[0] == 0
    rows = csv.DictReader(Path("run/tables/vectors.csv").read_text().splitlines())
    assert [(row["time"], row["entry"]) for row in rows if float(row["value"])] == [("0", "0"), ("1", "1"), ("2", "2")]
    np.testing.assert_array_equal(plot(result, "statistics").axes[0].images[0].get_array(), np.eye(3))


def test_a_shared_figure_leaves_out_a_vector_with_the_name_of_a_number():
    number = FictitiousPlay(march(lambda time, density: {"crowd": time})).run(0)
    (axes,) = plot({"a": number, "b": number, "c": FictitiousPlay(march()).run(0)}, "statistics").axes
    assert len(axes.get_lines()) == 2


@pytest.mark.parametrize("value", [lambda time: np.ones(time + 2), lambda time: np.eye(2), lambda time: []])
def test_a_vector_has_one_axis_and_one_length(value):
    with pytest.raises(InputError, match=r"'odd' must .* vector"):
        check_game(march(lambda time, density: {"odd": value(time)}))
