import json
import pickle
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import EXAMPLES, IDS, ROOT, WindyRing, assert_same_numbers, brief_game_of, game_of, tensorboard
from hypothesis import given, settings
from hypothesis import strategies as st

import mfg_envs
from mfg_agents import (
    ConvexSolver,
    ExactAgent,
    ExactDensity,
    FictitiousPlay,
    MirrorDescent,
    QLearningAgent,
    Solver,
    load_run,
    resume_run,
)
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.runs.folder import load_checkpoint
from mfg_agents.runs.migrate import FORMAT_VERSION
from mfg_agents.runs.storage import load_tree, save_tree
from mfg_envs.games import BeachBar, Maze

SMALL = BeachBar(10, 4, closing_steps=[2])
SOLVERS = {
    "exact": lambda: FictitiousPlay(SMALL),
    "q-learning": lambda: FictitiousPlay(SMALL, QLearningAgent(2000), seed=4),
    "fixed point": lambda: FictitiousPlay(
        BeachBar(10, 4, noise=0), initial_policy=np.eye(3)[np.zeros((5, 10), int)], step_size=1
    ),
    "mirror descent": lambda: MirrorDescent(SMALL),
    "sampled mirror descent": lambda: MirrorDescent(game_of("SISOutbreak-v0"), steps=2000),
    "convex": lambda: ConvexSolver(SMALL),
}


class Troubled(QLearningAgent):
    """Calls `trouble` in round 7."""

    trouble = staticmethod(lambda: None)

    def best_response(self, env, seed):
        response = super().best_response(env, seed)
        if self.state_dict()["round"] == 7:
            self.trouble()
        return response


def troubled_run(folder, trouble):
    agent = Troubled(500)
    agent.trouble = trouble
    FictitiousPlay(SMALL, agent).run(10, folder)


@pytest.fixture
def run(tmp_path):
    SOLVERS["q-learning"]().run(3, tmp_path / "run")
    return tmp_path / "run"


def test_a_folder_holds_the_whole_result(tmp_path):
    result = SOLVERS["q-learning"]().run(3, tmp_path)
    assert_same_numbers(load_run(tmp_path), result)
    np.testing.assert_array_equal(np.load(tmp_path / "result.npz")["policy"], result.policy)
    assert (tmp_path / "metrics.csv").read_text().startswith("iteration,exploitability,")
    events = tensorboard(tmp_path)
    assert [event.value for event in events.Scalars("exploitability")] == pytest.approx(result.exploitability)
    assert events.Images("flow")[-1].step == 3
    config = json.loads((tmp_path / "config.json").read_text())
    assert config["game"]["arguments"]["noise"] == 0.1
    assert (config["density"]["arguments"]["episodes"], config["seed"], config["format_version"]) == (
        10_000,
        4,
        FORMAT_VERSION,
    )


def test_every_round_is_flushed_before_the_next(tmp_path):
    seen = []

    def look(row):
        seen.append((load_run(tmp_path).iterations[-1], tensorboard(tmp_path).Scalars("exploitability")[-1].step))

    FictitiousPlay(SMALL).run(3, tmp_path, on_round=look)
    assert seen == [(0, 0), (1, 1), (2, 2), (3, 3)]


def test_without_a_folder_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FictitiousPlay(SMALL).run(2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", SOLVERS)
def test_resuming_is_bit_for_bit(kind, tmp_path):
    SOLVERS[kind]().run(0, tmp_path)
    resume_run(tmp_path, 2)
    resumed = resume_run(tmp_path, 5)
    assert_same_numbers(resumed, SOLVERS[kind]().run(5))
    assert_same_numbers(load_run(tmp_path), resumed)
    assert [event.step for event in tensorboard(tmp_path).Scalars("exploitability")] == resumed.iterations.tolist()


@pytest.mark.parametrize("id", IDS)
def test_every_game_resumes(id, tmp_path):
    solver = FictitiousPlay(brief_game_of(id))
    solver.run(1, tmp_path / "run")
    assert_same_numbers(resume_run(tmp_path / "run", 2), solver.run(1))
    shutil.rmtree(tmp_path / "run")


def test_a_simulators_run_resumes(tmp_path):
    source = f"{EXAMPLES}/beach_simulator.py:BeachSimulator"
    recipe = Recipe(source, {"n_states": 5, "horizon": 2}, "q-learning", {"steps": 300}, None, {"episodes": 50})
    recipe.build().run(1, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 2, game=source), recipe.build().run(2))


def test_a_map_is_stored_as_text(tmp_path):
    (file := tmp_path / "map.txt").write_text("S.\n#g\n")
    FictitiousPlay(Maze(file, 2)).run(1, tmp_path / "run")
    file.unlink()
    assert resume_run(tmp_path / "run", 2).config["game"]["arguments"]["layout"] == ["S.", "#G"]


