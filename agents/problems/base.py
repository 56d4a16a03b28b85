"""What a solver may ask of a game, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

from gymnasium import Space
from gymnasium.vector import AutoresetMode

from mfg_agents.problems.ledger import Ledger
from mfg_agents.protocols import Agent, Density
from mfg_agents.scoring import Scoring
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.continuous.particles import FrozenCrowd, Particles
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.crowd_paths import CrowdPaths
from mfg_envs.envs.env import MeanFieldEnv, MeanFieldVectorEnv
from mfg_envs.envs.making import env_in
from mfg_envs.envs.simulator import Simulator
from mfg_envs.errors import InputError
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.policy import Actor

#: A policy that is known to be valid, and that no other code can edit.
PolicyT = TypeVar("PolicyT", bound=Policy | Actor)
FlowT = TypeVar("FlowT", bound=Flow | Particles)
#: The other players as an environment meets them: a flow, with whatever the game works out from it.
CrowdT = TypeVar("CrowdT", bound=FrozenMDP | FrozenCrowd | CrowdPaths | Flow)
GameEnv: TypeAlias = MeanFieldEnv | MeanFieldVectorEnv

# The columns and tags of a run's logs and of a sweep's tables.
_TAKEN_NAMES = frozenset(
    {"iteration", "return", "value_change", "flow_change", "bellman_residual", "response_gap", "response_score"}
    | {"env_steps", "density_steps", "seconds", "flow", "game", "agent", "seed", "seeds", "run", "measure"}
    | {"return_se", "median", "low", "high", "flow_distance", "rounds", "uses", "exact_flows"}
)


def statistic_column(name: str, logged: Container[str] = ()) -> str:
    """The column of a game's statistic: its name, or `statistic_NAME` if another column may have that.

    Some names, such as `welfare`, are taken in some runs only. The `logged` columns show whether one was.
    """
    is_taken = name in _TAKEN_NAMES or name.startswith(("exploitability", "statistic_", "agent_", "agent/"))
    return f"statistic_{name}" if is_taken or f"statistic_{name}" in logged else name


class EnvOptions(NamedTuple):
    """What a learner asks of its environment. With `num_envs` it is a vector."""

    observation: str = "index"
    num_envs: int | None = None
    autoreset_mode: AutoresetMode | str = "NextStep"


class Evaluation(NamedTuple):
    """A policy against its own flow."""

    policy: Any
    #: By column of the log.
    scores: dict[str, float]
    #: The flow when everyone plays the policy: by the model, or else from samples that count nowhere.
    flow: Any
    #: Each of the game's statistics at that flow, with a row for each node.
    statistics: dict[str, Array]
    #: On a finite game, the optimal values against that flow.
    best_values: Array | None = None
    #: With many starts, the score from each test start.
    test_scores: Array | None = None


class Problem(ABC, Generic[PolicyT, FlowT, CrowdT]):
    """One run's view of a game: the check of a policy, its crowd, environments in it, its scores, and what is stored.

    No score reaches a learner.
    """

    #: How messages name this kind of game.
    noun: ClassVar[str]
    #: What its results hold, as `Result.kind` says.
    kind: ClassVar[str] = "tables"
    #: Why `ExactAgent` cannot be the default, or None if it can.
    needs_learner: ClassVar[str | None] = None
    #: Whether the game's rules can be read. Without them a result has no `own_flow`.
    has_model: ClassVar[bool] = True
    scoring = Scoring()
    grades_responses = False
    #: How results lay out the states, and name the populations.
    grid: Grid
    populations: tuple[str, ...]

    def __init__(self, game: Game | SampledGame | Simulator, seed: int, observation: str) -> None:
        #: `observation` is what a policy sees if it is a function.
        self.game, self.observation, self.ledger = game, observation, Ledger(seed)
        #: The flow that `crowd_of` gave last. Such a function sees it, and the next estimate starts from it.
        self.last_flow: FlowT | None = None

    @abstractmethod
    def default_density(self, players: int | None = None) -> Density:
        """The estimator of flows, where none is given."""

    def require_supported(self, part: Agent | Density) -> None:
        """Refuse an agent or a density that cannot work here."""

    @abstractmethod
    def first_policy(self, given: object = None) -> PolicyT:
        """The policy of round 0: the given one, checked, or else one that acts at random."""

    @abstractmethod
    def check_policy(self, policy: object, name: str, env: GameEnv | None = None) -> PolicyT:
        """`policy` as a valid one, or an error that calls it `name`. With `env`, it is a response trained there."""

    @abstractmethod
    def check_flow(self, flow: object, name: str) -> FlowT:
        """A checked copy."""

    @abstractmethod
    def as_crowd(self, flow: object) -> CrowdT:
        """`flow`, checked, as a crowd. A crowd stays as it is."""

    @abstractmethod
    def crowd_of(self, policy: PolicyT, density: Density, seed: int) -> CrowdT:
        """The crowd when everyone plays a policy, for a learner to meet. Its samples count as `density_steps`."""

    @abstractmethod
    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """Of one player's observations and actions."""

    def env_in(self, crowd: CrowdT, options: EnvOptions) -> GameEnv:
        env: GameEnv = env_in(self.game, crowd, *options)
        return env

    @abstractmethod
    def estimate_flow(self, density: Density, env: GameEnv, policy: PolicyT, seed: Callable[[], int]) -> object:
        """Where players go under a policy in `env`, whose crowd stays frozen."""

    def estimate_own_flow(
        self, density: Density, env: "CountedEnv", policy: PolicyT, seed: int, start: object
    ) -> FlowT:
        """The flow when everyone plays one policy. Its samples count as those of `env`. `start` is a guess, or None."""
        raise InputError(
            "own_flow is for tables. On a continuous game, take a policy's own flow from mfg_envs.sample_flow. With "
            "starts there is a flow for each drawn start: use result.tabulate and population_flow."
        )

    @abstractmethod
    def evaluate(self, policy: PolicyT, response: Actor | None = None, before: Evaluation | None = None) -> Evaluation:
        """Score a policy against its own flow.

        Where the best response is unknown, `response` is tried as a deviation. Changes are measured from `before`.
        """

    def for_result(self, policy: PolicyT) -> object:
        """A valid policy as a result holds it."""
        return policy

    def grade(self, response: PolicyT, crowd: CrowdT) -> tuple[float, float]:
        """With `grades_responses`: how far a response, and the uniform policy, fall short of the best return."""
        raise NotImplementedError

    @abstractmethod
    def own_flow(self, policy: PolicyT) -> FlowT:
        """The flow of a policy, for scores and results: by the model, or else from samples that count nowhere."""

    @abstractmethod
    def flow_distance(self, first: FlowT, second: FlowT) -> float: ...

    def caveats(self, evaluation: Evaluation) -> list[str]:
        """What a user must know before trusting a policy's scores."""
        return []

    def details(self, evaluation: Evaluation) -> dict[str, Any]:
        """The further fields of a policy's result."""
        return {}

    def fingerprint(self) -> Array | None:
        """Numbers that change when the rules do, for a game whose stored scores cannot be worked out again."""
        return None


#: Solvers pass policies, flows and crowds between a problem's methods, and never look inside them.
AnyProblem: TypeAlias = Problem[Any, Any, Any]


class CountedEnv:
    """One environment that serves crowd after crowd. Its steps go to a column of the run's log, if it has one."""

    def __init__(self, problem: AnyProblem, column: str | None, options: EnvOptions | None = None) -> None:
        self._problem, self._column, self.options = problem, column, options or EnvOptions()
        self.env: GameEnv | None = None
        if column is not None:
            problem.ledger.counter(column)

    def at(self, crowd: object) -> GameEnv:
        if self.env is None:
            self.env = self._problem.env_in(crowd, self.options)
        else:
            self.env.set_crowd(crowd)
        if self._column is not None:
            self.env.counter = self._problem.ledger.counter(self._column)
        return self.env

    def count(self, steps: int) -> None:
        """Add steps that were sampled without the environment."""
        if self._column is not None:
            self._problem.ledger.counter(self._column).add(steps)

    def close(self) -> None:
        if self.env is not None:
            self.env.close()
