"""`mfg tune`: reading a space, suggesting trials, and the folder of a search."""

import csv
import json
import shlex
import sys
import tomllib
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import pytest
from helpers import EXAMPLES

from mfg_agents.recipes.recipe import build_game
from mfg_agents.runs.folder import locked
from mfg_scripts.commands import score, tune
from mfg_scripts.scoring.scores import TRACKS, load_track
from mfg_scripts.scoring.space import read_space
from mfg_scripts.scoring.tuning import Trial, write_trials

distributions = pytest.importorskip("optuna.distributions")

# It mixes the exact response with the uniform policy, so its response score grows with `skill`.
AGENT = """
import os
from pathlib import Path

import mfg_agents


class Mixed:
    uses_model = True

    def __init__(self, skill=0.1, note="", extra=0):
        if skill > 1:
            raise ValueError("too skilled")
        self.skill = skill

    def best_response(self, env, seed):
        if Path("kill").exists() and self.skill == 0.1:
            os._exit(1)
        if self.skill < 0:
            raise RuntimeError("no skill")
        exact, uniform = (each.best_response(env, seed) for each in (mfg_agents.ExactAgent(), mfg_agents.RandomAgent()))
        return self.skill * exact + (1 - self.skill) * uniform
"""
TUNE = "tune agent.py:Mixed --space space.toml --out out --quick --workers 1".split()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("agent.py").write_text(AGENT)
    Path("space.toml").write_text("skill = { low = 0.5, high = 0.9 }")


def search_of(agent="agent.py:Mixed", **options):
    return tune.Command("space.toml", 1, "out", name=agent, quick=True, **options).search()


def trial(number, value, **drawn):
    return Trial(number, drawn, {} if value is None else {"response_score": value}, "why" if value is None else None)


def store(search, *trials):
    Path("out").mkdir(exist_ok=True)
    with locked(Path("out")):
        write_trials(search, trials, Path("out"))


def rows():
    return list(csv.DictReader(Path("out/trials.csv").read_text().splitlines()))


def settings():
    """As `mfg score` reads them."""
    return score.Command("any", name="any", settings="out/settings.toml")._arguments(load_track("tables"))


@pytest.mark.parametrize("name", TRACKS)
def test_tuning_is_apart_from_scoring(name):
    def described(task):
        game = build_game(task.game, task.arguments)
        return type(game), json.dumps(game.arguments(), sort_keys=True, default=str)

    scored, tuning = load_track(name), load_track(name, tuning=True)
    assert not set(map(described, scored.tasks)) & set(map(described, tuning.tasks))
    assert not {*scored.seeds, *load_track(name, quick=True).seeds} & set(tuning.seeds)


def test_a_search_resumes_and_its_settings_are_scored(mfg):
    fixed = ["--agent-args", "note=007", "extra=none"]
    assert mfg(*TUNE, "--trials", 1, *fixed)[0] == 0
    after_one = Path("out/tuning.json").read_bytes()
    status, output, _ = mfg(*TUNE, "--trials", 2, *fixed)
    assert (status, output.count("3 to do")) == (0, 1)
    defaults, *trials = table = rows()
    best = max(trials, key=lambda row: float(row["skill"]))
    assert [row["trial"] for row in table] == ["defaults", "1", "2"]
    assert float(defaults["response_score"]) < 0.4 < float(best["response_score"])
    assert f"Trial {best['trial']} beat the defaults" in output
    assert settings() == {"note": "007", "extra": None, "skill": float(best["skill"])}
    assert shlex.split(output.splitlines()[-1].partition("with: ")[2])[:5] == [
        *("mfg", "score", "agent.py:Mixed", "--settings", str(Path("out/settings.toml")))
    ]
    assert {path.name.rpartition("_")[2] for path in Path("out/trials/runs").iterdir()} == {"seed100"}

    assert "to do" not in mfg(*TUNE, "--trials", 2, *fixed)[1]
    # As a kill leaves it after the runs of trial 2, and before its record.
    Path("out/tuning.json").write_bytes(after_one)
    assert "3 reused, 0 to do" in mfg(*TUNE, "--trials", 2, *fixed)[1]
    assert rows() == table


def test_a_plug_in_that_changes_the_folder_as_it_loads_moves_no_path(tmp_path):
    Path("elsewhere").mkdir()
    Path("agent.py").write_text(f"{AGENT}\nos.chdir({str(tmp_path / 'elsewhere')!r})")
    assert list(search_of(str(tmp_path / "agent.py:Mixed")).space) == ["skill"]
    assert Path.cwd().samefile(tmp_path)


