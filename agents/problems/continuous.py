"""A continuous game: policies are functions, flows are particles, and every score is sampled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_agents.estimators.densities import ExactDensity, MonteCarloDensity
from mfg_agents.estimators.particle_crowds import axis_distance
from mfg_agents.estimators.particles import ParticleDensity
from mfg_agents.policies.network import PolicyNetwork
from mfg_agents.policies.particle_average import ParticleAverage
from mfg_agents.problems.base import LOWER_BOUND, Problem, statistic_column
from mfg_agents.protocols import Agent, Average, Density
from mfg_envs.arrays import Array
from mfg_envs.continuous.histograms import state_names
from mfg_envs.continuous.observations import Observe
from mfg_envs.continuous.particles import (
    FrozenCrowd,
    Particles,
    Strategy,
    as_particles,
    as_strategy,
    own_crowd,
    particle_count,
    uniform_strategy,
    visits,
)
from mfg_envs.continuous.rules import Actions, Rules, feature_range
from mfg_envs.continuous.scores import exact_gap, has_exact_response, sample_scores, sampled_statistics
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.continuous import ContinuousEnv, ContinuousVectorEnv
from mfg_envs.errors import InputError, import_extra
from mfg_envs.finite.statistics import mean_over_nodes

_CROWDS, _GRADED_PLAYERS, _FINGERPRINT_PLAYERS = 4, 1000, 100
_FIRST_POLICY, _SCORES, _GRADES = range(3)


class Response:
    """An agent's function of observations, as a policy: it goes on seeing the crowd that it was trained against."""

    def __init__(self, predict: Callable[[Array], Any], observe: Observe, actions: Actions, name: str) -> None:
        self._predict, self._observe, self._actions, self._name = predict, observe, actions, name

    def __call__(self, rows: Array) -> Array:
        return self._act(rows[:, 0].astype(np.int64), rows[:, 1:])

    def strategy(self, node: int, states: Array, rng: np.random.Generator) -> Array:
        return self._act(np.full(len(states), node), states)

    def _act(self, nodes: Array, states: Array) -> Array:
        return self._actions.checked(self._name, self._predict(self._observe(nodes, states)), len(nodes))


