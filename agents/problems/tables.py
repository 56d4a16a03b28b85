"""The problems whose policies and flows are tables: a finite game with a model, and a simulator without one."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from typing import Any, cast
from weakref import WeakValueDictionary

import numpy as np
from gymnasium.spaces import Discrete, Space
from gymnasium.vector import VectorEnv

from mfg_agents.estimators.densities import ExactDensity, MonteCarloDensity
from mfg_agents.estimators.distances import absolute_gaps, flow_distance, node_shares
from mfg_agents.estimators.rollouts import action_frequencies, sampled_gains, sampled_returns
from mfg_agents.policies.tables import table_along_histories
from mfg_agents.problems.base import CountedEnv, CrowdT, EnvOptions, Evaluation, GameEnv, Problem
from mfg_agents.protocols import Agent, Density, Task
from mfg_agents.responders.exact import ExactAgent
from mfg_agents.responders.q_learning.agent import QLearningAgent
from mfg_agents.scoring import LOWER_BOUND, Scoring
from mfg_envs.arrays import Array, Flow, Policy, as_floats, as_flow, as_policy, read_only, total_variation
from mfg_envs.envs.observations import OBSERVATIONS, Observer, make_observer
from mfg_envs.envs.simulator import Simulator
from mfg_envs.envs.wrappers import observer_of
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.crowd import sample_own_flow
from mfg_envs.finite.histories import HiddenStates
from mfg_envs.finite.mdp import MERGE_TOLERANCE, FrozenMDP, merge_difference
from mfg_envs.finite.signals import SignalGame
from mfg_envs.finite.soft import regularised_exploitability, soft_response
from mfg_envs.finite.tables import (
    as_legal_policy,
    as_played,
    checked_flow,
    flow_under,
    has_crowd_actions,
    is_stationary,
    labels_of,
    legal_actions,
    state_flow,
    statistics_of,
    uniform_over_legal,
)
from mfg_envs.finite.welfare import total_of
from mfg_envs.game import Game
from mfg_envs.paths.observations import cells_in_batches, numbers_in
from mfg_envs.policy import Actor, ModelActor, as_solver_actor, require_takes_arrays

_MAX_PASSES_WITHOUT_HORIZON = 40
# A sampled flow that keeps moving by this much in total variation swings, and is not merely noisy.
_UNSETTLED = 0.1
_FINGERPRINT_EPISODES, BOUND_EPISODES = 100, 500
_FREQUENCY_ENVS = 1000
_FLOW, _RESPONSE, _GAIN = range(3)
_NO_MODEL = "A simulator has no model: use a learning agent and MonteCarloDensity"


class ValidPolicies:
    """The tables that are known to be valid, so that a large one is not checked again and again.

    It knows read-only views by their identity. Whatever is computed from one is another array, and unknown.
    """

    def __init__(self) -> None:
        self._views: WeakValueDictionary[int, Policy] = WeakValueDictionary()

    def add(self, table: Policy) -> Policy:
        """A known view of a valid table that no other code can write to."""
        view = read_only(table) if table.flags.writeable else table.view()
        self._views[id(view)] = view
        return view

    def __contains__(self, policy: object) -> bool:
        return id(policy) in self._views

    def __reduce__(self) -> tuple[type["ValidPolicies"], tuple[()]]:
        """A copy or a pickle starts empty, since its arrays would be other objects."""
        return type(self), ()


class BaseTableProblem(Problem[Policy, Flow, CrowdT]):
    """What the two share: a policy is (nodes, states, actions), and a flow (nodes, states)."""

    #: `estimate_own_flow` stops when a pass moves no node's crowd by more than this, in total variation.
    flow_tolerance = 1e-3
    game: Game | Simulator

    def __init__(self, game: Game | Simulator, seed: int, observation: str = "index") -> None:
        super().__init__(game, seed, match_name("observation", observation, OBSERVATIONS))
        self.grid, self.populations, self.valid = game.grid, game.populations, ValidPolicies()
        self._shares = node_shares(game.scenarios.probability)

    def default_density(self, players: int | None = None) -> Density:
        return MonteCarloDensity(players)

    def first_policy(self, given: object = None) -> Policy:
        return as_legal_policy(self.game, uniform_over_legal(self.game) if given is None else given, "initial_policy")

    def check_policy(self, policy: object, name: str, env: GameEnv | None = None) -> Policy:
        if policy in self.valid:
            return np.asarray(policy)
        if not isinstance(policy, np.ndarray):
            require_takes_arrays(name, policy)
        if env is None and callable(policy):
            actor = as_solver_actor(policy, self.observation)
            table = self._table_of(actor, name)
            # One draw in each state would be scored as a policy that never mixes.
            if np.isin(table, (0, 1)).all() and not np.array_equal(table, self._table_of(actor, name)):
                raise InputError(
                    f"{name} draws its actions: it gave two answers to the same observations. Return their "
                    "probabilities."
                )
            return self.valid.add(table)
        if env is None:
            return as_legal_policy(self.game, policy, name)
        if hasattr(policy, "predict"):
            policy = self._frequencies(ModelActor(policy, env.episodes.observer.kind, is_response=True), env)
        # A learner may play masked actions, and may go on writing to its table.
        return self.valid.add(as_played(as_policy(policy, self.game.shape, name), legal_actions(self.game)))

    def _frequencies(self, actor: Actor, env: Any) -> Policy:
        """Of a response's actions in the crowd of `env`. They are sampled, unless each state is a whole history."""
        if isinstance(self.game, SignalGame):
            return table_along_histories(self.game, actor, observer_of(env))
        episodes = MonteCarloDensity().configure(Task(self.game))["episodes"]
        envs = CountedEnv(self, "density_steps", EnvOptions(num_envs=_FREQUENCY_ENVS)).at(self.as_crowd(env.flow))
        assert isinstance(envs, VectorEnv)
        with closing(envs):
            return action_frequencies(envs, actor, observer_of(env), episodes, env.np_random)

    @cached_property
    def _observer(self) -> Observer:
        return make_observer(self.observation, self.game)

    def _table_of(self, actor: Actor, name: str) -> Policy:
        """A function's answer at every node and state."""
        shape, legal = self.game.shape, legal_actions(self.game)
        flow, rows = self._first_flow if self.last_flow is None else self.last_flow, []
        for nodes, states in cells_in_batches(shape[0], shape[1], numbers_in(self._observer.space)):
            masks = None if legal is None else np.broadcast_to(legal, shape)[nodes, states]
            rows.append(actor.probabilities(self._observer.observe(nodes, states, flow, nodes), shape[2], masks))
        return as_played(as_policy(np.concatenate(rows).reshape(shape), shape, name), legal)

    @property
    @abstractmethod
    def _first_flow(self) -> Flow:
        """A guess that needs no samples."""

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        return self._observer.space, Discrete(self.game.shape[2])

    def crowd_of(self, policy: Policy, density: Density, seed: int) -> CrowdT:
        flow = self._sampled_flow(policy, density, "density_steps", seed, self.last_flow)
        if isinstance(density, MonteCarloDensity):
            # One more player, spread evenly. A state that the sample missed would else pay as if no one ever came.
            players = density.configure(Task(self.game))["episodes"]
            blocks = state_flow(flow).reshape(len(flow), len(self.populations), -1)
            blocks = (players * blocks + blocks.mean(axis=2, keepdims=True)) / (players + 1)
            flow = flow_under(self.game, blocks.reshape(len(flow), -1), policy)
        self.last_flow = flow
        return self.as_crowd(flow)

    def _sampled_flow(
        self, policy: Policy, density: Density, column: str | None, seed: int, start: Flow | None
    ) -> Flow:
        error = 0.0
        if isinstance(density, MonteCarloDensity):  # No pass is spent on less than the sample's own error.
            players = density.configure(Task(self.game))["episodes"]
            error = math.sqrt((self.game.shape[1] - 1) / (2 * math.pi * players))
        with closing(CountedEnv(self, column)) as env:
            return self.estimate_own_flow(density, env, policy, seed, start, error)

    def check_flow(self, flow: object, name: str) -> Flow:
        return checked_flow(self.game, flow, name)

    def flow_distance(self, first: Flow, second: Flow) -> float:
        return flow_distance(first, second, self._shares)

    def estimate_flow(self, density: Density, env: GameEnv, policy: Policy, seed: Callable[[], int]) -> Flow:
        name, flow = type(density).__name__, density.estimate(env, policy, seed())
        if type(density) is MonteCarloDensity:
            return np.asarray(flow)
        if has_crowd_actions(self.game) and np.ndim(flow) == 2:  # An estimator may count states alone.
            return flow_under(self.game, as_flow(flow, self.game.shape[:2], f"The flow from {name}"), policy)
        return self.check_flow(flow, f"The flow from {name}")

    def estimate_own_flow(
        self, density: Density, env: CountedEnv, policy: Policy, seed: int, start: object, sample_error: float = 0.0
    ) -> Flow:
        """One pass of players who meet each other, where the game can move a crowd step by step.

        Otherwise they play against the flow of the pass before, with the same seed each time, until nothing moves. With
        a horizon, each such pass gets at least one more time right, so there is a pass for each time at most.
        """
        game, seed = self.game, int(np.random.SeedSequence(seed).generate_state(1)[0])
        is_sampled = type(density) is MonteCarloDensity
        if is_sampled and isinstance(game, Game) and game.crowd_in_transitions and game.horizon is not None:
            players = cast(MonteCarloDensity, density).configure(Task(game))["episodes"]
            flow, steps = sample_own_flow(game, policy, players, np.random.default_rng(seed))
            env.count(steps)
            return flow

        def flow_against(crowd: object) -> Flow:
            return self.estimate_flow(density, env.at(self.as_crowd(crowd)), policy, lambda: seed)

        flow = flow_against(self._first_flow if start is None else start)
        if isinstance(self.game, Game) and not self.game.crowd_in_transitions:
            return flow
        n_times, tolerance = int(self.game.scenarios.time[-1]) + 1, max(self.flow_tolerance, sample_error)
        has_horizon = n_times > 1 or self.game.discount == 1
        for _ in range(n_times - 1 if has_horizon else _MAX_PASSES_WITHOUT_HORIZON):
            following = flow_against(flow)
            moved = float(total_variation(state_flow(flow), state_flow(following)).max())
            if moved <= tolerance:
                return following
            # Half steps keep a crowd with no horizon from swinging back and forth.
            flow = following if has_horizon else (flow + following) / 2
        if not has_horizon and moved > max(tolerance, _UNSETTLED):
            raise InputError(
                f"The estimate of the policy's own flow does not settle: it still moves by {moved:.2g} a pass. Sample "
                "more players, or give the game a horizon."
            )
        if not has_horizon:
            warnings.warn(f"The estimate of the policy's own flow still moves by {moved:.2g} a pass", stacklevel=2)
        return flow