def test_failed_trials_stop_nothing(mfg):
    Path("space.toml").write_text("skill = [-1, 2]")
    store(search_of(), trial(0, 0.1))
    status, output, error = mfg(*TUNE, "--trials", 3, "--seed", 0)
    assert (status, "Every trial failed" in error, "No setting of the space" in output) == (1, True, True)
    assert sorted(row["failure"] for row in rows()[1:]) == ["RuntimeError: no skill", "ValueError: too skilled"]
    assert not Path("out/settings.toml").exists()


@pytest.mark.parametrize(
    ("defaults", "verdict", "tuned"),
    [(0.7, "No trial beat", {}), (0.6, "Trial 2 beat", {"skill": 0.6})],
)
def test_the_defaults_stand_unless_they_are_beaten(mfg, defaults, verdict, tuned):
    trials = trial(0, defaults), trial(1, 0.1, skill=0.5), trial(2, 0.7, skill=0.6), trial(3, 0.2, skill=0.7)
    store(search_of(agent_args=("extra={'a':(1,2)}",)), *trials)
    status, output, _ = mfg(*TUNE, "--trials", 3, "--agent-args", "Extra={'a':[1,2]}")
    assert status == 0
    assert verdict in output
    assert settings() == {"extra": {"a": [1, 2]}, **tuned}


def test_defaults_whose_worker_died_are_not_beaten_and_run_again(mfg):
    store(search_of(), trial(0, None), trial(1, 0.7, skill=0.6))
    Path("kill").touch()
    _, output, error = mfg(*TUNE, "--trials", 1)
    assert ("process died" in error, "beat" in output, "Trial 1 is the best" in output) == (True, False, True)
    Path("kill").unlink()
    assert "Trial 1 beat the defaults" in mfg(*TUNE, "--trials", 1)[1]
    assert [row["status"] for row in rows()] == ["finished", "finished"]


def test_edited_settings_survive(refused):
    store(search_of(), trial(0, 0.1), trial(1, 0.7, skill=0.6))
    Path("out/settings.toml").write_text(Path("out/settings.toml").read_text().replace("0.6", "0.65"))
    assert "in the way" in refused(*TUNE, "--trials", 1)
    assert settings() == {"skill": 0.65}


def test_no_setting_is_tried_twice():
    Path("space.toml").write_text("skill = { low = 0.1, high = 0.7, step = 0.1 }\nextra = [0, 1]")
    search, trials = search_of(), [trial(0, 0.0)]
    while new := search.new_trial(trials):
        trials.append(trial(len(trials), new.drawn["skill"], **new.drawn))
    assert len(trials) == 1 + 7 * 2


def test_failed_trials_are_never_the_samplers_good_examples():
    # With no finished trial, TPE takes the first failed ones as good, and draws beside them.
    failed = [
        trial(number, None, skill=0.5 + number / 1e4 if number < 4 else 0.6 + number / 100) for number in range(30)
    ]
    search = search_of()
    draws = [replace(search, seed=seed).new_trial(failed).drawn["skill"] for seed in range(40)]
    assert sum(skill < 0.6 for skill in draws) < 22


def test_the_objective_decides():
    trials = [Trial(n, {}, {"response_score": n, "digits": n % 2}) for n in range(3)]
    assert [search_of(objective=name).best(trials).number for name in ("response-score", "Digits")] == [2, 1]


def test_suggestions_are_seeded_and_learn_from_scores_and_failures():
    search = search_of()

    def suggested(search, value_of):
        trials = [trial(0, 0.0)]
        for number in range(1, 31):
            drawn = search.new_trial(trials).drawn
            trials.append(trial(number, value_of(drawn["skill"]), **drawn))
        return [each.drawn["skill"] for each in trials[1:]]

    rising = suggested(search, lambda skill: skill)
    assert rising == suggested(search, lambda skill: skill)
    assert len(set(rising)) == 30
    assert sorted(rising[10:])[5] > 0.8
    assert replace(search, seed=1).new_trial([trial(0, 0.0)]).drawn["skill"] != rising[0]
    failing = suggested(search, lambda skill: None if skill > 0.6 else 0.6 - skill)
    assert sum(skill > 0.6 for skill in failing[10:]) < 5


