"""Names and statistics, from the game to the logs, the tables and the pictures."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from mfg_agents import FictitiousPlay, load_run, resume_run
from mfg_agents.plots.results import pictures_of
from mfg_agents.runs.storage import atomic, load_tree, save_tree
from mfg_envs import Grid, InputError, expected_return, make_game, population_flow
from mfg_envs.finite.tables import statistics_of
from mfg_envs.games import CustomGame, LeftRight
from mfg_scripts.cli import main


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def ladder(**more):
    """Three rungs. Climbing is masked at the top, and everyone climbs since a rung pays its number."""
    step = np.eye(3)[[[0, 1], [1, 2], [2, 2]]]
    options = {
        "action_mask": [[1, 1], [1, 1], [1, 0]],
        "state_names": Grid((3,), axes=["height"], ticks=[[0.0, 0.5, 1.0]]),
        "action_names": ["=rest", 'climb, "fast"'],
        "statistics": lambda time, density: {"top": density[2], "return": time, "late": 7 if time else np.nan},
    }
    return CustomGame([1, 0, 0], 2, lambda time, density: np.arange(3.0), step, **options | more)


def climbed(folder):
    climbing = np.broadcast_to([[0.0, 1], [0, 1], [1, 0]], (3, 3, 2))
    return FictitiousPlay(ladder(), initial_policy=climbing).run(0, folder)


def strip(folder):
    tree = load_tree(folder / "result.npz")
    kept = ("policy", "flow", "round", "scenarios", "grid", "populations")
    save_tree(folder / "result.npz", {name: tree[name] for name in kept})


def test_statistics_are_logged_and_stored_with_the_values(tmp_path):
    climbed(tmp_path)
    result = load_run(tmp_path)
    logged = {name: result.metrics[name][0] for name in ("top", "return", "statistic_return", "late")}
    assert logged == pytest.approx({"top": 1 / 3, "return": 3, "statistic_return": 1, "late": 7})
    assert result.statistics["top"].tolist() == [0, 0, 1]
    assert result.values.tolist() == [[3, 5, 6], [1, 3, 4], [0, 1, 2]]
    assert result.grid == ladder().grid


def test_they_follow_the_own_flow_and_the_noise_through_a_resume(tmp_path):
    game = make_game("SISOutbreak-v0", horizon=4)
    FictitiousPlay(game).run(1, tmp_path)
    result = resume_run(tmp_path, 3)
    infected = population_flow(game, result.policy)[:, 1]
    assert not np.allclose(infected, result.flow[:, 1])
    assert result.metrics["share_infected"][-1] == pytest.approx(infected @ game.scenarios.probability / 5)
    assert game.initial @ result.values[0] == pytest.approx(expected_return(game, result.policy, result.own_flow))


def test_a_solver_s_metric_gives_way_to_a_statistic():
    class Talkative(FictitiousPlay):
        def metrics(self):
            return {"late": -1}

    metrics = Talkative(ladder()).run(1).metrics
    assert (metrics["late"][1], metrics["agent_late"][1]) == pytest.approx((7, -1))


@pytest.mark.parametrize("given", [[1], {"x": 1.0}, {"x": [1, np.inf]}, {"": [1, 2]}, {"x": ["a", "b"]}])
def test_bad_statistics_are_refused(given):
    game = type("Mine", (LeftRight,), {"statistics": lambda self, nodes, flow: given})()
    with pytest.raises(InputError, match="statistic"):
        statistics_of(game, np.full((2, 3), 1 / 3))


@pytest.mark.parametrize("labels", [{"axes": ["a"]}, {"ticks": [[1, 2]]}, {"ticks": [[1, 1], None]}, {"ticks": 3}])
def test_bad_labels_are_refused(labels):
    with pytest.raises(InputError, match=r"axes|ticks"):
        Grid((2, 3), **labels)


def test_export_uses_the_names_and_leaves_out_masked_actions(tmp_path):
    climbed(tmp_path)
    assert main(["export", str(tmp_path)]) == 0
    flow, policy, values, figures = (
        rows(tmp_path / "tables" / f"{name}.csv") for name in ("flow", "policy", "values", "statistics")
    )
    occupied = [(row["time"], row["height"]) for row in flow if float(row["share"])]
    assert occupied == [("0", "0.0"), ("1", "0.5"), ("2", "1.0")]
    assert [(row["action"], row["probability"]) for row in policy[2:5]] == [
        ("'=rest", "0.0"),
        ('climb, "fast"', "1.0"),
        ("'=rest", "1.0"),
    ]
    assert len(policy) == 15
    assert [float(row["value"]) for row in values[:3]] == [3, 5, 6]
    assert [row["value"] for row in figures if row["statistic"] == "late"] == ["", "7.0", "7.0"]


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("PredatorPrey-v0", ["population", "row", "column"]),
        ("Charging-v0", ["common_noise", "node_probability", "charge", "action"]),
        ("Aiyagari-v0", ["income", "wealth"]),
    ],
)
@pytest.mark.filterwarnings("ignore::mfg_envs.GameWarning")
def test_an_exported_flow_is_the_own_flow(tmp_path, name, columns):
    result = FictitiousPlay(make_game(name)).run(1, tmp_path)
    assert main(["export", str(tmp_path)]) == 0
    table = rows(tmp_path / "tables" / "flow.csv")
    assert list(table[0]) == ["round", "node", "time", *columns, "share"]
    shares = np.array([float(row["share"]) for row in table])
    assert shares[shares > 0].tolist() == result.own_flow[result.own_flow > 0].tolist()


def test_only_own_files_are_replaced(tmp_path, capsys):
    climbed(tmp_path / "a")
    FictitiousPlay(LeftRight()).run(1, tmp_path / "b")
    out = ["--out", str(tmp_path)]
    assert main(["export", str(tmp_path / "a"), *out]) == main(["export", str(tmp_path / "b"), *out]) == 0
    assert not (tmp_path / "statistics.csv").exists()
    for name in ("values.csv", "values.png"):
        (tmp_path / name).write_text("mine")
    assert (main(["export", str(tmp_path / "a"), *out]), main(["plot", str(tmp_path / "b"), *out])) == (2, 0)
    assert (tmp_path / "values.csv").read_text() == (tmp_path / "values.png").read_text() == "mine"
    assert "values.png is left as it is" in capsys.readouterr().err


@pytest.mark.filterwarnings("default")
def test_what_a_run_lacks_is_worked_out_or_named(tmp_path, capsys):
    FictitiousPlay(make_game("SIS-v0", horizon=4)).run(2, tmp_path / "sis")
    main(["export", str(tmp_path / "sis"), "--out", str(tmp_path / "whole")])
    strip(tmp_path / "sis")
    main(["export", str(tmp_path / "sis")])
    for file in (tmp_path / "whole").iterdir():
        assert (tmp_path / "sis" / "tables" / file.name).read_text() == file.read_text()
    climbed(tmp_path / "own")
    strip(tmp_path / "own")
    assert main(["export", str(tmp_path / "own")]) == 0
    assert "without the policy's own flow" in capsys.readouterr().err
    assert sorted(file.name for file in (tmp_path / "own" / "tables").glob("*.csv")) == ["flow.csv", "policy.csv"]


def test_an_economy_is_drawn_under_its_own_names(tmp_path, figures):
    result = replace(FictitiousPlay(make_game("Aiyagari-v0")).run(1), action_values=())  # As in an older run.
    for name, draw in pictures_of(result, "run", ()).items():
        draw(tmp_path / name, atomic)
    (flow,) = figures["flow.png"].axes
    assert (flow.get_title(), flow.get_xlabel()) == ("run: stationary distribution", "wealth")
    assert np.array_equal([line.get_ydata() for line in flow.lines], result.own_flow.reshape(2, 100))
    shown = figures["policy.png"].axes[1].images[0].get_array()
    assert np.array_equal(shown.mask, ~result.action_mask[0, 100:].T)
    assert [axes.get_ylabel() for axes in figures["statistics.png"].axes] == list(result.statistics)


def test_panels_share_one_scale(tmp_path, figures):
    pictures = pictures_of(FictitiousPlay(make_game("FourRooms-v0")).run(1), "run", ())
    for name in ("flow.png", "values.png"):
        pictures[name](tmp_path / name, atomic)
        images = [image for axes in figures[name].axes for image in axes.images]
        assert len(images) == 4
        assert len({image.get_clim() for image in images}) == 1


def test_a_sweep_tabulates_and_plots_a_statistic(tmp_path, figures):
    study = tmp_path / "study.toml"
    study.write_text(
        'games = [{name = "SIS-v0", horizon = 0, grid = {infected = [0.5, 0.25]}}]\n'
        'agents = ["exact"]\nseeds = [0]\niterations = 1\n'
    )
    assert main(["sweep", str(study), "--out", str(tmp_path / "out"), "--workers", "1"]) == 0
    for name in ("results.csv", "leaderboard.csv"):
        pairs = {(row["infected"], row["share_infected"]) for row in rows(tmp_path / "out" / name)}
        assert pairs == {("0.5", "0.5"), ("0.25", "0.25")}
    assert figures["against-infected.png"].axes[0].lines[0].get_xydata().tolist() == [[0.25, 0.25], [0.5, 0.5]]