def test_a_failing_agent_keeps_the_rounds_before(tmp_path):
    with pytest.raises(ZeroDivisionError):
        troubled_run(tmp_path, lambda: 1 / 0)
    assert_same_numbers(load_run(tmp_path), FictitiousPlay(SMALL, Troubled(500)).run(6))
    assert_same_numbers(resume_run(tmp_path, agent=Troubled(500)), FictitiousPlay(SMALL, Troubled(500)).run(10))


@pytest.mark.parametrize(("number", "stop"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
@pytest.mark.parametrize(("times", "kept", "saved"), [(1, 7, 7), (2, 6, 1)])
def test_a_signal_saves_the_round_and_a_second_stops_at_once(tmp_path, number, stop, times, kept, saved):
    handler = signal.getsignal(number)
    with pytest.raises(stop):
        troubled_run(tmp_path, lambda: [signal.raise_signal(number) for _ in range(times)])
    assert (load_run(tmp_path).policy_round, load_tree(tmp_path / "checkpoint.npz")["round"]) == (kept, saved)
    assert signal.getsignal(number) == handler


def test_own_code_must_be_named_again_and_be_the_same(tmp_path):
    FictitiousPlay(WindyRing()).run(2, tmp_path)
    with pytest.raises(ValueError, match=r"your own code \(helpers:WindyRing\).*--game"):
        resume_run(tmp_path, 3)
    with pytest.raises(ValueError, match="not the game"):
        resume_run(tmp_path, 3, game=WindyRing(sticky=False))
    with pytest.raises(ValueError, match="this one has"):
        resume_run(tmp_path, 3, game=WindyRing(5))
    assert_same_numbers(resume_run(tmp_path, 3, game="helpers:WindyRing"), FictitiousPlay(WindyRing()).run(3))


@pytest.mark.parametrize("kind", ["agent", "density"])
def test_a_part_that_stored_no_state_resumes_only_if_it_keeps_nothing(tmp_path, kind):
    class Forgetful:
        uses_model = True
        best_response, estimate = ExactAgent().best_response, ExactDensity().estimate

    FictitiousPlay(SMALL, **{kind: Forgetful()}).run(1, tmp_path)
    with pytest.raises(ValueError, match=r"holds no state of Forgetful.*empty dict"):
        resume_run(tmp_path, 2, **{kind: Forgetful()})
    Forgetful.state_dict = lambda self: {"learned": None}
    with pytest.raises(ValueError, match="holds no state of Forgetful"):
        resume_run(tmp_path, 2, **{kind: Forgetful()})
    Forgetful.state_dict = lambda self: {}
    resume_run(tmp_path, 2, **{kind: Forgetful()})
    assert_same_numbers(
        resume_run(tmp_path, 3, **{kind: Forgetful()}), FictitiousPlay(SMALL, **{kind: Forgetful()}).run(3)
    )


def test_a_second_call_goes_on_in_its_folder(tmp_path):
    solver = SOLVERS["q-learning"]()
    solver.run(2, tmp_path)
    solver.run(1)
    solver.run(2, tmp_path)
    assert_same_numbers(load_run(tmp_path), SOLVERS["q-learning"]().run(5))
    assert [event.step for event in tensorboard(tmp_path).Scalars("exploitability")] == list(range(6))
    assert_same_numbers(resume_run(tmp_path, 6), SOLVERS["q-learning"]().run(6))
    # The folder has gone on without this solver, and the second one never wrote it.
    twin = SOLVERS["q-learning"]()
    twin.run(7)
    for stranger in (solver, twin):
        with pytest.raises(ValueError, match="already holds a run"):
            stranger.run(2, tmp_path)
    assert load_run(tmp_path).policy_round == 6


def test_a_budget_is_refused_for_an_agent_whose_steps_are_not_counted():
    class Unseen:
        best_response = ExactAgent().best_response

    with pytest.raises(ValueError, match="budget cannot stop"), pytest.warns(UserWarning, match="sampled no step"):
        FictitiousPlay(SMALL, Unseen()).run(3, budget=100)


def test_a_solver_without_state_cannot_resume(tmp_path):
    class Still(Solver):
        policy = mfg_envs.uniform_policy(SMALL)

        def play_round(self):
            pass

    Still(SMALL).run(1, tmp_path)
    with pytest.raises(ValueError, match="cannot be resumed"):
        resume_run(tmp_path, 2, solver=Still)


@pytest.mark.parametrize("kind", ["game", "agent", "solver", "density"])
def test_code_that_a_folder_names_is_not_imported(run, kind):
    (run / "planted.py").write_text(f"open({str(run / 'ran')!r}, 'w')")
    config = json.loads((run / "config.json").read_text())
    config[kind]["name"] = f"{run}/planted.py:Thing"
    (run / "config.json").write_text(json.dumps(config))
    assert load_run(run).policy_round == 3
    with pytest.raises(ValueError, match="Name it again"):
        resume_run(run, 4)
    assert not (run / "ran").exists()


def test_nothing_is_unpickled(run):
    class Planted:
        def __reduce__(self):
            return open, (str(run / "ran"), "w")

    np.savez(run / "result.npz", **{**np.load(run / "result.npz"), "policy": np.array([Planted()])})
    (run / "checkpoint.npz").write_bytes(pickle.dumps(Planted()))
    for opener, name in ((load_run, "result.npz"), (resume_run, "checkpoint.npz")):
        with pytest.raises(ValueError, match=f"{name} is damaged"):
            opener(run)
    assert not (run / "ran").exists()


DAMAGE = {
    "missing": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]),
    "foreign": lambda file: file.write_text('{"name": "other"}\n'),
    "scribbled": lambda file: file.write_bytes(file.read_bytes()[:250] + b"\0\xff" * 40 + file.read_bytes()[330:]),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["config.json", "metrics.csv", "result.npz", "checkpoint.npz"])
