"""What a run returns."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.grid import Grid
from mfg_envs.scenarios import Edge, ScenarioGraph


@dataclass(frozen=True, eq=False)
class Result:
    """A solver's policy and flow, and the metrics of every round from 0.

    `policy` and `flow` belong to round `policy_round`. That is the last one, unless the run was killed
    between two checkpoints. `scenarios`, `grid` and `populations` let it be drawn without the game's code.
    """

    policy: Policy = field(repr=False)
    flow: Flow = field(repr=False)
    metrics: dict[str, Array] = field(repr=False)
    config: dict[str, Any]
    policy_round: int
    scenarios: ScenarioGraph = field(repr=False)
    grid: Grid = field(repr=False)
    populations: tuple[str, ...] = field(repr=False)

    @property
    def iterations(self) -> Array:
        return self.metrics["iteration"]

    @property
    def exploitability(self) -> Array:
        """Exact, for each round. A simulator has none, so its run gives NaN."""
        return self.metrics.get("exploitability", np.full(len(self.iterations), np.nan))

    def to_tree(self) -> dict[str, Any]:
        """The contents of `result.npz`."""
        graph = self.scenarios
        shocks = [float(each) if isinstance(each, int | float | np.number) else np.nan for each in graph.shock]
        return {
            "policy": self.policy,
            "flow": self.flow,
            "round": self.policy_round,
            "grid": asdict(self.grid),
            "populations": self.populations,
            "scenarios": {
                "time": graph.time,
                "summary": [str(each) for each in graph.summary],
                "parent": graph.parent,
                "child": graph.child,
                "probability": graph.edge_probability,
                "shock": np.array(shocks),
            },
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any], metrics: dict[str, Array], config: dict[str, Any]) -> Self:
        stored = tree["scenarios"]
        edges = list(map(Edge, *(stored[name].tolist() for name in Edge._fields)))
        graph, grid = ScenarioGraph(stored["time"], stored["summary"], edges), Grid(**tree["grid"])
        policy, flow, populations = tree["policy"], tree["flow"], tuple(tree["populations"])
        if not flow.shape == policy.shape[:-1] == (graph.n_nodes, grid.size * len(populations)):
            raise ValueError("the shapes of its arrays do not fit together")
        return cls(policy, flow, metrics, config, int(tree["round"]), graph, grid, populations)
