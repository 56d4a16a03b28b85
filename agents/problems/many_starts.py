"""A finite game from many starts: a policy sees the crowd, and is scored on starts that training never meets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_agents.estimators.densities import ExactDensity
from mfg_agents.estimators.exploitability import flow_distance, node_shares
from mfg_agents.policies.crowd_average import CrowdAverage, ResponseOnPaths
from mfg_agents.policies.crowd_network import CrowdNetwork
from mfg_agents.problems.base import LOWER_BOUND, Problem
from mfg_agents.protocols import Agent, Density
from mfg_envs.arrays import Array, Flow
from mfg_envs.envs.crowd_paths import CrowdPaths, CrowdPathsEnv, CrowdPathsVectorEnv
from mfg_envs.errors import InputError, import_extra
from mfg_envs.finite.masks import uniform_over_legal
from mfg_envs.game import Game
from mfg_envs.paths.bounds import exact_scores, mean_bound, sampled_gains, tree_fits
from mfg_envs.paths.forest import drawn_paths, full_trees
from mfg_envs.paths.observations import CROWD_OBSERVATIONS
from mfg_envs.paths.policies import CrowdPolicy, SeesCrowd, as_crowd_policy, crowd_observer
from mfg_envs.paths.starts import Starts
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon

UPPER_BOUND = "exploitability_upper_bound"
# With common noise a learner could tell a few paths apart by their crowds, and so learn their shocks.
_PATHS, _NOISY_PATHS = 48, 128
_SCORED_PATHS, _FEWEST_SCORED_PATHS = 256, 8
_FIRST_POLICY, _SCORES, _ROUNDS = range(3)


class ManyStartsProblem(Problem):
    """A crowd is a batch of paths from drawn starts, on which everyone plays the current network."""

    kind = "a game with many starts"
    format_version, result_kind = 2, "crowds"
    sees_crowd = True
    game: Game

    def __init__(self, game: Any, starts: Any, observation: str = "crowd") -> None:
        """`observation` is what a policy sees, until `require_supported` meets an agent that asks for another."""
        super().__init__(as_game_with_horizon(game))
        self._starts = Starts(game, starts)
        self.test_starts = self._starts.for_tests()
        self.has_exploitability = tree_fits(game, len(self.test_starts))
        self._observer = crowd_observer(game, observation)
        self._shares = node_shares(game.scenarios.probability)
        self._uniform_score: float | None = None
        self._by_start: tuple[CrowdNetwork, Array] | None = None
        self._paths: tuple[CrowdNetwork, CrowdPaths] | None = None
        self._own_flow: tuple[CrowdNetwork, Flow] | None = None

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(2, *key)))

    def _played(self, policy: CrowdNetwork) -> CrowdPolicy:
        return SeesCrowd(self.game, policy, self._observer)

    def _make_env(self, crowd: CrowdPaths, observation: str, num_envs: int | None, autoreset_mode: Any) -> Any:
        if num_envs is None:
            return CrowdPathsEnv(self.game, crowd, observation=self._observer.kind)
        return CrowdPathsVectorEnv(self.game, crowd, None, num_envs, self._observer.kind, None, autoreset_mode)

    def inject(self, env: Any, crowd: CrowdPaths) -> None:
        getattr(env, "_episodes", env)._paths = crowd

    def first_policy(self, given: Any = None) -> CrowdNetwork:
        size = (self._observer.space.shape or (0,))[0]
        uniform = CrowdNetwork.uniform(self._observer.kind, size, self.game.n_actions, self._rng(_FIRST_POLICY))
        if given is None:
            return uniform
        if not isinstance(given, CrowdNetwork) or given.observation != uniform.observation:
            raise InputError(f"With starts, initial_policy must be a run whose policy sees {uniform.observation!r}")
        if [each.shape for each in given.layers] != [each.shape for each in uniform.layers]:
            raise InputError("initial_policy is for a game with other observations or actions than this one")
        return given

    def check_policy(self, policy: Any, name: str) -> Any:
        if not isinstance(policy, CrowdNetwork | SeesCrowd):
            raise InputError(f"{name} must be a policy that sees the crowd; got {type(policy).__name__}")
        return policy

    def check_response(self, response: Any, agent: Agent, env: Any) -> SeesCrowd:
        if not callable(response):
            raise InputError(
                f"With starts, {type(agent).__name__}.best_response must return a function from observations "
                f"to actions or their probabilities, as tabulate gives it here; got {type(response).__name__}"
            )
        return SeesCrowd(self.game, response, self._observer)

    def check_flow(self, flow: Any, name: str) -> Any:
        raise InputError("With starts there is a flow for each drawn start, so none can be given")

    def as_crowd(self, flow: Any) -> Any:
        return flow if isinstance(flow, CrowdPaths) else self.check_flow(flow, "The crowd")

    def flow_distance(self, first: Flow, second: Flow) -> float:
        return flow_distance(first, second, self._shares)

    def estimate_flow(self, density: Density, env: Any, policy: SeesCrowd, seed: Callable[[], int]) -> ResponseOnPaths:
        paths = getattr(env, "_episodes", env)._paths
        table = policy.at(paths.forest.node, paths.observations(self._observer))
        return ResponseOnPaths(paths, table, paths.flow_of(table))

    def estimate_own_flow(self, flow_against: Callable[[Any, int], Any], seed: int, start: Any = None) -> Any:
        raise InputError("With starts there is a flow for each drawn start: use result.tabulate and population_flow")

    def first_flow(self, policy: CrowdNetwork, estimate: Callable[[Any], Any]) -> Flow:
        return self.own_flow(policy)

    def default_agent(self) -> Agent:
        raise InputError("With starts, name an agent that learns a function of observations, such as ppo")

    def default_density(self, agent: Agent | None) -> Density:
        return ExactDensity()

    def require_supported(self, part: Any) -> None:
        is_density = not hasattr(part, "best_response")
        if is_density:
            if type(part) is not ExactDensity:
                raise InputError("With starts the crowd moves exactly along each path, so the density must be exact")
            return
        if getattr(part, "_needs_tables", False):
            raise InputError(
                f"{type(part).__name__} learns a table, which cannot see the crowd. Use an agent such as ppo."
            )
        # An agent that asks for what finite games offer gets the crowd.
        wanted = getattr(part, "observation", "crowd")
        self._observer = crowd_observer(self.game, wanted if wanted in CROWD_OBSERVATIONS else "crowd")

    def make_average(self, policy: CrowdNetwork, flow: Flow) -> Any:
        import_extra("torch", "deep")  # Fitting the average needs it, and scoring a network does not.
        return CrowdAverage(policy, self._observer, self.own_flow, self.seed)

    def crowd_of(self, average: Any, density: Density) -> CrowdPaths:
        if self._paths is None or self._paths[0] is not average.policy:
            count = _NOISY_PATHS if self.game.scenarios.has_common_noise else _PATHS
            rng = self._rng(_ROUNDS, average.additions)
            self._paths = average.policy, CrowdPaths(self.game, self._played(average.policy), self._starts, count, rng)
        return self._paths[1]

    def default_step(self, round: float) -> float:
        return 2 / (round + 2)

    def measure(self, policy: CrowdNetwork) -> dict[str, float]:
        if not self.has_exploitability:
            return self._bounds(policy)
        earned, gains = exact_scores(self.game, self._played(policy), self.test_starts)
        self._by_start = policy, gains
        if self._uniform_score is None:
            uniform = as_crowd_policy(self.game, uniform_over_legal(self.game))
            self._uniform_score = float(exact_scores(self.game, uniform, self.test_starts)[1].mean())
        row = {"exploitability": gains.mean(), "exploitability_worst": gains.max(), "return": earned.mean()}
        return {**row, "relative_exploitability": gains.mean() / self._uniform_score if self._uniform_score else np.nan}

    def _bounds(self, policy: CrowdNetwork) -> dict[str, float]:
        """Every round meets the same paths."""
        paths, rng = max(_SCORED_PATHS // len(self.test_starts), _FEWEST_SCORED_PATHS), self._rng(_SCORES)
        gains = np.array(
            [sampled_gains(self.game, self._played(policy), start, paths, rng) for start in self.test_starts]
        )
        self._by_start = policy, np.maximum(gains[:, :, 1].mean(axis=1), 0)
        # The axes of `gains` are the starts, the paths, and (return, lower bound, upper bound).
        row: dict[str, float] = {}
        for name, column in ((LOWER_BOUND, 1), (UPPER_BOUND, 2)):
            bound = mean_bound(gains[:, :, column].mean(axis=0))
            row |= {name: float(bound), f"{name}_se": bound.standard_error}
        return {**row, f"{LOWER_BOUND}_worst": self._by_start[1].max(), "return": gains[:, :, 0].mean()}

    def grade(self, response: SeesCrowd, crowd: CrowdPaths) -> tuple[float, float] | None:
        if self.game.scenarios.has_common_noise:  # The best return on a drawn path would know its shocks.
            return None
        tables = (
            response.at(crowd.forest.node, crowd.observations(self._observer)),
            uniform_over_legal(self.game)[crowd.forest.node],
        )
        best = crowd.returns(None)
        gap, uniform_gap = (max(float((best - crowd.returns(table)).mean()), 0.0) for table in tables)
        return gap, uniform_gap

    def _flow_from(self, policy: CrowdNetwork, start: Array) -> Flow:
        """Exact where the tree fits, and else the mixture over drawn paths."""
        graph = self.game.scenarios
        forest = full_trees(graph, 1) if tree_fits(self.game) else drawn_paths(graph, _NOISY_PATHS, self._rng(_SCORES))
        return Unrolled(self.game, self._played(policy), start[None].repeat(forest.n_roots, axis=0), forest).mean_flow()

    def own_flow(self, policy: CrowdNetwork) -> Flow:
        """From the game's own start."""
        if self._own_flow is None or self._own_flow[0] is not policy:
            self._own_flow = policy, self._flow_from(policy, self.game.initial)
        return self._own_flow[1]

    def details(self, policy: CrowdNetwork) -> dict[str, Any]:
        if self._by_start is None or self._by_start[0] is not policy:
            self.measure(policy)
        assert self._by_start is not None
        flows = np.array([self._flow_from(policy, start) for start in self.test_starts[:4]])
        return {"test_starts": self.test_starts, "test_scores": self._by_start[1], "test_flows": flows}
