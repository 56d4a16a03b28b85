from types import SimpleNamespace

import numpy as np
import pytest

from mfg_agents.plots import convergence
from mfg_agents.scoring import Scoring
from mfg_envs import ScenarioGraph


@pytest.mark.parametrize("scoring", [Scoring("estimate", True), Scoring("lower bound", True)])
@pytest.mark.parametrize("scores", [[1, 0.5, -0.1, 0.2, -0.3], [np.nan, -0.1, -0.2]])
def test_a_sampled_score_below_zero_is_marked(scoring, scores):
    scores, errors = np.array(scores), np.full(len(scores), 0.05)
    run = SimpleNamespace(
        metrics={scoring.column: scores, scoring.error_column: errors},
        scoring=scoring,
        kind="continuous",
        iterations=np.arange(len(scores)),
        scenarios=ScenarioGraph.chain(1),
        populations=("crowd",),
        is_for_merged_graph=False,
    )
    (axes,) = convergence.plot_convergence({"run": run}).axes
    marked = axes.collections[0].get_offsets()[:, 0]
    assert marked.tolist() == np.flatnonzero(scores < 0).tolist()
    assert axes.get_xlim()[0] < marked.min() <= marked.max() < axes.get_xlim()[1]
    assert "0 or less" in axes.figure.legends[0].get_texts()[0].get_text()
    assert not (axes.get_lines()[0].get_ydata() < 0.1).any()


def test_one_seed_below_zero_leaves_no_gap_in_the_median():
    ones = np.ones(3)
    runs = [
        SimpleNamespace(
            metrics={"exploitability": np.array([9, 2, last]), "env_steps": ones}, scoring=Scoring("estimate", True)
        )
        for last in (-0.1, 0.2, 0.5)
    ]
    axes = convergence.plot_bands("game", {"agent": runs}).axes[0]
    assert axes.get_lines()[0].get_ydata().tolist() == [2, 0.2]
