"""A finite game from many starts: a policy sees the crowd, and is scored on starts that training never meets."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from gymnasium.spaces import Discrete, Space

from mfg_agents.estimators.densities import ExactDensity
from mfg_agents.estimators.distances import flow_distance, node_shares
from mfg_agents.policies.network import PolicyNetwork, form_of
from mfg_agents.policies.stored import OwnPolicy, StoredNetwork
from mfg_agents.policies.trained import TrainedNetwork
from mfg_agents.problems.base import EnvOptions, Evaluation, GameEnv, Problem
from mfg_agents.problems.tables import finite_details
from mfg_agents.protocols import Agent, Density
from mfg_agents.scoring import LOWER_BOUND, UPPER_BOUND, Scoring
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.encodings import node_features
from mfg_envs.envs.crowd_paths import CrowdPaths
from mfg_envs.envs.observations import OBSERVATIONS
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.tables import edge_transition, flow_under, statistics_of, uniform_over_legal
from mfg_envs.game import Game
from mfg_envs.paths.bounds import (
    FEWEST_CROWDS,
    MOST_CROWDS,
    exact_scores,
    fitted_values,
    mean_bound,
    sampled_gains,
    tree_fits,
)
from mfg_envs.paths.forest import drawn_paths, full_trees
from mfg_envs.paths.moments import MomentPolicy
from mfg_envs.paths.observations import CROWD_OBSERVATIONS, numbers_in
from mfg_envs.paths.policies import CrowdPolicy, SeesCrowd, as_crowd_policy, crowd_observer
from mfg_envs.paths.samples import affordable_crowds, arrivals_in, crowds_along, crowds_at_nodes
from mfg_envs.paths.starts import Starts
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon
from mfg_envs.policy import Actor, FunctionActor, ModelActor, as_solver_actor
from mfg_envs.score import Score

# With common noise a learner could tell a few paths apart by their crowds, and so learn their shocks.
_PATHS, _NOISY_PATHS = 48, 128
# The outcomes that the transitions of a batch of paths may hold, at about 100 bytes each.
_MOST_MOVES = 30_000_000
_SCORED_PATHS, _FEWEST_SCORED_PATHS, _FEWEST_PATHS_A_START, _SHOWN_PATHS = 512, 32, 8, 4
_FIRST_POLICY, _SCORES, _ROUNDS = range(3)


class ResponseOnPaths(NamedTuple):
    """A response as a table over the paths that it was trained against, and where its players go on them."""

    paths: CrowdPaths
    policy: Policy
    flow: Flow


def _next_rows(rows: Iterator[Array], nodes: Array, crowds: Flow) -> Policy:
    return np.array([next(rows) for _ in nodes])


def seen_with_starts(observation: str) -> str:
    """Whoever asks for what other finite games offer gets the crowd."""
    if observation == "signal":
        raise InputError('"signal" is for a game from with_signals, which takes no starts. Use "crowd".')
    return observation if observation in CROWD_OBSERVATIONS else "crowd"


class ManyStartsProblem(Problem[Actor, Flow, CrowdPaths]):
    """A crowd is a batch of paths from drawn starts, on which everyone plays one policy.

    With None for `starts`, the only one is the game's own.
    """

    noun, kind = "a game with many starts", "crowds"
    needs_learner = "With starts, name an agent that learns a function of observations, such as ppo"
    game: Game

    def __init__(self, game: Game, starts: object, observation: str = "crowd", seed: int = 0) -> None:
        observation = match_name("observation", observation, OBSERVATIONS)
        super().__init__(as_game_with_horizon(game), seed, seen_with_starts(observation))
        self.grid, self.populations, self.observer = game.grid, game.populations, crowd_observer(game, self.observation)
        self._starts = Starts(game, [game.initial] if starts is None else starts)
        self.test_starts = self._starts.for_tests()
        self.scoring = Scoring(over_starts=starts is not None)
        if not tree_fits(game, len(self.test_starts)):
            self.scoring = self.scoring._replace(kind="lower bound", has_errors=True, has_upper_bound=True)
        # The best return on a drawn path would know its shocks.
        self.grades_responses = not game.scenarios.has_common_noise
        self._shares = node_shares(game.scenarios.probability)
        self._uniform_score: float | None = None

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.ledger.seed, spawn_key=(2, *key)))

    def _played(self, policy: Actor) -> CrowdPolicy:
        return as_crowd_policy(self.game, policy) if isinstance(policy, MomentPolicy) else SeesCrowd(self.game, policy)

    def _on_paths(self, policy: Actor, paths: CrowdPaths) -> Policy:
        played = SeesCrowd(self.game, policy)
        return played.at(paths.forest.node, paths.view(played.observer))

    def draw_starts(self, count: int, rng: np.random.Generator) -> Array:
        if len(self.test_starts) == 1:
            return np.tile(self.test_starts, (count, 1))
        return self._starts.draw(count, rng)

    def default_density(self, players: int | None = None) -> Density:
        return ExactDensity()

    def require_supported(self, part: Agent | Density) -> None:
        if not hasattr(part, "best_response") and type(part) is not ExactDensity:
            raise InputError(
                "With starts the crowd moves exactly along each path, so the density must be exact. Leave density out."
            )
        if getattr(part, "needs_tables", False):
            raise InputError(
                f"{type(part).__name__} learns a table, which cannot see the crowd. Use an agent such as ppo."
            )

    def first_policy(self, given: object = None) -> Actor:
        size = numbers_in(self.observer.space)
        uniform = PolicyNetwork.uniform(self.observer.kind, size, self.game.n_actions, self._rng(_FIRST_POLICY))
        if given is None:
            return uniform
        if not isinstance(given, PolicyNetwork | TrainedNetwork) or given.observation != uniform.observation:
            raise InputError(f"With starts, initial_policy must be a run whose policy sees {uniform.observation!r}")
        if form_of(given) != form_of(uniform):
            raise InputError("initial_policy is for a game with other observations or actions than this one")
        return given

    def check_policy(self, policy: object, name: str, env: GameEnv | None = None) -> Actor:
        if hasattr(policy, "predict") and not callable(policy):
            return ModelActor(policy, self.observation if env is None else env.episodes.observer.kind, is_response=True)
        if not callable(policy):
            raise InputError(
                f"With starts, {name[0].lower()}{name[1:]} must be a function from observations to actions or their "
                f"probabilities, as tabulate gives it here; got {type(policy).__name__}"
            )
        if env is None or isinstance(policy, Actor):
            return as_solver_actor(policy, self.observation)
        return FunctionActor(policy, env.episodes.observer.kind)

    def check_flow(self, flow: object, name: str) -> NoReturn:
        raise InputError("With starts there is a flow for each drawn start, so none can be given. Leave the flow out.")

    def as_crowd(self, flow: object) -> CrowdPaths:
        return flow if isinstance(flow, CrowdPaths) else self.check_flow(flow, "The crowd")

    def drawn_crowd(self, policy: Actor | Policy, key: int) -> CrowdPaths:
        """Everyone plays `policy`, from the starts and along the paths that `key` draws.

        An array is the `policy` of an earlier crowd with this key, whose rows are played again in their order.
        """
        played = self._played(policy) if isinstance(policy, Actor) else partial(_next_rows, iter(policy))
        return CrowdPaths(self.game, played, self._starts, self._n_paths, self._rng(_ROUNDS, key))

    @cached_property
    def _n_paths(self) -> int:
        """Fewer if each step of each path has a large transition of its own."""
        game, count = self.game, _NOISY_PATHS if self.game.scenarios.has_common_noise else _PATHS
        if not (game.crowd_in_transitions and game.horizon):
            return count
        crowd = flow_under(game, game.initial, uniform_over_legal(game)[0])
        moves = game.horizon * edge_transition(game, 0, game.scenarios.shock[0], read_only(crowd)).successors.size
        return min(count, max(_MOST_MOVES // moves, _FEWEST_PATHS_A_START))

    def crowd_of(self, policy: Actor, density: Density, seed: int) -> CrowdPaths:
        return self.drawn_crowd(policy, seed)

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        return self.observer.space, Discrete(self.game.n_actions)

    def env_in(self, crowd: CrowdPaths, options: EnvOptions) -> GameEnv:
        return super().env_in(crowd, options._replace(observation=seen_with_starts(options.observation)))

    def flow_distance(self, first: Flow, second: Flow) -> float:
        return flow_distance(first, second, self._shares)

    def estimate_flow(self, density: Density, env: GameEnv, policy: Actor, seed: Callable[[], int]) -> ResponseOnPaths:
        paths = env.crowd
        table = self._on_paths(policy, paths)
        return ResponseOnPaths(paths, table, paths.flow_of(table))

    def evaluate(self, policy: Actor, response: Actor | None = None, before: Evaluation | None = None) -> Evaluation:
        if not isinstance(policy, StoredNetwork):
            as_crowd_policy(self.game, policy)  # It refuses a function that draws its actions.
        elif before is not None and before.policy is policy:
            return before
        by_start, row = self._bounds(policy) if self.scoring.is_bound else self._exact_scores(policy)
        if self.scoring.worst_column:
            row[self.scoring.worst_column] = by_start.max()
        flow = self.own_flow(policy)
        return Evaluation(policy, row, flow, statistics_of(self.game, flow), test_scores=by_start)

    def _exact_scores(self, policy: Actor) -> tuple[Array, dict[str, float]]:
        earned, gains = exact_scores(self.game, self._played(policy), self.test_starts)
        if self._uniform_score is None:
            uniform = as_crowd_policy(self.game, uniform_over_legal(self.game))
            self._uniform_score = float(exact_scores(self.game, uniform, self.test_starts)[1].mean())
        share = gains.mean() / self._uniform_score if self._uniform_score else np.nan
        row = {"exploitability": gains.mean(), "return": earned.mean(), "relative_exploitability": share}
        if (tolls := self.game.charged_tolls) is not None:
            welfare = exact_scores(self.game.with_tolls(-tolls), self._played(policy), self.test_starts)[0].mean()
            row |= {"welfare": welfare, "tolls_paid": welfare - earned.mean()}
        return gains, row

    def _bounds(self, policy: Actor) -> tuple[Array, dict[str, float]]:
        """Every round meets the same paths, which no learner does. The test starts share the work."""
        game, played, rng, count = self.game, self._played(policy), self._rng(_SCORES), len(self.test_starts)
        crowds = max(affordable_crowds(game, FEWEST_CROWDS, MOST_CROWDS) // count, FEWEST_CROWDS)
        paths = max(affordable_crowds(game, _FEWEST_SCORED_PATHS, _SCORED_PATHS, 2) // count, _FEWEST_PATHS_A_START)
        # The axes are the starts, the paths, and (return, lower bound, upper bound).
        gains = np.array([
            sampled_gains(game, played, start, fitted_values(game, played, start, crowds, rng), paths, rng)
            for start in self.test_starts
        ])  # fmt: skip
        earned, lower, upper = gains.mean(axis=0).T
        scores = {LOWER_BOUND: mean_bound(lower, "lower bound"), UPPER_BOUND: mean_bound(upper, "upper bound")}
        row: dict[str, float] = {}
        for name, score in (scores | {"return": Score.of(earned)}).items():
            row |= {name: float(score), f"{name}_se": score.standard_error}
        return np.maximum(gains[:, :, 1].mean(axis=1), 0), row

    def for_result(self, policy: Actor) -> Actor:
        if isinstance(policy, StoredNetwork):
            return policy
        return OwnPolicy(policy.observation, self.game.n_actions, None, policy)

    def grade(self, response: Actor, crowd: CrowdPaths) -> tuple[float, float]:
        tables = self._on_paths(response, crowd), uniform_over_legal(self.game)[crowd.forest.node]
        best = crowd.returns(None)
        gap, uniform_gap = (max(float((best - crowd.returns(table)).mean()), 0.0) for table in tables)
        return gap, uniform_gap

    def _flow_from(self, policy: Actor, start: Array) -> Flow:
        """The mixture of the crowds at each node: exact where the tree fits, and else of a sample."""
        game, played = self.game, self._played(policy)
        if tree_fits(game):
            return Unrolled(game, played, start[None], full_trees(game.scenarios, 1)).mean_flow()
        count = affordable_crowds(game, FEWEST_CROWDS, _NOISY_PATHS)
        layers = crowds_at_nodes(game, played, np.tile(start, (count, 1)), self._rng(_SCORES))
        flows = (flow_under(game, each.crowds, played(*each)) for each in layers)
        return np.concatenate([each.reshape(-1, count, *each.shape[1:]).mean(axis=1) for each in flows])

    def own_flow(self, policy: Actor) -> Flow:
        """From the game's own start."""
        return self._flow_from(policy, self.game.initial)

    def _path_statistics(self, policy: Actor) -> dict[str, Array]:
        """The mixture at a merged node is no crowd that any path has, so pictures show some true paths."""
        game, played = self.game, self._played(policy)
        arrivals = arrivals_in(drawn_paths(game.scenarios, _SHOWN_PATHS, self._rng(_SCORES)))
        layers = crowds_along(game, played, np.tile(game.initial, (_SHOWN_PATHS, 1)), arrivals)
        nodes, crowds = map(np.concatenate, zip(*layers, strict=True))
        found = statistics_of(game, flow_under(game, crowds, played(nodes, crowds)), nodes)
        return {name: each.reshape(-1, _SHOWN_PATHS, *each.shape[1:]).swapaxes(0, 1) for name, each in found.items()}

    def details(self, evaluation: Evaluation) -> dict[str, Any]:
        policy, shows_paths = evaluation.policy, self.game.scenarios.merges and evaluation.statistics
        flows = [
            evaluation.flow if np.array_equal(start, self.game.initial) else self._flow_from(policy, start)
            for start in self.test_starts[:4]
        ]
        return finite_details(self.game, evaluation.statistics) | {
            "test_starts": self.test_starts,
            "test_scores": evaluation.test_scores,
            "test_flows": np.array(flows),
            "path_statistics": self._path_statistics(policy) if shows_paths else {},
            "node_features": node_features(self.game.scenarios),
        }