class ContinuousProblem(Problem):
    """A crowd is the game frozen at a flow of particles."""

    kind = "a continuous game"
    format_version, result_kind = 2, "continuous"
    game: ContinuousGame

    def __init__(self, game: ContinuousGame) -> None:
        super().__init__(game)
        self.has_exploitability = has_exact_response(game)
        #: The players at each node of each crowd.
        self.particles = particle_count(game)
        self._widths = np.diff(feature_range(game))[:, 0]
        self._last_response: Strategy | None = None
        self._at_own_flow: tuple[PolicyNetwork, FrozenCrowd] | None = None
        self._at_average: FrozenCrowd | None = None
        self._average_flow: Particles | None = None

    def _stream(self, part: int) -> int:
        """A seed that is the same in every round, and that no learner gets."""
        return int(np.random.SeedSequence(self.seed, spawn_key=(2, 0, part)).generate_state(1)[0])

    def _make_env(self, crowd: FrozenCrowd, observation: str, num_envs: int | None, autoreset_mode: Any) -> Any:
        if num_envs is None:
            return ContinuousEnv(self.game, crowd, observation)
        return ContinuousVectorEnv(self.game, crowd, num_envs, observation, autoreset_mode=autoreset_mode)

    def inject(self, env: Any, crowd: FrozenCrowd) -> None:
        env._set_crowd(crowd)

    def first_policy(self, given: Any = None) -> PolicyNetwork:
        random = PolicyNetwork.random(self.game, np.random.default_rng(self._stream(_FIRST_POLICY)))
        if given is None:
            return random
        if not isinstance(given, PolicyNetwork):
            raise InputError("initial_policy of a continuous game must be a run of a continuous game, or its policy")
        shapes, expected = ([array.shape for array in (*each.layers, each.of_node)] for each in (given, random))
        if shapes != expected or given.n_actions != random.n_actions:
            raise InputError("initial_policy is for a game with other nodes, states or actions than this one")
        return given

    def check_policy(self, policy: Any, name: str) -> Any:
        if not callable(policy):
            raise InputError(f"{name} must be a function of rows [node, *state]; got {type(policy).__name__}")
        return policy

    def check_response(self, response: Any, agent: Agent, env: Any) -> Response:
        name = f"{type(agent).__name__}.best_response"
        if not callable(response):
            raise InputError(
                f"On a continuous game, {name} must return a function from a batch of observations to actions; got "
                f"{type(response).__name__}"
            )
        checked = Response(response, env._observe_now, Actions.of(self.game.action_space), f"The actions from {name}")
        self._last_response = checked.strategy
        return checked

    def check_flow(self, flow: Any, name: str) -> Particles:
        return as_particles(self.game, flow, name)

    def as_crowd(self, flow: Any) -> FrozenCrowd:
        return flow if isinstance(flow, FrozenCrowd) else FrozenCrowd(self.game, self.check_flow(flow, "The crowd"))

    def flow_distance(self, first: Particles, second: Particles) -> float:
        """Wasserstein's distance on each axis, as a share of its range, averaged over the axes and the nodes."""
        distances = axis_distance(np.sort(first.states, axis=1), np.sort(second.states, axis=1), self._widths)
        return float(np.average(distances, weights=self.game.scenarios.probability))

    def estimate_flow(self, density: Density, env: Any, policy: Any, seed: Callable[[], int]) -> Particles:
        flow: Any = density.estimate(env, policy, seed())
        if type(density) is ParticleDensity:
            return Particles(*flow)
        return self.check_flow(flow, f"The flow from {type(density).__name__}")

    def estimate_own_flow(self, flow_against: Callable[[Any, int], Any], seed: int, start: Any = None) -> Any:
        raise InputError("On a continuous game, take a policy's own flow from mfg_envs.sample_flow")

    def first_flow(self, policy: PolicyNetwork, estimate: Callable[[Any], Any]) -> Particles:
        return own_crowd(self.game, policy.strategy, self.particles, self._stream(_FIRST_POLICY)).flow

    def default_agent(self) -> Agent:
        raise InputError(
            'A continuous game has no exact agent. Name one that learns: --agent ppo, or in Python SB3Agent("PPO").'
        )

    def default_density(self, agent: Agent | None) -> Density:
        return ParticleDensity()

    def require_supported(self, part: Agent | Density) -> None:
        if isinstance(part, ExactDensity | MonteCarloDensity) or getattr(part, "_needs_tables", False):
            raise InputError(
                f"{type(part).__name__} works on tables, and a continuous game has none. Use an agent such as ppo, "
                "with the density particles."
            )
        if isinstance(part, ParticleDensity):
            self.particles = particle_count(self.game, part.particles)

    def make_average(self, policy: PolicyNetwork, flow: Particles) -> ParticleAverage:
        import_extra("torch", "deep")  # Fitting the average needs it, and scoring a network does not.
        return ParticleAverage(policy, flow, self.game.scenarios.probability, self.seed)

    def crowd_of(self, average: Average, density: Density) -> FrozenCrowd:
        if self._at_average is None or self._average_flow is not average.flow:
            self._at_average, self._average_flow = FrozenCrowd(self.game, average.flow), average.flow
        return self._at_average

    def default_step(self, round: float) -> float:
        """The first response replaces the random policy at once."""
        return 2 / (round + 1)

    def measure(self, policy: Any) -> dict[str, float]:
        if not isinstance(policy, PolicyNetwork):
            raise InputError("On a continuous game, a solver's policy must be a fitted network, as in fictitious play")
        response, self._last_response = self._last_response, None
        scores, crowd = sample_scores(
            self.game, as_strategy(policy), self.particles, _CROWDS, self._stream(_SCORES), response
        )
        self._at_own_flow = policy, crowd
        name = "exploitability" if scores.is_exact else LOWER_BOUND
        return {
            name: scores.gain,
            f"{name}_se": scores.gain_error,
            "return": scores.earned,
            "return_se": scores.earned_error,
        }

    def grade(self, response: Response, crowd: FrozenCrowd) -> tuple[float, float] | None:
        if not self.has_exploitability:
            return None
        gap, uniform_gap = (
            exact_gap(crowd, each, min(_GRADED_PLAYERS, self.particles), self._stream(_GRADES))
            for each in (response.strategy, uniform_strategy(self.game))
        )
        return gap, uniform_gap

    def own_flow(self, policy: PolicyNetwork) -> Particles:
        """A sample: the first of the crowds that score the policy."""
        if self._at_own_flow is None or self._at_own_flow[0] is not policy:
            self._at_own_flow = (
                policy,
                own_crowd(self.game, policy.strategy, self.particles, (self._stream(_SCORES), 0)),
            )
        return self._at_own_flow[1].flow

    def mean_statistics(self, policy: PolicyNetwork) -> dict[str, float]:
        statistics, probability = sampled_statistics(self.game, self.own_flow(policy)), self.game.scenarios.probability
        return {statistic_column(name): mean_over_nodes(each, probability) for name, each in statistics.items()}

    def details(self, policy: PolicyNetwork) -> dict[str, Any]:
        return {
            "statistics": sampled_statistics(self.game, self.own_flow(policy)),
            "action_names": tuple(self.game.action_names),
            "state_names": state_names(self.game),
        }

    def fingerprint(self) -> Array:
        """Weighted sums of the rewards and the states of some seeded players who act at random."""
        rules, graph, sums = Rules(self.game), self.game.scenarios, np.zeros(3)
        weights = np.linspace(1, 2, _FINGERPRINT_PLAYERS)
        for visit in visits(self.game, uniform_strategy(self.game), _FINGERPRINT_PLAYERS, 0):
            # arcsinh keeps a huge penalty from drowning the other rewards.
            rewards, states = np.arcsinh(rules.reward(*visit)), np.abs(np.arcsinh(visit.states)).sum(axis=1)
            sums += np.array([rewards, np.abs(rewards), states]) @ weights * graph.probability[visit.node]
        # The signed sum alone could be 0 but for rounding.
        return np.array([sums[0] + 2 * sums[1], *sums[1:], self.game.discount, graph.n_nodes, self.has_exploitability])
