"""The manual's code runs, its links lead somewhere, and its game pages agree with the games."""

import re
import runpy
import shlex
import shutil
import tomllib

import pytest
from helpers import EXAMPLES, ROOT

import mfg_agents
import mfg_envs
from mfg_scripts.scoring.space import read_space

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def having(language):
    # test_tutorial.py executes the tutorial, as a notebook.
    pages = [page for page in PAGES if blocks(page, language) and page.name != "tutorial.md"]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@having("python")
@pytest.mark.filterwarnings("ignore::mfg_envs.GameWarning")
def test_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "manual"}
    exec("\n".join(blocks(page, "python")), scope)
    assert "mfg_envs" in scope


@having("console")
def test_commands_run(page, mfg, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    commands = re.findall(r"^\$ mfg (.*)", "".join(blocks(page, "console")), re.M)
    assert {mfg(*shlex.split(command, comments=True))[0] for command in commands} == {0}


@having("toml")
def test_settings_files_are_valid(page, mfg, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "file.toml").write_text(text)
        table = tomllib.loads(text)
        if any(isinstance(value, dict) and "low" in value for value in table.values()):
            assert read_space(tmp_path / "file.toml").keys() == table.keys()
            continue
        words = "sweep file.toml --out out --dry-run" if "games" in table else "train --config file.toml"
        assert mfg(*words.split())[0] == 0


def test_links():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_game_pages_and_the_list_of_games_are_current(mfg):
    maker = runpy.run_path(ROOT / "docs/make_game_pages.py")
    assert mfg("list")[1] == maker["listing"]()
    expected = maker["pages"]()
    assert {page.name: page.read_text(encoding="utf-8") for page in (ROOT / "docs/games").glob("*.md")} == expected


def test_what_works_where_is_current():
    maker = runpy.run_path(ROOT / "docs/make_what_works_where.py")
    assert maker["PAGE"].read_text(encoding="utf-8") == maker["page"](), "Run python docs/make_what_works_where.py"


def test_every_public_name_is_in_the_manual():
    # Only code counts: "Game" or "tabulate" in a sentence documents nothing.
    spans = [span for page in PAGES for _, span in re.findall(r"(`+)(.+?)\1", page.read_text(encoding="utf-8"), re.S)]
    words = set(re.findall(r"\w+", " ".join(spans)))
    assert {*mfg_envs.__all__, *mfg_envs.games.__all__, *mfg_agents.__all__} - words == set()
