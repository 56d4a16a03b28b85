"""What a run returns."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from mfg_agents.policies.tables import draw_actions
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.finite.flows import state_flow
from mfg_envs.grid import Grid
from mfg_envs.scenarios import Edge, ScenarioGraph

#: The scenario graph, the grid and the populations.
Layout: TypeAlias = tuple[ScenarioGraph, Grid, tuple[str, ...]]

_PREDICT_STREAM = (0, 0, 0)
_DETAILS = ("values", "statistics", "action_names", "action_mask", "stationary")
_NUMBERS = (int, float, np.number)

#: Together they mark a run of `solve`, or of a subclass of its solver. A user's own solver may log any one of them.
SOLVE_METRICS = frozenset({"converged", "progress", "relative_exploitability", "sweeps"})


@dataclass(frozen=True, eq=False)
class Result:
    """What a run returns: a policy, its flow, and the metrics of every round from 0.

    A run on a continuous game returns a `ContinuousResult`, and a run with `starts` a `CrowdResult`. Both are
    subclasses, whose policy is a network.

    Attributes:
        policy: the probability of each action, in shape (nodes, states, actions).
        flow: the flow that the solver reports. For fictitious play it is the average of the responses' flows. Its shape
            is (nodes, states), or (nodes, states, actions) where the game reads the crowd's actions.
        metrics: for each metric's name, an array with an entry for each round. It is NaN in a round that did not report
            it.
        config: the run's settings, as `config.json` holds them.
        policy_round: the round of `policy` and the flows. That is the last one, unless the run was killed between two
            checkpoints.
        scenarios: the game's graph of times and common noise, whose nodes are the first axis of `policy` and the flows.
        grid: how the states are laid out in pictures.
        populations: the names of the game's populations.
        own_flow: the exact flow when everyone plays `policy`, in the shape of `flow`. It differs from an averaged flow
            where transitions depend on the crowd or flows are sampled. It is None on a simulator, and if the run did
            not store it.
        values: the expected return of `policy` from each node and state on, against `own_flow`, in shape (nodes,
            states). It is None on a simulator, and if the run did not store it.
        statistics: each of the game's statistics at `own_flow`, by name and in shape (nodes,).
        action_names: a name for each action. It is empty if the game gives none.
        action_mask: True where an action is legal, in shape (nodes or 1, states, actions). It is None if all are.
        stationary: whether the flows are long-run distributions, as in a stationary game.
    """

    policy: Policy = field(repr=False)
    flow: Flow = field(repr=False)
    metrics: dict[str, Array] = field(repr=False)
    config: dict[str, Any]
    policy_round: int
    scenarios: ScenarioGraph = field(repr=False)
    grid: Grid = field(repr=False)
    populations: tuple[str, ...] = field(repr=False)
    own_flow: Flow | None = field(default=None, repr=False)
    values: Array | None = field(default=None, repr=False)
    statistics: dict[str, Array] = field(default_factory=dict, repr=False)
    action_names: tuple[str, ...] = field(default=(), repr=False)
    action_mask: Array | None = field(default=None, repr=False)
    stationary: bool = field(default=False, repr=False)

    @classmethod
    def _of(
        cls,
        game: Any,
        policy: Policy,
        flow: Flow,
        own_flow: Flow | None,
        metrics: dict[str, Array],
        config: dict[str, Any],
        round: int,
        copy: bool,
        **details: Any,
    ) -> Self:
        """The result of a run on `game`. `own_flow` never changes, so it needs no copy."""
        policy, flow = cls._kept(policy, flow, copy)
        return cls(policy, flow, metrics, config, round, *cls._layout_of(game), own_flow, **details)

    @staticmethod
    def _kept(policy: Any, flow: Any, copy: bool) -> tuple[Any, Any]:
        """The solver's policy and flow as a result holds them. With `copy`, later rounds leave them as they are."""
        return (np.array(policy), np.array(flow)) if copy else (read_only(policy), read_only(flow))

    @staticmethod
    def _layout_of(game: Any) -> Layout:
        return game.scenarios, game.grid, game.populations

    @property
    def _shown_flow(self) -> Flow:
        """The flow for pictures and tables: over states, and the policy's own wherever that is known."""
        return state_flow(self.flow if self.own_flow is None else self.own_flow)

    @property
    def _is_for_merged_graph(self) -> bool:
        """Whether the scores are those of a graph that merges paths, and not those under the true common noise."""
        return self.scenarios.merges

    def _picture(self) -> Array:
        from mfg_envs.rendering import render_flow

        return render_flow(self, self._shown_flow)

    @property
    def iterations(self) -> Array:
        """The number of each round, from 0, in shape (rounds + 1,)."""
        return self.metrics["iteration"]

    @property
    def exploitability(self) -> Array:
        """For each round, what one player gains by responding best while all others play that round's policy.

        Its shape is (rounds + 1,). It is exact in a finite game, and sampled in a continuous one. Where the best
        response is unknown, as on a simulator, it is NaN, and `metrics["exploitability_lower_bound"]` stands in for it.
        """
        return self.metrics.get("exploitability", np.full(len(self.iterations), np.nan))

    @property
    def converged(self) -> bool | None:
        """Whether `solve` reached its tolerance. It is None for a run of any other solver."""
        return bool(self.metrics["converged"][self.policy_round]) if self.metrics.keys() >= SOLVE_METRICS else None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, None]:
        """Draw actions from the policy. The signature is that of a Stable-Baselines3 model's `predict`.

        Args:
            observation: one row `[node, state]`, or a batch of them in shape (rows, 2). On a continuous game a row is
                `[node, *state]`. For a policy that sees the crowd it is an observation of `make_crowd_env`.
            state: ignored, since the policy has no memory.
            episode_start: ignored, for the same reason.
            deterministic: ignored. An equilibrium mixes its actions, so it always samples.

        Returns:
            A pair of the actions and None. A batch gives actions in shape (rows,), or for a `Box` of actions in shape
            (rows, action dimension) and in the game's units. A single row gives a single action. The draws follow from
            the run's seed.

        Raises:
            ValueError: if the rows are not observations of the run's game.
        """
        return self._draw_actions(observation), None

    def _draw_actions(self, observation: Any) -> Array:
        return draw_actions(self.policy, observation, self._rng)

    @cached_property
    def _rng(self) -> np.random.Generator:
        # A stream of its own, so that the draws are independent of an environment with the same seed.
        return np.random.default_rng(np.random.SeedSequence(self.config["seed"], spawn_key=_PREDICT_STREAM))

    def to_tree(self) -> dict[str, Any]:
        """Return the contents of `result.npz`, as nested dicts of arrays and plain values."""
        return {
            "policy": self.policy,
            "flow": state_flow(self.flow),
            "joint_flow": self.flow if self.flow.ndim == 3 else None,
            "own_flow": self.own_flow,
            **{name: getattr(self, name) for name in _DETAILS},
            **self._layout_tree(),
        }

    def _layout_tree(self) -> dict[str, Any]:
        graph = self.scenarios
        shocks = [float(each) if isinstance(each, _NUMBERS) else np.nan for each in graph.shock]
        grid = asdict(self.grid)
        labels = {name: grid.pop(name) for name in ("axes", "ticks")}
        return {
            "round": self.policy_round,
            "grid": grid,
            "grid_labels": labels,
            "populations": self.populations,
            "scenarios": {
                "time": graph.time,
                "summary": list(map(str, graph.summary)),
                "parent": graph.parent,
                "child": graph.child,
                "probability": graph.edge_probability,
                "shock": np.array(shocks),
            },
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any], metrics: dict[str, Array], config: dict[str, Any]) -> Self:
        """Rebuild a result from the contents of a run's files. `load_run` reads them and calls this.

        Args:
            tree: what `to_tree` returned.
            metrics: for each metric's name, an array with an entry for each round.
            config: the contents of `config.json`.

        Returns:
            The result.

        Raises:
            ValueError: if the shapes of the arrays do not fit together.
        """
        graph, grid, populations = layout_from_tree(tree)
        policy, flow = tree["policy"], tree["flow"]
        if tree.get("joint_flow") is not None:
            flow = tree["joint_flow"]
        own_flow = tree.get("own_flow")
        if own_flow is not None and own_flow.shape != flow.shape:
            raise ValueError("the shapes of its flows differ")
        if not flow.shape[:2] == policy.shape[:-1] == (graph.n_nodes, grid.size * len(populations)):
            raise ValueError("the shapes of its arrays do not fit together")
        details = {name: tree[name] for name in _DETAILS if name in tree}
        result = cls(policy, flow, metrics, config, int(tree["round"]), graph, grid, populations, own_flow, **details)
        if not result._details_fit():
            raise ValueError("its values, statistics, names or mask do not fit its policy")
        return result

    def _details_fit(self) -> bool:
        shape = self.policy.shape
        return (
            (self.values is None or self.values.shape == shape[:2])
            and all(each.shape == shape[:1] for each in self.statistics.values())
            and len(self.action_names) in (0, shape[2])
            and (self.action_mask is None or self.action_mask.shape in (shape, (1, *shape[1:])))
        )


def layout_from_tree(tree: dict[str, Any]) -> Layout:
    stored = tree["scenarios"]
    edges = list(map(Edge, *(stored[name].tolist() for name in Edge._fields)))
    grid = Grid(**tree["grid"], **tree.get("grid_labels", {}))
    return ScenarioGraph(stored["time"], stored["summary"], edges), grid, tuple(tree["populations"])
