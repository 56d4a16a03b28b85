"""A finite game from many starts: a policy sees the crowd, and is scored on starts that training never meets."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
from gymnasium.spaces import Discrete, Space

from mfg_agents.estimators.densities import ExactDensity
from mfg_agents.estimators.exploitability import flow_distance, node_shares
from mfg_agents.policies.fitting import FROM_SCRATCH, fitted_to_table
from mfg_agents.policies.network import PolicyNetwork
from mfg_agents.problems.base import EnvOptions, GameEnv, Problem
from mfg_agents.protocols import Agent, Density
from mfg_agents.scoring import LOWER_BOUND, UPPER_BOUND, Scoring
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.envs.crowd_paths import CrowdEpisodes, CrowdPaths, CrowdPathsEnv, CrowdPathsVectorEnv
from mfg_envs.envs.observations import OBSERVATIONS
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.masks import uniform_over_legal
from mfg_envs.game import Game
from mfg_envs.paths.bounds import exact_scores, mean_bound, sampled_gains, tree_fits
from mfg_envs.paths.forest import drawn_paths, full_trees
from mfg_envs.paths.observations import CROWD_OBSERVATIONS
from mfg_envs.paths.policies import SeesCrowd, as_crowd_policy, crowd_observer
from mfg_envs.paths.starts import Starts
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon
from mfg_envs.policy import Actor, FunctionActor, ModelActor, as_solver_actor
from mfg_envs.score import Kind

# With common noise a learner could tell a few paths apart by their crowds, and so learn their shocks.
_PATHS, _NOISY_PATHS = 48, 128
_SCORED_PATHS, _FEWEST_SCORED_PATHS = 256, 8
_FIRST_POLICY, _SCORES, _ROUNDS, _COPY = range(4)
# The batches of paths that a copy is fitted on.
_COPY_BATCHES = 4


class ResponseOnPaths(NamedTuple):
    """A response as a table over the paths that it was trained against, and where its players go on them."""

    paths: CrowdPaths
    policy: Policy
    flow: Flow


def seen_with_starts(observation: str) -> str:
    """Whoever asks for what other finite games offer gets the crowd."""
    return observation if observation in CROWD_OBSERVATIONS else "crowd"


class ManyStartsProblem(Problem[Actor, Flow, CrowdPaths]):
    """A crowd is a batch of paths from drawn starts, on which everyone plays one policy."""

    noun, kind = "a game with many starts", "crowds"
    format_version = 2
    needs_learner = "With starts, name an agent that learns a function of observations, such as ppo"
    game: Game

    def __init__(self, game: Game, starts: object, observation: str = "crowd", seed: int = 0) -> None:
        observation = match_name("observation", observation, OBSERVATIONS)
        super().__init__(as_game_with_horizon(game), seed, seen_with_starts(observation))
        self.grid, self.populations, self.observer = game.grid, game.populations, crowd_observer(game, self.observation)
        self._starts = Starts(game, starts)
        self.test_starts = self._starts.for_tests()
        self.scoring = Scoring(over_starts=True)
        if not tree_fits(game, len(self.test_starts)):
            self.scoring = Scoring("lower bound", has_errors=True, has_upper_bound=True, over_starts=True)
        # The best return on a drawn path would know its shocks.
        self.grades_responses = not game.scenarios.has_common_noise
        self._shares = node_shares(game.scenarios.probability)
        self._uniform_score: float | None = None
        self._by_start: tuple[Actor, Array] | None = None
        self._own_flow: tuple[Actor, Flow] | None = None

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(2, *key)))

    def _played(self, policy: Actor) -> SeesCrowd:
        return SeesCrowd(self.game, policy)

    def _on_paths(self, policy: Actor, paths: CrowdPaths) -> Policy:
        played = self._played(policy)
        return played.at(paths.forest.node, paths.observations(played.observer))

    def default_density(self, players: int | None = None) -> Density:
        return ExactDensity()

    def require_supported(self, part: Agent | Density) -> None:
        if not hasattr(part, "best_response") and type(part) is not ExactDensity:
            raise InputError("With starts the crowd moves exactly along each path, so the density must be exact")
        if getattr(part, "_needs_tables", False):
            raise InputError(
                f"{type(part).__name__} learns a table, which cannot see the crowd. Use an agent such as ppo."
            )

    def first_policy(self, given: object = None) -> PolicyNetwork:
        size = (self.observer.space.shape or (0,))[0]
        uniform = PolicyNetwork.uniform(self.observer.kind, size, self.game.n_actions, self._rng(_FIRST_POLICY))
        if given is None:
            return uniform
        if not isinstance(given, PolicyNetwork) or given.observation != uniform.observation:
            raise InputError(f"With starts, initial_policy must be a run whose policy sees {uniform.observation!r}")
        if not given.is_like(uniform):
            raise InputError("initial_policy is for a game with other observations or actions than this one")
        return given

    def check_policy(self, policy: object, name: str, env: GameEnv | None = None) -> Actor:
        if hasattr(policy, "predict") and not callable(policy):
            return ModelActor(policy, self.observation if env is None else env._observes.kind, is_response=True)
        if not callable(policy):
            raise InputError(
                f"With starts, {name[0].lower()}{name[1:]} must be a function from observations to actions or their "
                f"probabilities, as tabulate gives it here; got {type(policy).__name__}"
            )
        if env is None or isinstance(policy, Actor):
            return as_solver_actor(policy, self.observation)
        return FunctionActor(policy, env._observes.kind)

    def check_flow(self, flow: object, name: str) -> NoReturn:
        raise InputError("With starts there is a flow for each drawn start, so none can be given")

    def as_crowd(self, flow: object) -> CrowdPaths:
        return flow if isinstance(flow, CrowdPaths) else self.check_flow(flow, "The crowd")

    def drawn_crowd(self, policy: Actor, key: int) -> CrowdPaths:
        """Everyone plays `policy`, from the starts and along the paths that `key` draws."""
        count = _NOISY_PATHS if self.game.scenarios.has_common_noise else _PATHS
        return CrowdPaths(self.game, self._played(policy), self._starts, count, self._rng(_ROUNDS, key))

    def crowd_of(self, policy: Actor, density: Density, seed: int) -> CrowdPaths:
        return self.drawn_crowd(policy, seed)

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        return self.observer.space, Discrete(self.game.n_actions)

    def env_in(self, crowd: CrowdPaths, options: EnvOptions) -> GameEnv:
        observation, num_envs, mode = options
        if num_envs is None:
            return CrowdPathsEnv(self.game, crowd, observation=seen_with_starts(observation))
        return CrowdPathsVectorEnv(self.game, crowd, None, num_envs, seen_with_starts(observation), None, mode)

    def flow_distance(self, first: Flow, second: Flow) -> float:
        return flow_distance(first, second, self._shares)

    def estimate_flow(self, density: Density, env: GameEnv, policy: Actor, seed: Callable[[], int]) -> ResponseOnPaths:
        assert isinstance(env, CrowdEpisodes) and env._paths is not None
        paths = env._paths
        table = self._on_paths(policy, paths)
        return ResponseOnPaths(paths, table, paths.flow_of(table))

    def estimate_own_flow(self, flow_against: Callable[[object, int], Flow], seed: int, start: object) -> NoReturn:
        raise InputError("With starts there is a flow for each drawn start: use result.tabulate and population_flow")

    def measure(self, policy: Actor, response: Actor | None = None) -> dict[str, float]:
        if not isinstance(policy, PolicyNetwork):
            as_crowd_policy(self.game, policy)  # It refuses a function that draws its actions.
        if self.scoring.is_bound:
            return self._bounds(policy)
        earned, gains = exact_scores(self.game, self._played(policy), self.test_starts)
        self._by_start = policy, gains
        if self._uniform_score is None:
            uniform = as_crowd_policy(self.game, uniform_over_legal(self.game))
            self._uniform_score = float(exact_scores(self.game, uniform, self.test_starts)[1].mean())
        row = {"exploitability": gains.mean(), "exploitability_worst": gains.max(), "return": earned.mean()}
        return {**row, "relative_exploitability": gains.mean() / self._uniform_score if self._uniform_score else np.nan}

    def _bounds(self, policy: Actor) -> dict[str, float]:
        """Every round meets the same paths."""
        paths, rng = max(_SCORED_PATHS // len(self.test_starts), _FEWEST_SCORED_PATHS), self._rng(_SCORES)
        gains = np.array(
            [sampled_gains(self.game, self._played(policy), start, paths, rng) for start in self.test_starts]
        )
        self._by_start = policy, np.maximum(gains[:, :, 1].mean(axis=1), 0)
        # The axes of `gains` are the starts, the paths, and (return, lower bound, upper bound).
        row: dict[str, float] = {}
        columns: tuple[tuple[str, Kind], ...] = ((LOWER_BOUND, "lower bound"), (UPPER_BOUND, "upper bound"))
        for index, (name, kind) in enumerate(columns, 1):
            bound = mean_bound(gains[:, :, index].mean(axis=0), kind)
            row |= {name: float(bound), f"{name}_se": bound.standard_error}
        return {**row, f"{LOWER_BOUND}_worst": self._by_start[1].max(), "return": gains[:, :, 0].mean()}

    def fitted_copy(self, policy: Actor) -> PolicyNetwork | None:
        if isinstance(policy, PolicyNetwork):
            return None
        batches = [self.drawn_crowd(policy, key) for key in range(_COPY_BATCHES)]
        parts = [(each.observations(self.observer), each.policy, each.flow) for each in batches]
        observations, table, density = map(np.concatenate, zip(*parts, strict=True))
        return fitted_to_table(self.first_policy(), observations, table, density, self._rng(_COPY), FROM_SCRATCH)

    def grade(self, response: Actor, crowd: CrowdPaths) -> tuple[float, float]:
        tables = self._on_paths(response, crowd), uniform_over_legal(self.game)[crowd.forest.node]
        best = crowd.returns(None)
        gap, uniform_gap = (max(float((best - crowd.returns(table)).mean()), 0.0) for table in tables)
        return gap, uniform_gap

    def _flow_from(self, policy: Actor, start: Array) -> Flow:
        """Exact where the tree fits, and else the mixture over drawn paths."""
        graph = self.game.scenarios
        forest = full_trees(graph, 1) if tree_fits(self.game) else drawn_paths(graph, _NOISY_PATHS, self._rng(_SCORES))
        return Unrolled(self.game, self._played(policy), start[None].repeat(forest.n_roots, axis=0), forest).mean_flow()

    def own_flow(self, policy: Actor) -> Flow:
        """From the game's own start."""
        if self._own_flow is None or self._own_flow[0] is not policy:
            self._own_flow = policy, self._flow_from(policy, self.game.initial)
        return self._own_flow[1]

    def details(self, policy: Actor) -> dict[str, Any]:
        if self._by_start is None or self._by_start[0] is not policy:
            self.measure(policy)
        assert self._by_start is not None
        flows = np.array([self._flow_from(policy, start) for start in self.test_starts[:4]])
        return {"test_starts": self.test_starts, "test_scores": self._by_start[1], "test_flows": flows}
