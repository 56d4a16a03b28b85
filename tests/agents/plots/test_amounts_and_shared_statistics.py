"""Actions that are numbers, and the statistics of several runs in one figure."""

import csv

import numpy as np
import pytest

from mfg_agents import FictitiousPlay, load_run, plot, resume_run
from mfg_envs import Grid, InputError
from mfg_envs.games import SIS, Aiyagari, CustomGame, LeftRight
from mfg_scripts.cli import main

CONTACTS = [-0.5, 1.0, 4.0]


def epidemic(horizon=5, **arguments):
    """Contacts are pleasant, and the more so for the ill. Each raises the chance of falling ill."""
    ill = np.array([[0.1, 0.3, 0.9], [0.5, 0.5, 0.5]])
    return CustomGame(
        [0.9, 0.1],
        horizon,
        lambda time, density: np.outer([1 - density[1], 2], [0, 0.4, 0.5]) - [[0], [3]],
        np.stack([1 - ill, ill], axis=2),
        0.9,
        statistics=lambda time, density: {"ill": density[1]},
        **arguments,
    )


def curves(axes):
    return np.array([line.get_ydata() for line in axes.get_lines()])


def test_an_epidemic_shows_contacts_over_time_and_exports_them(tmp_path):
    FictitiousPlay(epidemic(action_values=CONTACTS)).run(2, tmp_path)
    result = load_run(tmp_path)
    (axes,) = plot(result, "policy").axes
    np.testing.assert_allclose(curves(axes), np.einsum("txa,a->xt", result.policy, CONTACTS))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time", "mean action")
    assert not main(["export", str(tmp_path)])
    rows = csv.DictReader((tmp_path / "tables/policy.csv").read_text().splitlines())
    assert [float(row["action"]) for row in rows] == CONTACTS * 12
    assert resume_run(tmp_path, 3, game=epidemic(action_values=CONTACTS)).action_values == tuple(CONTACTS)


def test_an_economy_shows_savings_against_wealth():
    result = FictitiousPlay(Aiyagari(20, 20, grid_power=1, max_saving=2.5, n_amounts=None)).run(1)
    (axes,), wealth = plot(result, "policy").axes, result.grid.ticks_along(1)
    np.testing.assert_allclose(axes.get_lines()[0].get_xdata(), wealth)
    np.testing.assert_allclose(curves(axes), result.policy.reshape(2, 20, 20) @ wealth)


def test_seven_incomes_are_still_curves():
    grid, stay = Grid((7, 28), ticks=(range(7), range(28))), np.eye(196)[:, None].repeat(2, axis=1)
    game = CustomGame(
        np.full(196, 1 / 196), None, lambda *_: np.eye(196, 2), stay, 0.5, state_names=grid, action_values=[0, 1]
    )
    assert curves(plot(FictitiousPlay(game).run(0), "policy").axes[0]).shape == (7, 28)


@pytest.mark.parametrize("values", [[1, 2], [1, 1, 2], [1, 2, np.inf], [[1, 2, 3]], "abc", 3])
def test_values_that_do_not_fit_are_refused(values):
    with pytest.raises(InputError, match="action_values"):
        epidemic(action_values=values)


def test_a_subclass_may_declare_the_values():
    class Own(SIS):
        action_values = (3, 5)

    assert FictitiousPlay(Own(2)).run(0).action_values == (3, 5)


def test_runs_share_a_figure_of_their_statistics():
    runs = {str(horizon): FictitiousPlay(epidemic(horizon)).run(2) for horizon in (3, 6, None)}
    figure = plot(runs | {"other": FictitiousPlay(LeftRight()).run(0)}, "statistics")
    for line, run in zip(figure.axes[0].get_lines(), runs.values(), strict=True):
        np.testing.assert_allclose(line.get_ydata(), run.statistics["ill"].squeeze())
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == list(runs)
    (axes,) = plot(dict.fromkeys("ab", runs["None"]), "statistics").axes
    np.testing.assert_array_equal(axes.get_lines()[2].get_ydata(), runs["None"].metrics["ill"])
    with pytest.raises(InputError, match="statistic of the same name"):
        plot({"a": runs["3"], "b": FictitiousPlay(LeftRight()).run(0)}, "statistics")


def test_the_command_draws_it_for_several_runs(tmp_path):
    for name in "ab":
        FictitiousPlay(epidemic(2)).run(1, tmp_path / name)
    assert not main(["plot", str(tmp_path / "a"), str(tmp_path / "b")])
    drawn = {file.stem for file in (tmp_path / "a/plots").glob("statistics*")}
    assert drawn == {"statistics", "statistics-1-a", "statistics-2-b"}
