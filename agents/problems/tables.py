"""The problems whose policies and flows are tables: a finite game with a model, and a simulator without one."""

import math
import warnings
from collections.abc import Callable
from typing import Any, cast
from weakref import WeakValueDictionary

import numpy as np

from mfg_agents.estimators.densities import ExactDensity, MonteCarloDensity
from mfg_agents.estimators.exploitability import ExactScores, flow_distance, node_shares
from mfg_agents.estimators.rollouts import sampled_returns
from mfg_agents.problems.base import CrowdT, EnvOptions, GameEnv, Problem
from mfg_agents.protocols import Agent, Density
from mfg_agents.responders.exact import ExactAgent
from mfg_agents.scoring import LOWER_BOUND, Scoring
from mfg_envs import uniform_policy
from mfg_envs.arrays import Array, Flow, Policy, as_floats, as_flow, as_policy, read_only, total_variation
from mfg_envs.diagnosis import GameWarning, unused_members
from mfg_envs.envs.simulator import Simulator, SimulatorEnv, SimulatorVectorEnv
from mfg_envs.envs.single import MeanFieldEnv
from mfg_envs.envs.vector import MeanFieldVectorEnv
from mfg_envs.errors import InputError
from mfg_envs.finite.flows import checked_flow, flow_under, has_crowd_actions, is_stationary, state_flow
from mfg_envs.finite.masks import as_legal_policy, as_played, legal_actions, uniform_over_legal
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.merging import MERGE_TOLERANCE, merge_difference
from mfg_envs.finite.statistics import action_names_of, statistics_of
from mfg_envs.game import Game

_MAX_PASSES_WITHOUT_HORIZON = 40
_FINGERPRINT_EPISODES = 100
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


class TableProblem(Problem[Policy, Flow, CrowdT]):
    """A policy is (nodes, states, actions), and a flow (nodes, states)."""

    default_density = MonteCarloDensity
    #: `estimate_own_flow` stops when a pass moves no node's crowd by more than this, in total variation.
    flow_tolerance = 1e-3
    game: Game | Simulator

    def __init__(self, game: Game | Simulator, seed: int) -> None:
        super().__init__(game, seed)
        self.grid, self.populations, self.valid = game.grid, game.populations, ValidPolicies()
        self._shares = node_shares(game.scenarios.probability)

    def first_policy(self, given: object = None) -> Policy:
        return self.check_policy(uniform_over_legal(self.game) if given is None else given, "initial_policy")

    def check_policy(self, policy: object, name: str, env: GameEnv | None = None) -> Policy:
        if policy in self.valid:
            return np.asarray(policy)
        if env is None:
            return as_legal_policy(self.game, policy, name)
        # A learner may play masked actions, and may go on writing to its table.
        return self.valid.add(as_played(as_policy(policy, self.game.shape, name), legal_actions(self.game)))

    def check_flow(self, flow: object, name: str) -> Flow:
        return checked_flow(self.game, flow, name)

    def flow_distance(self, first: Flow, second: Flow) -> float:
        return flow_distance(first, second, self._shares)

    def estimate_flow(self, density: Density, env: GameEnv, policy: Policy, seed: Callable[[], int]) -> Flow:
        name = type(density).__name__
        try:
            flow = density.estimate(env, policy, seed())
        except ValueError as error:
            if "read-only" not in str(error):
                raise
            raise InputError(f"{name}.estimate writes to a read-only policy or flow. Work on a copy.") from error
        if type(density) is MonteCarloDensity:
            return np.asarray(flow)
        if has_crowd_actions(self.game) and np.ndim(flow) == 2:  # An estimator may count states alone.
            return flow_under(self.game, as_flow(flow, self.game.shape[:2], f"The flow from {name}"), policy)
        return self.check_flow(flow, f"The flow from {name}")

    def _iterate_flow(self, flow_against: Callable[[object, int], Flow], seed: int, crowd: object) -> Flow:
        """Play against the flow of the pass before, with the same seed each time, until nothing moves.

        With a horizon, each pass gets at least one more time right, so there is a pass for each time at most.
        """
        n_times = int(self.game.scenarios.time[-1]) + 1
        has_horizon = n_times > 1 or self.game.discount == 1
        flow = flow_against(crowd, seed)
        for _ in range(n_times - 1 if has_horizon else _MAX_PASSES_WITHOUT_HORIZON):
            following = flow_against(self.as_crowd(flow), seed)
            moved = float(total_variation(state_flow(flow), state_flow(following)).max())
            if moved <= self.flow_tolerance:
                return following
            # Half steps keep a crowd with no horizon from swinging back and forth.
            flow = following if has_horizon else (flow + following) / 2
        if not has_horizon:
            warnings.warn(f"The estimate of the policy's own flow still moves by {moved:.2g} a pass", stacklevel=2)
        return flow