def test_every_form_of_a_space():
    text = """Epsilon = { LOW = 0, High = 1, step = 0.1 }
        learning-rate = { low = 1e-4, high = 1e-2, log = true }
        decay = { low = 2, high = 8, step = 3 }
        temperature = ["None", [1, 2], { a = 1 }, 0.5]
    """
    Path("space.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    search = search_of("q-learning")
    assert search.space == {
        "decay": distributions.IntDistribution(2, 8, step=3),
        "epsilon": distributions.FloatDistribution(0, 1, step=0.1),
        "learning_rate": distributions.FloatDistribution(1e-4, 1e-2, log=True),
        "temperature": distributions.CategoricalDistribution(["null", "[1, 2]", '{"a": 1}', "0.5"]),
    }
    draws = [replace(search, seed=seed).new_trial([trial(0, 0.0)]).settings for seed in range(40)]
    assert {repr(each["decay"]) for each in draws} == {"2", "5", "8"}
    assert {each["epsilon"] for each in draws} <= {tenths / 10 for tenths in range(11)}
    assert sum(each["learning_rate"] < 1e-3 for each in draws) > 10
    assert {str(each["temperature"]) for each in draws} == {"None", "[1, 2]", "{'a': 1}", "0.5"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# nothing", "names no argument"),
        ("skill = {", "not valid TOML"),
        ("skill = { low = 2, high = 1 }", "low <= high"),
        ("skill = { low = 0.0, high = 1, log = true }", "low > 0"),
        ("skill = { low = 1, high = 3, log = true, step = 2 }", "step"),
        ("skill = { low = 0, high = 1, step = 0 }", "step > 0"),
        ("skill = { low = nan, high = 1 }", "low must be a finite"),
        ("skill = { low = 0, high = inf }", "high must be a finite"),
        ("skill = { low = -1e308, high = 1e308 }", "Narrow it"),
        (f"skill = {{ low = 0, high = {10**30} }}", "Narrow it"),
        (f"skill = {{ low = 0, high = {10**400} }}", "high must be"),
        ("skill = [2, 3]", "too skilled"),
        ("skill = { low = 0 }", "both low and high"),
        ("skill = { low = 0, LOW = 0, high = 1 }", "each once"),
        ("skill = { low = 0, hihg = 1 }", "Did you mean high"),
        ("skill = [[nan]]", "Out of range"),
        ("skill = []", "one or more"),
        ("skill = 0.5", "--agent-args"),
        ("skill = 'none'", "--agent-args"),
        ("skill = [1]\nSkill = [1]", "twice"),
        ("skil = [1]", "Did you mean skill"),
        ("Steps = [1]", "track sets steps"),
        ("Note = ['a']", "both in the space and on the command line"),
    ],
)
def test_a_bad_space_is_refused(refused, text, cause):
    Path("space.toml").write_text(text)
    assert cause in refused(*TUNE, "--trials", 1, "--agent-args", "note=a")


def test_bad_options_are_refused(refused, monkeypatch):
    assert "trials must be" in refused(*TUNE, "--trials", 0)
    assert "cannot hold extra" in refused(*TUNE, "--trials", 1, "--agent-args", "extra=[None]")
    monkeypatch.setitem(sys.modules, "optuna", None)
    assert "extra 'tune'" in refused(*TUNE, "--trials", 1)


def test_the_names_of_ppo_are_checked(refused):
    pytest.importorskip("stable_baselines3")
    text = (EXAMPLES / "ppo-space.toml").read_text()
    assert read_space(EXAMPLES / "ppo-space.toml").keys() == tomllib.loads(text).keys()
    # It comes last in the alphabet, so all of the example's names pass before it.
    Path("space.toml").write_text(text + "vf_coeff = [0.5]")
    assert "Did you mean vf_coef" in refused("tune", "ppo", *TUNE[2:], "--trials", 1)


def test_searches_are_never_mixed(refused):
    search, command = search_of(), [*TUNE, "--trials", 1]
    trials = trial(0, 0.1), trial(1, 0.5, skill=0.5)
    store(search, *trials)
    assert "another objective" in refused(*command, "--objective", "digits")
    assert "another seed" in refused(*command, "--seed", 1)
    assert "another set of fixed arguments" in refused(*command, "--agent-args", "extra=1")
    with locked(Path("out")):
        assert "in use" in refused(*command)
    others = {
        "agent:": {"agent": "other.py:Other"},
        "space": {"space": {"skill": distributions.FloatDistribution(0.5, 0.8)}},
        "track:": {"track": replace(search.track, name="crowds")},
        "track version": {"track": replace(search.track, version=0)},
        "set of tasks": {"track": load_track("tables", tuning=True)},
        "code or set of defaults": {"reference": {}},
    }
    Path("other.py").write_text("def Other(skill): ...")
    search = search_of()
    for cause, change in others.items():
        store(replace(search, **change), *trials)
        assert f"another {cause}" in refused(*command)
    store(search, *trials)
    record = Path("out/tuning.json").read_text()
    Path("out/tuning.json").write_text(record.replace(f'"mfg-envs {metadata.version("mfg-envs")}"', '"mfg-envs 0.1"'))
    assert "another release" in refused(*command)
    store(search, *trials)
    Path("agent.py").write_text(AGENT + "# edited")
    assert "another code" in refused(*command)
    Path("out/tuning.json").write_text(Path("out/tuning.json").read_text()[:50])
    assert "damaged" in refused(*command)


@pytest.mark.parametrize("name", ["settings.toml", "trials.csv", "tuning.json"])
def test_a_file_of_the_user_is_kept(refused, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert name in refused(*TUNE, "--trials", 1)
