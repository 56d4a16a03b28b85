import json
import subprocess
from pathlib import Path

import pytest
from helpers import CONTINUOUS_IDS, EXAMPLES, IDS, MFG, assert_same_numbers

from mfg_agents import FictitiousPlay, QLearningAgent, load_run
from mfg_envs.games import BeachBar

PLUG_IN = """
from dataclasses import dataclass
import mfg_envs

@dataclass
class Agent:
    note: str = ""
    fail_in: int = 0
    rounds = 0

    def best_response(self, env, seed):
        self.rounds += 1
        if self.rounds == self.fail_in:
            raise ValueError("my own fault")
        return mfg_envs.best_response(env.unwrapped.game, env.unwrapped.flow)
"""


def test_list(mfg):
    status, out, _ = mfg("list")
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines()[1:]}
    assert (status, list(rows)) == (0, IDS + CONTINUOUS_IDS)
    assert rows["Execution-v0"][:5] == ["21", "Box(1)", "Box(1)", "20", "1"]
    assert rows["BeachBarClosing-v0"] == ["47", "100", "3", "30", "1", "yes", "yes"]
    assert rows["SIS-v0"] == ["51", "2", "2", "50", "1", "no", "no"]


def test_train_gives_the_numbers_of_the_library(mfg):
    status, out, _ = mfg(
        *"train beachbar-v0 --agent Q-Learning --iterations 3 --seed 2".split(),
        *[
            "--out",
            "my runs/[a]",
            "--game-args",
            "n-states=1_0",
            "closing_steps=2,3",
            "--agent-args",
            "steps=1e3",
            "baseline=false",
        ],
    )
    expected = FictitiousPlay(BeachBar(10, closing_steps=(2, 3)), QLearningAgent(1000, baseline=False), seed=2).run(3)
    assert status == 0
    assert_same_numbers(load_run("my runs/[a]"), expected)
    assert f"round 3/3  exploitability {expected.exploitability[-1]:.4g}" in out
    assert out.splitlines()[-1].endswith("tensorboard --logdir 'my runs/[a]'")


def test_without_out_each_run_gets_a_new_folder(mfg):
    assert [mfg("train", "LeftRight-v0", "--iterations", 1)[0] for _ in range(2)] == [0, 0]
    assert len(list(Path("runs").iterdir())) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train BeachBar-v0 --iteration 3", "--iterations"),
        ("train BeachBar-v0 --iterations many", "many"),
        ("train BeachBar-v0 extra", "extra"),
        ("sweep standard", "--out"),
    ],
)
def test_wrong_usage_ends_with_status_2(mfg, capsys, words, message):
    with pytest.raises(SystemExit) as stop:
        mfg(*words.split())
    assert (stop.value.code, message in capsys.readouterr().err, list(Path().iterdir())) == (2, True, [])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trian", "Did you mean train"),
        ("train", "Name a game"),
        ("train BeachBr-v0", "Did you mean BeachBar-v0"),
        ("train BeachBar-v0 --agent qlearning", "Did you mean q-learning"),
        ("train BeachBar-v0 --agent nowhere:Agent", "no module 'nowhere'"),
        ("train BeachBar-v0 --agent nowhere.py:Agent", "There is no file"),
        ("train BeachBar-v0 --agent agent.py", "file.py:NAME"),
        ("train BeachBar-v0 --agent json:JSONDecoder", "must have a method best_response"),
        ("train BeachBar-v0 --iterations -1", "at least 0"),
        ("train BeachBar-v0 --game-args noise=2", "noise must be"),
        ("train BeachBar-v0 --game-args noise", "KEY=VALUE"),
        ("train BeachBar-v0 --game-args nois=0", "Did you mean noise"),
        ("train BeachBar-v0 --game-args n_states=5 n-states=6", "twice"),
        ("train BeachBar-v0 --game-args noise=0 --game-args bar=1", "twice"),
        ("train BeachBar-v0 --game-args n_states=1e9", "MFG_MAX_CELLS"),
        ("train BeachBar-v0 --agent-args steps=5", "Unknown argument of exact 'steps'"),
        ("train BeachBar-v0 --agent dqn --agent-args learning_starts=1e6", "above learning_starts"),
        ("train BeachBar-v0 --solver mirror", "Choose from: fictitious-play, mirror-descent"),
        ("train BeachBar-v0 --solver mirror-descent --agent q-learning", "takes no agent"),
        ("train SIS-v0 --solver convex", "depend on the crowd"),
        ("train BeachBar-v0 --target -1", "target"),
        ("train BeachBar-v0 --config none.toml", "Cannot read"),
        ("resume nowhere", "not a folder"),
        ("resume .", "not a run"),
        ("plot", "at least one run"),
        ("evaluate .", "not a run"),
        ("reproduce --out x --only mace", "Did you mean maze"),
        ("benchmark --only round", "Did you mean rounds"),
    ],
)
def test_a_mistake_is_one_line_and_touches_nothing(refused, words, message):
    assert message in refused(*words.split())