class TabularProblem(BaseTableProblem[FrozenMDP]):
    """Every score is exact. A crowd is the game frozen at a flow, and the last one is kept for whoever asks next."""

    noun, grades_responses = "a finite game", True
    game: Game
    #: Above 0, the problem is that of the game in which each decision also earns this times its entropy.
    temperature = 0.0

    def __init__(self, game: Game, seed: int, observation: str = "index") -> None:
        super().__init__(game, seed, observation)
        self._at_own_flow: tuple[Policy, FrozenMDP] | None = None

    def at_own_flow(self, policy: Policy) -> FrozenMDP:
        """The game when everyone plays a valid policy.

        Each check and each change of an average gives a new view of the table, so the same view holds the same numbers.
        """
        if self._at_own_flow is None or self._at_own_flow[0] is not policy:
            self._at_own_flow = None  # The last one's tables may be large.
            self._at_own_flow = policy, FrozenMDP.at_own_flow(self.game, policy)
        return self._at_own_flow[1]

    def as_crowd(self, flow: object) -> FrozenMDP:
        return flow if isinstance(flow, FrozenMDP) else FrozenMDP(self.game, self.check_flow(flow, "The crowd"))

    def estimate_flow(self, density: Density, env: GameEnv, policy: Policy, seed: Callable[[], int]) -> Flow:
        if type(density) is ExactDensity:  # Spares an exact round the checks.
            mdp: FrozenMDP = env.crowd
            return mdp.flow_of(policy)
        return super().estimate_flow(density, env, policy, seed)

    @property
    def _first_flow(self) -> Flow:
        return flow_under(self.game, np.broadcast_to(self.game.initial, self.game.shape[:2]), self.first_policy())

    def crowd_of(self, policy: Policy, density: Density, seed: int) -> FrozenMDP:
        if type(density) is not ExactDensity:
            return super().crowd_of(policy, density, seed)
        self.ledger.counter("exact_flows").add(1)
        self.last_flow = self.own_flow(policy)
        return self.at_own_flow(policy)

    def evaluate(self, policy: Policy, response: Actor | None = None, before: Evaluation | None = None) -> Evaluation:
        mdp = self.at_own_flow(policy)
        earned, gains = mdp.returns_and_gains(policy)
        row = {"exploitability": 0.0, "return": 0.0}
        for mass, gain, got in zip(self.game.population_mass.tolist(), gains, earned, strict=True):
            row["exploitability"] += mass * gain
            row["return"] += mass * got
        values, earlier = mdp.values().state, None if before is None else before.best_values
        row["value_change"] = 0.0 if earlier is None else absolute_gaps(values, earlier, self._shares)[0]
        if len(gains) > 1:
            row |= {f"exploitability_{name}": gain for name, gain in zip(self.populations, gains, strict=True)}
        if (tolls := self.game.charged_tolls) is not None:
            paid = total_of(mdp, policy, tolls)
            row |= {"welfare": row["return"] + paid, "tolls_paid": paid}
        if self.temperature:
            row = Scoring.beside_plain(row, self.exploitability(policy))
        return Evaluation(policy, row, mdp.flow, statistics_of(self.game, mdp.flow), best_values=values)

    def exploitability(self, policy: Policy) -> float:
        mdp = self.at_own_flow(policy)
        if self.temperature:
            return regularised_exploitability(mdp, policy, self.temperature)
        return mdp.exploitability(policy)

    def response_to(self, mdp: FrozenMDP) -> Policy:
        """The best response, as a valid policy."""
        if self.temperature:
            return self.valid.add(soft_response(mdp, np.zeros(self.game.shape), self.temperature)[0])
        return self.valid.add(mdp.best_response())

    def grade(self, response: Policy, crowd: FrozenMDP) -> tuple[float, float]:
        return crowd.gap(response), crowd.gap(np.array(uniform_over_legal(self.game)))

    def bellman_residual(self, values: object, policy: Policy) -> float:
        """The mean absolute residual of a learner's values where a policy's crowd is. Elsewhere it has no samples."""
        table = as_floats("The agent's values", values)
        if table.shape != self.game.shape[:2]:
            raise InputError(f"The agent's values must have shape {self.game.shape[:2]}; got {table.shape}")
        mdp = self.at_own_flow(policy)
        return float(self._shares @ (np.abs(mdp.bellman_residual(table)) * mdp.state_flow).sum(axis=1))

    def own_flow(self, policy: Policy) -> Flow:
        return self.at_own_flow(policy).flow

    def caveats(self, evaluation: Evaluation) -> list[str]:
        given = self.game.caveats(evaluation.flow, read_only(evaluation.policy)) or []
        return [*([given] if isinstance(given, str) else map(str, given)), *self._of_merged_paths(evaluation.policy)]

    def _of_merged_paths(self, policy: Policy) -> list[str]:
        if not self.game.scenarios.merges:
            return []
        difference, node = merge_difference(self.at_own_flow(policy), policy)
        if difference <= MERGE_TOLERANCE:
            return []
        return [
            f"Under this policy, paths that merge at time {self.game.scenarios.time[node]} leave different crowds: "
            f"one is {difference:.2f} in total variation from their mixture. The figures hold for the merged graph, "
            "which is another game than the tree. The result's true_exploitability holds for the true noise, and "
            "`solve` finds a policy that suits it."
        ]

    def details(self, evaluation: Evaluation) -> dict[str, Any]:
        values = read_only(self.at_own_flow(evaluation.policy).values(evaluation.policy).state)
        own: dict[str, Any] = {"values": values, "stationary": is_stationary(self.game)}
        if isinstance(game := self.game, SignalGame):
            flow = game.true_states_and_actions(evaluation.flow, evaluation.policy)
            own["hidden"] = HiddenStates(game.histories, game.plain.grid, game.plain.populations, flow)
        return own | finite_details(self.game, evaluation.statistics)