class TabularProblem(TableProblem[FrozenMDP]):
    """Every score is exact. A crowd is the game frozen at a flow, and the last one is kept for whoever asks next."""

    noun, grades_responses = "a finite game", True
    game: Game

    def __init__(self, game: Game, seed: int) -> None:
        super().__init__(game, seed)
        for finding in unused_members(game):
            warnings.warn(finding, GameWarning, stacklevel=2)
        self._scores = ExactScores(game)
        self._at_own_flow: tuple[Policy, FrozenMDP] | None = None
        # The values of the policy in `_at_own_flow`, once a result has asked for them.
        self._own_values: Array | None = None

    def at_own_flow(self, policy: Policy) -> FrozenMDP:
        """The game when everyone plays a valid policy.

        Each check and each change of an average gives a new view of the table, so the same view holds the same numbers.
        """
        if self._at_own_flow is None or self._at_own_flow[0] is not policy:
            self._at_own_flow = policy, FrozenMDP.at_own_flow(self.game, policy)
            self._own_values = None
        return self._at_own_flow[1]

    def as_crowd(self, flow: object) -> FrozenMDP:
        return flow if isinstance(flow, FrozenMDP) else FrozenMDP(self.game, self.check_flow(flow, "The crowd"))

    def env_in(self, crowd: FrozenMDP, options: EnvOptions) -> GameEnv:
        observation, num_envs, mode = options
        if num_envs is None:
            return MeanFieldEnv(self.game, crowd, observation)
        return MeanFieldVectorEnv(self.game, crowd, num_envs, observation, autoreset_mode=mode)

    def estimate_flow(self, density: Density, env: GameEnv, policy: Policy, seed: Callable[[], int]) -> Flow:
        if type(density) is ExactDensity and isinstance(env, MeanFieldEnv):  # Spares an exact round the checks.
            return env.mdp.flow_of(policy)
        return super().estimate_flow(density, env, policy, seed)

    def estimate_own_flow(self, flow_against: Callable[[object, int], Flow], seed: int, start: object) -> Flow:
        if start is None:
            start = flow_under(self.game, np.broadcast_to(self.game.initial, self.game.shape[:2]), self.first_policy())
        crowd = self.as_crowd(start)
        pass_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        if self.game.crowd_in_transitions:
            return self._iterate_flow(flow_against, pass_seed, crowd)
        return flow_against(crowd, pass_seed)

    def measure(self, policy: Policy, response: Policy | None = None) -> dict[str, float]:
        return self._scores.measure(self.at_own_flow(policy), policy)

    def grade(self, response: Policy, crowd: FrozenMDP) -> tuple[float, float]:
        return crowd.gap(response), crowd.gap(uniform_policy(self.game))

    def bellman_residual(self, values: object, policy: Policy) -> float:
        """Of a learner's estimate of the optimal values, against the flow of a valid policy."""
        table = as_floats("The agent's values", values)
        if table.shape != self.game.shape[:2]:
            raise InputError(f"The agent's values must have shape {self.game.shape[:2]}; got {table.shape}")
        return self._scores.bellman_residual(self.at_own_flow(policy), table)

    def own_flow(self, policy: Policy) -> Flow:
        return self.at_own_flow(policy).flow

    def statistics(self, policy: Policy) -> dict[str, Array]:
        return statistics_of(self.game, self.own_flow(policy))

    def caveats(self, policy: Policy) -> list[str]:
        if not self.game.scenarios.merges:
            return []
        difference, node = merge_difference(self.at_own_flow(policy), policy)
        if difference <= MERGE_TOLERANCE:
            return []
        return [
            f"Under this policy, paths that merge at time {self.game.scenarios.time[node]} leave different crowds: "
            f"one is {difference:.2f} in total variation from their mixture. The figures hold for the merged graph, "
            "which is another game than the tree. Keep more of the past in the summary, or bound the true figure "
            "with exploitability_bounds or `mfg evaluate`."
        ]

    def details(self, policy: Policy) -> dict[str, Any]:
        mdp = self.at_own_flow(policy)
        if self._own_values is None:
            self._own_values = read_only(mdp.values(policy).state)
        return {
            "values": self._own_values,
            "statistics": self.statistics(policy),
            "action_names": action_names_of(self.game),
            "action_mask": legal_actions(self.game),
            "stationary": is_stationary(self.game),
        }


class SimulatorProblem(TableProblem[Flow]):
    """There is no model, so the only score is what the next round's response gains. A crowd is a flow."""

    noun, needs_learner, scoring = "a simulator", _NO_MODEL, Scoring("lower bound")
    game: Simulator

    def require_supported(self, part: Agent | Density) -> None:
        if isinstance(part, ExactAgent | ExactDensity):
            raise InputError(_NO_MODEL)

    def as_crowd(self, flow: object) -> Flow:
        """The environments check it."""
        return cast(Flow, flow)

    def env_in(self, crowd: Flow, options: EnvOptions) -> GameEnv:
        observation, num_envs, mode = options
        if num_envs is None:
            return SimulatorEnv(self.game, observation, crowd)
        env = SimulatorVectorEnv(self.game, num_envs, observation, mode)
        env.set_flow(crowd)
        return env

    def estimate_own_flow(self, flow_against: Callable[[object, int], Flow], seed: int, start: object) -> Flow:
        even = np.full(self.game.shape[:2], 1 / self.game.shape[1])
        # Stored runs depend on this being the stream's fourth number.
        pass_seed = int(np.random.SeedSequence(seed).generate_state(4)[3])
        return self._iterate_flow(flow_against, pass_seed, even if start is None else start)

    def measure(self, policy: Policy, response: Policy | None = None) -> dict[str, float]:
        return {LOWER_BOUND: math.nan}

    def own_flow(self, policy: Policy) -> None:
        return None

    def fingerprint(self) -> Array | None:
        """The returns of some seeded episodes. None for a simulator that ignores its seed."""
        # NumPy keeps this generator's stream fixed from release to release.
        flow = np.random.RandomState(0).dirichlet(np.ones(self.game.shape[1]), self.game.shape[0])
        env = self.env_in(flow, EnvOptions())
        first, second = (sampled_returns(env, self.first_policy(), _FINGERPRINT_EPISODES, 0) for _ in range(2))
        env.close()
        return first if np.array_equal(first, second) else None