def test_damage_names_the_file(run, name, damage):
    DAMAGE[damage](run / name)
    with pytest.raises(mfg_envs.InputError, match=name):
        (resume_run if name == "checkpoint.npz" else load_run)(run)


def test_resuming_mends_the_logs_and_the_result(run):
    expected = load_run(run)
    for name in ("metrics.csv", "result.npz"):
        DAMAGE["cut"](run / name)
    resume_run(run)
    assert_same_numbers(load_run(run), expected)


def test_files_saved_on_windows_and_half_a_last_line(run):
    expected = load_run(run)
    for name, tail in (("config.json", ""), ("metrics.csv", "4,0.1")):
        (run / name).write_bytes(((run / name).read_text().replace("\n", "\r\n") + tail).encode("utf-8-sig"))
    assert_same_numbers(load_run(run), expected)


def test_a_newer_format_is_refused(run):
    (run / "config.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(ValueError, match=r"config\.json .* newer .* Upgrade"):
        load_run(run)


def test_every_argument_is_stored_and_an_old_run_gains_those_that_it_lacked(tmp_path):
    folder = shutil.copytree(ROOT / "tests/support/stored-runs/1/q-learning", tmp_path / "run")
    resume_run(folder)
    old, new = json.loads((folder / "config.json").read_text()), SOLVERS["q-learning"]().run(0).config
    for kind in ("game", "solver", "agent", "density"):
        assert old[kind]["arguments"].keys() == new[kind]["arguments"].keys()
    assert (old["format_version"], old["agent"]["arguments"]["visit_decay"]) == (FORMAT_VERSION, 0)


def test_a_kill_while_an_old_run_is_rewritten_leaves_it_usable(tmp_path):
    stored = ROOT / "tests/support/stored-runs/1/q-learning"
    expected = resume_run(folder := shutil.copytree(stored, tmp_path / "run"))
    shutil.copy(stored / "config.json", folder)  # It is written last.
    assert_same_numbers(load_run(folder), expected)
    assert_same_numbers(resume_run(folder), expected)


def test_a_used_folder_is_refused(run):
    with pytest.raises(ValueError, match="mfg resume"):
        FictitiousPlay(SMALL).run(1, run)
    (run.parent / "metrics.csv").write_text("mine")
    with pytest.raises(ValueError, match="would overwrite"):
        FictitiousPlay(SMALL).run(1, run.parent)


def test_a_run_cannot_be_shortened(run):
    with pytest.raises(ValueError, match="already at round 3"):
        resume_run(run, 2)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_leaves_the_last_checkpoint_whole(run):
    def fill_the_disk(row):
        if row["iteration"] == 5:
            (run / ".checkpoint.npz.tmp").symlink_to("/dev/full")

    with pytest.raises(OSError, match=r"No space left.*checkpoint\.npz"):
        resume_run(run, 5, on_round=fill_the_disk)
    assert load_tree(run / "checkpoint.npz")["round"] == 3
    assert_same_numbers(resume_run(run), SOLVERS["q-learning"]().run(5))


LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.binary()
    | st.lists(st.floats()).map(np.array)
)
KEYS = st.text() | st.integers() | st.sampled_from(["file", "allow_pickle", "tree.json", "array"])


@settings(max_examples=40)
@given(st.dictionaries(KEYS, st.recursive(LEAVES, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(KEYS, x))))
def test_any_state_survives_a_checkpoint(tmp_path_factory, state):
    save_tree(path := tmp_path_factory.mktemp("state") / "state.npz", {"solver": state})
    np.testing.assert_equal(load_tree(path)["solver"], state)


def test_a_state_that_would_need_pickle_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"cannot hold the set at agent\.seen"):
        save_tree(tmp_path / "state.npz", {"agent": {"seen": set()}})


def test_an_old_state_is_migrated_wherever_a_solver_keeps_it(tmp_path):
    tree = load_tree(ROOT / "tests/support/stored-runs/1/ppo/checkpoint.npz")
    assert "gaps" not in tree["solver"]
    tree["solver"] = {"members": [tree["solver"]]}
    save_tree(tmp_path / "checkpoint.npz", tree)
    (state,) = load_checkpoint(tmp_path)["solver"]["members"]
    assert np.isnan(state["gaps"]).all()
    assert state["agent"]["memory"]["normalisers"] == []
