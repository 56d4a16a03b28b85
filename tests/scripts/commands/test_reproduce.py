import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import game_of

from mfg_agents import FictitiousPlay
from mfg_scripts.paper import claims
from mfg_scripts.paper.claims import EXACT, FIXED_POINT, MODEL_FREE, NEVER_CLOSES, Evidence
from mfg_scripts.paper.experiments import EXPERIMENTS


def test_quick_draws_everything_and_gives_no_verdict(mfg, blank_pictures, monkeypatch):
    for runs in (EXPERIMENTS[name].runs for name in ("lq-common-noise", "lq", "maze")):  # The large games.
        for label, recipe in runs.items():
            monkeypatch.setitem(runs, label, replace(recipe, game_args={"horizon": 3}))
    assert mfg("reproduce", "--quick", "--out", "out")[0] == 0
    report = Path("out/report.md").read_text()
    assert report.count("| no verdict") == sum(len(experiment.claims) for experiment in EXPERIMENTS.values())
    assert not re.search(r"\bnan\b|\| holds", report)
    assert sorted(re.findall(r"\]\(figures/(.*)\)", report)) == sorted(
        path.name for path in Path("out/figures").glob("[!.]*")
    )
    assert "4 runs: 4 reused" in mfg("reproduce", "--quick", "--out", "out", "--only", "beach-bar")[1]


@pytest.mark.parametrize(("power", "holds"), [(-1.0, True), (-0.5, False)])
def test_the_rate_is_read_off_the_last_decade(power, holds):
    run = FictitiousPlay(game_of("LeftRight-v0")).run(200)
    scores = np.maximum(run.iterations, 20.0) ** power
    finding = claims.exact_rate(Evidence({EXACT: replace(run, metrics={**run.metrics, "exploitability": scores})}))
    assert (finding.holds, f"slope {power:.2f}" in finding.measured) == (holds, True)


def test_claims_hold_near_the_equilibrium_and_fail_for_the_uniform_policy():
    runs = {label: EXPERIMENTS["closing"].runs[label].build().run(500) for label in (EXACT, NEVER_CLOSES)}
    untrained = Evidence({**runs, MODEL_FREE: FictitiousPlay(game_of("BeachBarClosing-v0")).run(0)})
    assert all(getattr(claims, name)(Evidence(runs)).holds for name in ("spreads_if_closed", "returns_if_open"))
    assert not claims.same_flow(untrained).holds


def test_a_broken_bound_is_counted():
    run = FictitiousPlay(game_of("BeachBar-v0")).run(3)
    metrics = {**run.metrics, "value_change": run.exploitability / 2}
    finding = claims.value_change_bounds_fixed_point(Evidence({EXACT: run, FIXED_POINT: replace(run, metrics=metrics)}))
    assert (finding.holds, finding.measured) == (False, "broken in 3 of 3 rounds; largest ratio 2")