def test_a_used_folder_is_refused(mfg, refused):
    mfg("train", "LeftRight-v0", "--out", "run")
    assert "mfg resume run" in refused("train", "SIS-v0", "--out", "run")
    assert "is a file" in refused("train", "SIS-v0", "--out", "run/config.json/more")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_configuration_file(mfg, encoding):
    Path("settings").mkdir()
    Path("settings/map.txt").write_text("S.G")
    text = 'Game = "Maze-v0"\niterations = 1e1\n\n[game-args]\nlayout = "map.txt"\nhorizon = 2\nnoise = 0.3\n'
    Path("settings/run.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert mfg("train", "--config", "settings/run.toml", "--game-args", "Horizon=4", "--out", "run")[0] == 0
    result = load_run("run")
    assert (result.policy.shape, result.policy_round, result.config["game"]["arguments"]["noise"]) == (
        (5, 3, 5),
        10,
        0.3,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("iteration = 3", "Did you mean iterations"),
        ("game = ", "line 1"),
        ("seed =\u00a01", "non-breaking"),
        ("game_args = 3", "table"),
        ("game = 3", "in quotes"),
    ],
)
def test_a_bad_configuration_file(refused, text, message):
    Path("run.toml").write_text(text + "\n")
    assert message in refused("train", "SIS-v0", "--config", "run.toml")


def test_a_map_whose_name_looks_like_a_number(mfg):
    Path("1e3").write_text("SG")
    assert mfg("train", "Maze-v0", "--iterations", 1, "--game-args", "layout=1e3")[0] == 0


@pytest.mark.parametrize("source", ["my_plug_in:Agent", "my_plug_in.py:Agent"])
def test_a_plug_in_by_module_or_by_file(mfg, refused, source):
    Path("my_plug_in.py").write_text(PLUG_IN)
    assert (
        mfg("train", "SIS-v0", "--agent", source, "--agent-args", "note=007", "--iterations", 2, "--out", "run")[0] == 0
    )
    assert json.loads(Path("run/config.json").read_text())["agent"]["arguments"] == {"note": "007", "fail_in": 0}
    assert "--agent" in refused("resume", "run", "--iterations", 3)
    assert "holds no state of Agent" in refused("resume", "run", "--iterations", 3, "--agent", source)
    assert load_run("run").policy_round == 2


def test_a_failing_plug_in_shows_its_own_traceback(tmp_path):
    (tmp_path / "mine.py").write_text(PLUG_IN)
    words = "train SIS-v0 --agent mine.py:Agent --agent-args fail_in=7 --out run".split()
    ended = subprocess.run([*MFG, *words], cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 1
    assert 'mine.py", line 14, in best_response' in ended.stderr
    assert load_run(tmp_path / "run").iterations.tolist() == list(range(7))


def test_a_users_game_gets_every_command(mfg, refused):
    source = f"{EXAMPLES}/lockdown.py:Lockdown"
    assert (
        mfg(
            "train",
            source,
            "--game-args",
            "horizon=7",
            "--agent",
            "q-learning",
            "--agent-args",
            "steps=500",
            "--iterations",
            2,
            "--out",
            "run",
        )[0]
        == 0
    )
    assert mfg("export", "run")[0] == 0
    assert "--game" in refused("evaluate", "run")
    assert mfg("resume", "run", "--iterations", 3, "--game", source)[0] == 0
    assert mfg("evaluate", "run", "--game", source, "--players", 5, "--skip", "sampled", "true-flow")[0] == 0


def test_a_simulator_gets_every_command(mfg):
    source = f"{EXAMPLES}/beach_simulator.py:BeachSimulator"
    words = (
        "--game-args n_states=8 horizon=2 --agent q-learning --agent-args steps=500 --iterations 2 --out run".split()
    )
    assert "sampled lower bound" in mfg("train", source, *words)[1]
    assert mfg("plot", "run")[0] == 0
    status, out, _ = mfg(
        "evaluate", "run", "--game", source, "--episodes", 200, "--rounds", 1, "--agent-args", "steps=500"
    )
    assert (status, "Exact" in out, "lower bound" in out) == (0, False, True)


def test_other_solvers_and_a_target(mfg):
    words = "train BeachBar-v0 --agent exact --solver mirror-descent --solver-args rate=0.05 --target 2 --out run"
    assert "has met its target" in mfg(*words.split())[1]
    scores = load_run("run").exploitability
    assert scores[-1] <= 2 < scores[-2]
    mfg("resume", "run", "--target", 1)
    assert load_run("run").exploitability[-1] <= 1


def test_results_on_a_merged_graph_say_so(mfg):
    assert "merged" in mfg(*"train LinearQuadraticCommonNoise-v0 --game-args horizon=3 --iterations 1".split())[1]


def test_a_search_shows_its_progress_as_a_share_and_not_as_rounds(mfg):
    out = mfg(*"train LeftRight-v0 --solver auto --iterations 2".split())[1]
    assert ("%  exploitability" in out, "\rround " in out) == (True, False)