def finite_details(game: Game, statistics: dict[str, Array]) -> dict[str, Any]:
    """The fields of a result that every finite game gives, whatever its policy is."""
    return {
        "statistics": statistics,
        "statistic_labels": labels_of(game, statistics),
        "action_names": tuple(game.action_names),
        "action_values": tuple(game.action_values),
        "action_mask": legal_actions(game),
        "tolls": game.charged_tolls,
    }


class SimulatorProblem(BaseTableProblem[Flow]):
    """There is no model, so the only score is what a response gains. A crowd is a flow."""

    noun, needs_learner, has_model, scoring = "a simulator", _NO_MODEL, False, Scoring("lower bound")
    game: Simulator

    def require_supported(self, part: Agent | Density) -> None:
        if isinstance(part, ExactAgent | ExactDensity):
            raise InputError(_NO_MODEL)

    def as_crowd(self, flow: object) -> Flow:
        """The environments check it."""
        return cast(Flow, flow)

    @property
    def _first_flow(self) -> Flow:
        return np.full(self.game.shape[:2], 1 / self.game.shape[1])

    def evaluate(self, policy: Policy, response: Actor | None = None, before: Evaluation | None = None) -> Evaluation:
        """The score is what a fresh response by Q-learning gains against the policy's own flow."""
        flow, seed_of = self.own_flow(policy), self.ledger.scoring_seed
        with closing(self.env_in(flow, EnvOptions())) as env:
            deviation = QLearningAgent().best_response(env, seed_of(_RESPONSE))
            gains = sampled_gains(env, deviation, policy, BOUND_EPISODES, seed_of(_GAIN))
        return Evaluation(policy, {LOWER_BOUND: max(gains.mean(), 0.0)}, flow, {})  # Not deviating gains 0.

    def own_flow(self, policy: Policy) -> Flow:
        return self._sampled_flow(policy, MonteCarloDensity(), None, self.ledger.scoring_seed(_FLOW), None)

    def fingerprint(self) -> Array | None:
        """The returns of some seeded episodes. None for a simulator that ignores its seed."""
        # NumPy keeps this generator's stream fixed from release to release.
        flow = np.random.RandomState(0).dirichlet(np.ones(self.game.shape[1]), self.game.shape[0])
        env = self.env_in(flow, EnvOptions())
        first, second = (sampled_returns(env, self.first_policy(), _FINGERPRINT_EPISODES, 0) for _ in range(2))
        env.close()
        return first if np.array_equal(first, second) else None
