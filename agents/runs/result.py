"""What a run returns, and how `result.npz` holds it."""

from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_agents.policies.stored import policy_from_tree
from mfg_agents.policies.trained import TrainedNetwork
from mfg_agents.runs.migrate import FORMAT_VERSION
from mfg_agents.runs.storage import Json
from mfg_agents.scoring import Scoring
from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, Flow, Policy, as_distributions
from mfg_envs.continuous.histograms import histogram, shown_axes
from mfg_envs.continuous.particles import Particles
from mfg_envs.errors import InputError
from mfg_envs.finite.histories import HiddenStates
from mfg_envs.finite.tables import as_played, legal_at, state_flow
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.paths.bounds import Bounds
from mfg_envs.paths.forest import full_trees
from mfg_envs.paths.moments import MomentPolicy
from mfg_envs.paths.observations import CrowdObserver, as_observations
from mfg_envs.paths.policies import as_crowd_policy
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon
from mfg_envs.policy import as_actor
from mfg_envs.scenarios import Edge, ScenarioGraph
from mfg_envs.score import Score

_PREDICT_STREAM = (0, 0, 0)
_NUMBERS = (int, float, np.number)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a run returns: a policy, its flow, and the metrics of every round from 0.

    Attributes:
        policy: the probability of each action, in shape (nodes, states, actions). On a continuous game, and with
            `starts`, it is the network that was trained, which needs only NumPy, and `predict` draws its actions. A
            policy that is your own code is that very function, and a result from `load_run` cannot play it.
        flow: the flow that the solver reports. For fictitious play it is the average of the responses' flows. Its shape
            is (nodes, states), or (nodes, states, actions) where the game reads the crowd's actions. On a continuous
            game it is `Particles`. With `starts` it is the policy's own flow from the game's own start, in which a node
            holds the mixture of the paths that merge there.
        metrics: for each metric's name, an array with an entry for each round. It is NaN in a round that did not report
            it.
        config: the run's settings, as `config.json` holds them.
        policy_round: the round of `policy` and the flows. That is the last one, unless the run was killed between two
            checkpoints.
        scenarios: the game's graph of times and common noise, whose nodes are the first axis of `policy` and the flows.
        grid: how the states are laid out in pictures. On a continuous game it holds the bins of a histogram.
        populations: the names of the game's populations.
        own_flow: the flow when everyone plays `policy`, in the form of `flow`: exact, or on a continuous game a sample.
            It differs from an averaged flow where transitions depend on the crowd or flows are sampled. It is None on a
            simulator, and if the run did not store it.
        values: the expected return of a table from each node and state on, against `own_flow`, in shape (nodes,
            states). It is None for a network, on a simulator, and if the run did not store it.
        statistics: each of the game's statistics at `own_flow`, by name and in shape (nodes,), or for a vector (nodes,
            entries).
        statistic_labels: for a vector's name, the columns of labels that the game gives its entries.
        path_statistics: for a policy that sees the crowd on a merged graph, those statistics along four drawn paths of
            the true common noise, in shape (paths, times), or for a vector (paths, times, entries).
        node_features: what a network that sees the crowd is told of each node. It is None for any other policy.
        action_names: a name for each action. It is empty if the game gives none.
        action_values: a number for each action. It is empty if the game gives none.
        action_mask: True where an action is legal, in shape (nodes or 1, states, actions). It is None if all are.
        stationary: whether the flows are long-run distributions, as in a stationary game.
        state_names: a name for each axis of a continuous game's state.
        test_starts: with `starts`, the initial distributions that it was scored on, in shape (starts, states).
        test_scores: its exploitability from each of them, in shape (starts,). Where the tree of the common noise is too
            large to score exactly, these are lower bounds.
        test_flows: its flow from each of the first four test starts, stacked along a first axis.
        tolls: in shape (nodes, states, actions), those that `social_optimum` found, or else the game's own. It is
            None if there are none.
        equilibrium_flow: for `social_optimum`, the flow of the equilibrium that it started from. Otherwise None.
        converged: whether `solve` or `social_optimum` found its answer to the tolerance. It is None for a policy that
            sees the crowd, and for any other solver.
        stable: for `find_equilibria`, whether damped best responses came back after a nudge. Otherwise None.
        true_exploitability: where a finite game merges paths of its common noise, the `exploitability_bounds` of
            `policy` under the true noise, as `(lower, upper)`. It is None on other games, and if the run did not end.
        scoring: which of the metrics score the run, and whether they are exact, estimates or bounds.
        hidden: on a game from `with_signals`, whose states are histories: those `histories`, and the policy's own
            `flow` in shape (nodes, true states, actions). Otherwise None.
    """

    # Users index and call these as their game's kind allows, which no one type says.
    policy: Any
    flow: Any
    metrics: dict[str, Array]
    config: Json
    policy_round: int
    scenarios: ScenarioGraph
    grid: Grid
    populations: tuple[str, ...]
    own_flow: Any = None
    values: Array | None = None
    statistics: dict[str, Array] = field(default_factory=dict)
    action_names: tuple[str, ...] = ()
    action_mask: Array | None = None
    stationary: bool = False
    state_names: tuple[str, ...] = ()
    test_starts: Array = field(default_factory=lambda: np.empty(0))
    test_scores: Array = field(default_factory=lambda: np.empty(0))
    test_flows: Array = field(default_factory=lambda: np.empty(0))
    scoring: Scoring = field(default_factory=Scoring)
    path_statistics: dict[str, Array] = field(default_factory=dict)
    node_features: Array | None = None
    action_values: tuple[float, ...] = ()
    tolls: Any = None
    equilibrium_flow: Array | None = None
    stable: bool | None = None
    converged: bool | None = None
    statistic_labels: dict[str, dict[str, Array]] = field(default_factory=dict)
    true_exploitability: Bounds | None = None
    hidden: HiddenStates | None = None

    def __repr__(self) -> str:
        return f"Result(policy_round={self.policy_round})"

    @property
    def kind(self) -> str:
        """What the run holds: "tables", "continuous" for particles, or "crowds" for a network that sees the crowd."""
        if isinstance(self.flow, Particles):
            return "continuous"
        return "tables" if isinstance(self.policy, np.ndarray) else "crowds"

    @property
    def action_axes(self) -> tuple[str, ...]:
        """A name for each axis of a continuous game's `Box` of actions. `Discrete` ones have one axis."""
        if self.policy.n_actions:
            return ("action",)
        return self.action_names or tuple(f"action {axis}" for axis in range(self.flow.actions.shape[2]))

    @property
    def shown_flow(self) -> Flow:
        """The flow for pictures and tables: over states or bins, and the policy's own wherever that is known."""
        flow = self.flow if self.own_flow is None else self.own_flow
        if not isinstance(flow, Particles):
            return state_flow(flow)
        return histogram(self.grid, flow.states[..., shown_axes(flow.states, len(self.policy.scales.state_range))])

    @property
    def is_for_merged_graph(self) -> bool:
        """Whether the scores are those of a graph that merges paths, and not those under the true common noise."""
        return self.scenarios.merges and self.kind != "crowds"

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
    def welfare(self) -> float:
        """The policy's return against its own flow, without tolls or entropy. It is NaN if it was not measured."""
        column = self.metrics.get("return" if self.tolls is None else "welfare")
        return np.nan if column is None else float(column[self.policy_round])

    def in_true_states(self) -> "Result":
        """Put a result on a game from `with_signals` in terms of the true states, as pictures and tables show it.

        Returns:
            A result whose flows are the policy's own, over the true states. Its `policy` is the share of the players
            in each true state who take each action, and NaN where there are none. No player could play that, since
            none knows its state. It has no values or tolls. A result on any other game is returned as it is.
        """
        if (hidden := self.hidden) is None:
            return self
        mass = hidden.flow.sum(axis=2, keepdims=True)
        policy = np.divide(hidden.flow, mass, out=np.full(hidden.flow.shape, np.nan), where=mass > 0)
        flow = hidden.flow if self.flow.ndim == 3 else mass[:, :, 0]
        mask = None if self.action_mask is None else self.action_mask[:, :1].repeat(mass.shape[1], axis=1)
        layout = replace(self, grid=hidden.grid, populations=hidden.populations, action_mask=mask, hidden=None)
        return replace(layout, policy=policy, flow=flow, own_flow=flow, values=None, tolls=None, equilibrium_flow=None)

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Array, Any]:
        """Draw actions from the policy. The signature is that of a Stable-Baselines3 model's `predict`.

        Args:
            observation: one row `[node, state]`, or a batch of them in shape (rows, 2). On a continuous game a row is
                `[node, *state]`. For a policy that sees the crowd it is an observation of `make_crowd_env`, and
                images may come as a dict of batches or as a list of dicts.
            state: for a policy with a memory, what the last call returned. None starts every episode afresh.
            episode_start: for such a policy, which rows begin an episode.
            deterministic: ignored. An equilibrium mixes its actions, so it always samples.
            action_masks: True where an action is legal, with a row for each observation, as `MaskablePPO` takes them. A
                network that was trained with masks chooses among those. For any other policy, a masked action counts as
                the first legal one, as it does in a step.

        Returns:
            A pair of the actions and the next `state`, which is None without a memory. A batch gives actions in shape
            (rows,), or for a `Box` of actions in shape (rows, action dimension) and in the game's units. A single row
            gives a single action. The draws follow from the run's seed.

        Raises:
            ValueError: if the rows are not observations of the run's game.
        """
        if action_masks is not None and isinstance(self.policy, TrainedNetwork) and self.policy.is_masked:
            rows = as_observations(observation)
            return self.policy(rows, self._rng, action_masks=np.asarray(action_masks, dtype=bool)), None
        starts = None if episode_start is None else np.asarray(episode_start)
        actions, state = as_actor(self, "index").act(as_observations(observation), state, starts, self._rng)
        actions = np.asarray(actions)
        if action_masks is not None:
            legal = np.asarray(action_masks, dtype=bool).reshape(*actions.shape, -1)
            is_legal = np.take_along_axis(legal, actions[..., None], axis=-1)[..., 0]
            actions = np.where(is_legal, actions, legal.argmax(axis=-1))
        return actions, state

    @cached_property
    def _rng(self) -> np.random.Generator:
        # A stream of its own, so that the draws are independent of an environment with the same seed.
        return np.random.default_rng(np.random.SeedSequence(self.config["seed"], spawn_key=_PREDICT_STREAM))

    def probabilities(self, node: int, density: ArrayLike) -> Array:
        """Ask what a finite game's policy does in a given crowd.

        A table gives the same answer in every crowd. Any other policy has learned only from the crowds that it met, so
        far from those its answer means little.

        Args:
            node: a node of the scenario graph. `result.scenarios.time` and `.summary` say what each one is.
            density: the crowd's distribution over the states, in shape (states,).

        Returns:
            The probability of each action, in shape (states, actions).

        Raises:
            ValueError: if the game is continuous, or `node` or `density` is not one of the game's.
        """
        if self.kind == "continuous":
            raise InputError("A continuous game has no table of states. Call result.predict on rows [node, *state].")
        nodes = np.array([as_integer("node", node, 0, self.scenarios.n_nodes - 1)])
        crowds = as_distributions("density", density, ("state",), self.flow.shape[1:2])[None]
        if self.kind == "tables":
            return np.array(self.policy[nodes[0]])
        if isinstance(self.policy, MomentPolicy):
            return np.asarray(self.policy.tables(nodes, crowds)[0])
        if self.node_features is None:
            raise InputError("This run was stored without its game's masks and features. resume_run adds them.")
        layout = (self.scenarios, self.grid, len(self.populations), self.node_features)
        states = np.arange(crowds.shape[1])
        rows = CrowdObserver(self.policy.observation, *layout).view(nodes, crowds)(np.zeros_like(states), states)
        legal = None if self.action_mask is None else legal_at(self.action_mask, nodes)
        table = self.policy.probabilities(rows, self.policy.n_actions, None if legal is None else legal[0])
        return np.asarray(as_played(table[None], legal)[0])

    def tabulate(self, game: Game) -> Policy:
        """Unroll a finite game's policy from one initial distribution into a table, which the exact tools can score.

        Args:
            game: the run's game, or a copy from `game.with_initial(distribution)`.

        Returns:
            The probabilities of the actions, in shape (nodes, states, actions), when everyone plays the policy from
            that game's start.

        Raises:
            ValueError: if the policy sees the crowd and the game merges paths of the common noise, since a node then
                has no single crowd.
        """
        if self.kind == "tables":
            return np.array(self.policy)
        if as_game_with_horizon(game).scenarios.merges:
            raise InputError(
                "This game merges paths, whose crowds differ, so a policy that sees the crowd cannot be written as a "
                "table on it. Score it with mfg_envs.exploitability_bounds."
            )
        forest = full_trees(game.scenarios, 1)
        table = np.empty(game.shape)
        table[forest.node] = Unrolled(game, as_crowd_policy(game, self), game.initial[None], forest).policy
        return table

    def to_tree(self) -> dict[str, Any]:
        """Return the contents of `result.npz`, as nested dicts of arrays and plain values."""
        graph, bounds = self.scenarios, self.true_exploitability
        tree = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in ("metrics", "config")}
        tree |= {
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "round": tree.pop("policy_round"),
            "grid": asdict(self.grid),
            "scoring": self.scoring._asdict(),
            "hidden": self.hidden and asdict(self.hidden),
            "true_exploitability": bounds
            and [(float(one), one.standard_error, one.kind, one.samples) for one in bounds],
            "scenarios": {
                "time": graph.time,
                "summary": list(map(str, graph.summary)),
                "parent": graph.parent,
                "child": graph.child,
                "probability": graph.edge_probability,
                "shock": np.array([float(each) if isinstance(each, _NUMBERS) else np.nan for each in graph.shock]),
            },
        }
        if self.kind == "tables":
            return tree | {"flow": state_flow(self.flow), "joint_flow": self.flow if self.flow.ndim == 3 else None}
        if self.kind == "continuous":
            tree |= {"flow": self.flow._asdict(), "own_flow": self.own_flow._asdict()}
        return tree | {"policy": self.policy.to_tree()}

    @classmethod
    def from_tree(cls, tree: dict[str, Any], metrics: dict[str, Array], config: Json) -> "Result":
        """Rebuild a result from the contents of a run's files. `load_run` reads them and calls this.

        Args:
            tree: what `to_tree` returned.
            metrics: for each metric's name, an array with an entry for each round.
            config: the contents of `config.json`.

        Returns:
            The result.
        """
        # A field that the tree lacks gets its default.
        given = {each.name: tree[each.name] for each in fields(cls) if each.name in tree}
        graph, bounds = tree["scenarios"], tree.get("true_exploitability")
        edges = list(map(Edge, *(graph[name].tolist() for name in Edge._fields)))
        given |= {
            "policy_round": int(tree["round"]),
            "grid": Grid(**tree["grid"]),
            "scoring": Scoring(**tree["scoring"]),
            "hidden": tree.get("hidden") and HiddenStates.from_tree(tree["hidden"]),
            "true_exploitability": bounds and Bounds(*(Score(*each) for each in bounds)),
            "scenarios": ScenarioGraph(graph["time"], graph["summary"], edges),
            "populations": tuple(tree["populations"]),
        }
        if tree["kind"] != "tables":
            given["policy"] = policy_from_tree(tree["policy"])
        if tree["kind"] == "continuous":
            given |= {name: Particles(**tree[name]) for name in ("flow", "own_flow")}
        elif tree.get("joint_flow") is not None:
            given["flow"] = tree["joint_flow"]
        return cls(metrics=metrics, config=config, **given)
