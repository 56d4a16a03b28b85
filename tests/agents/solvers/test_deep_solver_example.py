"""The manual's deep solver."""

import pytest
from helpers import EXAMPLES, ROOT, assert_same_numbers

from mfg_agents import resume_run
from mfg_agents.recipes.user_code import load_source
from mfg_envs import make_game

SOURCE = f"{EXAMPLES}/deep_solver.py:PolicyGradient"
BEACH = {"n_states": 6, "horizon": 3, "attraction": 2.0}


def test_it_is_short_and_the_manual_shows_all_of_it():
    code = (ROOT / "examples/deep_solver.py").read_text(encoding="utf-8")
    assert len(code.splitlines()) <= 60
    assert code in (ROOT / "docs/write-your-own-outer-loop.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "arguments", "starts"),
    [("BeachBar-v0", BEACH, None), ("BeachBar-v0", BEACH, "bumps"), ("Execution-v0", {"horizon": 3}, None)],
)
def test_it_learns_and_resumes(name, arguments, starts, tmp_path):
    solver, game = load_source(SOURCE), make_game(name, **arguments)
    whole = solver(game, starts=starts).run(10)
    assert whole.exploitability[-1] < 0.7 * whole.exploitability[0]
    solver(game, starts=starts).run(2, tmp_path)
    assert_same_numbers(resume_run(tmp_path, 10, solver=SOURCE), whole)
