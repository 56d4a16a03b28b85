"""The progress bar. tests/test_tutorial.py sees it in a real kernel."""

import sys
from types import SimpleNamespace

import pytest

from mfg_agents import FictitiousPlay, resume_run, solve
from mfg_envs import make_game

GAME = make_game("BeachBar-v0", n_states=6, horizon=2)


@pytest.fixture
def bars(monkeypatch, capsys):
    """Stands in for a kernel. Gives, for each bar so far, all the texts that it has shown."""
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object())))
    return lambda: [line.split("\r") for line in capsys.readouterr().out.split("\n")[:-1]]


def test_a_script_prints_only_if_it_asks(capsys):
    FictitiousPlay(GAME).run(2)
    assert capsys.readouterr() == ("", "")
    rows = []
    FictitiousPlay(GAME).run(2, progress=True, on_round=rows.append)
    assert f"round 2/2  exploitability {rows[2]['exploitability']:.4g}" in capsys.readouterr().out
    with pytest.raises(ValueError, match="True, False or None"):
        FictitiousPlay(GAME).run(2, progress="no")


def test_a_kernel_gets_one_output_that_is_seldom_redrawn(bars):
    result = FictitiousPlay(GAME).run(500)
    (texts,) = bars()
    assert len(texts) < 50
    assert texts[-1].startswith(f"round 500/500  exploitability {result.exploitability[-1]:.4g}")


def test_solving_and_resuming_have_bars_that_can_be_turned_off(bars, tmp_path):
    FictitiousPlay(GAME).run(1, tmp_path / "run", progress=False)
    resume_run(tmp_path / "run", 2, progress=False)
    solve(GAME, progress=False)
    assert not bars()
    resume_run(tmp_path / "run", 3)
    solve(GAME)
    assert [texts[-1].split("  ")[0] for texts in bars()] == ["round 3/3", "100%"]


@pytest.mark.parametrize(("progress", "count"), [(None, 1), (False, 0)])
def test_a_run_within_a_run_has_no_bar(bars, progress, count):
    FictitiousPlay(GAME).run(2, on_round=lambda row: FictitiousPlay(GAME).run(1), progress=progress)
    assert len(bars()) == count
