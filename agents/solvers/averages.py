"""The averages of fictitious play: of tables, of particles, and of responses that see the crowd.

Each weights a response by where its players are, and knows the crowd that the next response faces.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, cast

import numpy as np

from mfg_agents.estimators.densities import ExactDensity
from mfg_agents.policies.fitting import FROM_SCRATCH, ON_TABLES, fitted_to_table
from mfg_agents.policies.network import PolicyNetwork, form_of
from mfg_agents.policies.stored import StoredNetwork, policy_from_tree, tree_of
from mfg_agents.problems.base import AnyProblem
from mfg_agents.problems.continuous import ContinuousProblem
from mfg_agents.problems.ledger import DENSITY
from mfg_agents.problems.many_starts import ManyStartsProblem, ResponseOnPaths
from mfg_agents.problems.tables import SimulatorProblem, TabularProblem
from mfg_agents.protocols import Density, State
from mfg_agents.solvers.flow_estimator import FlowEstimator
from mfg_envs._support.kernels import kernel, share_out, unrolled, unsigned
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.continuous.particles import FrozenCrowd, Particles
from mfg_envs.envs.crowd_paths import CrowdPaths
from mfg_envs.errors import InputError, import_extra
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import is_stationary, legal_actions, state_flow
from mfg_envs.policy import Actor

_UNIFORM_SHARE, _MOST_ROUNDS_SAVED = 1e-9, 1e9


class Average(ABC):
    """The average of the responses so far, and of their flows. Each `add` replaces `policy` and `flow`."""

    policy: Policy | Actor
    #: None where there is a flow for each drawn start.
    flow: Flow | Particles | None = None
    #: Whether `policy` is the last response as the agent gave it, which may be code that no run can store.
    keeps_responses = False

    @abstractmethod
    def crowd(self, density: Density) -> object:
        """The crowd that the next response faces. `density` gave the flows that were averaged."""

    @abstractmethod
    def default_step(self, round: int, first_weight: float) -> float:
        """The weight of the response of this round, if the first policy counts for `first_weight` rounds."""

    @abstractmethod
    def add(self, response: Any, flow: Any, step: float) -> None:
        """Give the weight `step` to `response`, whose flow is `flow`."""

    def rounds_saved(self, first: Policy) -> float | None:
        """The rounds that a cold start would take to get as close as the first policy. None if unknown."""
        return None

    @abstractmethod
    def state_dict(self) -> State: ...

    @abstractmethod
    def load_state_dict(self, state: State) -> None: ...


@kernel
def _blend(
    actions: tuple[int, ...], mass: Array, response: Policy, flow: Flow, step: float, policy: Policy, average: Flow,
    first: int, last: int,
) -> None:  # fmt: skip
    """Move `mass` by `step` towards flow · response, and read the average policy and flow off it."""
    n_actions = len(actions) or mass.shape[2]
    for node in range(unsigned(first), unsigned(last)):
        for x in range(mass.shape[1]):
            arriving, total = step * flow[node, x], 0.0
            for a in range(n_actions):
                blended = (1 - step) * mass[node, x, a] + arriving * response[node, x, a]
                mass[node, x, a] = blended
                total += blended
            if total > 1e-300:  # Below that, 1 / total may overflow.
                average[node, x], scale = total, 1 / total
                for a in range(n_actions):
                    policy[node, x, a] = mass[node, x, a] * scale
            else:
                average[node, x] = 0.0
                for a in range(n_actions):
                    policy[node, x, a] = response[node, x, a] if step == 1 else 1 / n_actions


class TableAverage(Average):
    """Its mass is the mean of flow · policy. Where that is 0 it is uniform, or after a full step the response."""

    policy: Policy
    flow: Flow

    def __init__(self, problem: TabularProblem | SimulatorProblem, policy: Policy, flow: Flow) -> None:
        self._problem, self._is_joint, legal = problem, flow.ndim == 3, legal_actions(problem.game)
        self._uniform = None if legal is None else legal / legal.sum(axis=2, keepdims=True)
        self._mass, self._actions = np.zeros(policy.shape), unrolled(policy.shape[2], policy.size)
        # Updated in place: on a large game, fresh memory costs as much as the arithmetic.
        self._table = np.empty(policy.shape)
        self.add(policy, flow, 1.0)

    def crowd(self, density: Density) -> FrozenMDP | Flow:
        return self.flow

    def default_step(self, round: int, first_weight: float) -> float:
        # Some of the first policy stays, since greedy policies alone can trap a stationary crowd.
        return 1 / (round + max(first_weight, _UNIFORM_SHARE if is_stationary(self._problem.game) else 0))

    def add(self, response: Policy, flow: Flow, step: float) -> None:
        response, flow = read_only(response), read_only(state_flow(flow))
        mass, table, average = self._mass, self._table, np.empty(flow.shape)
        share_out(partial(_blend, self._actions, mass, response, flow, step, table, average), len(mass), mass.size)
        if self._uniform is not None and step != 1:
            np.copyto(table, self._uniform, where=average[:, :, None] == 0)
        self._state_flow = average
        self.policy, self.flow = self._problem.valid.add(table), mass.copy() if self._is_joint else average

    def state_dict(self) -> State:
        # Where there is no mass, the policy is whatever it last was.
        return {"mass": self._mass.copy(), "idle_policy": self._table[self._state_flow == 0]}

    def load_state_dict(self, state: State) -> None:
        mass, shape = state["mass"], self._mass.shape
        if mass.shape != shape:
            raise InputError(f"The run's game has (nodes, states, actions) = {mass.shape}, but this one has {shape}")
        self._mass = np.array(mass, dtype=np.float64, order="C")
        self.add(np.zeros(shape), np.zeros(shape[:2]), 0.0)  # A step of 0 reads the policy and flow off the mass.
        self._table[self._state_flow == 0] = state["idle_policy"]


class ModelAverage(TableAverage):
    """The average of tables in a game with a model, whose crowd is that game frozen at the average flow."""

    _problem: TabularProblem

    def __init__(self, problem: TabularProblem, policy: Policy, is_given: bool, density: Density) -> None:
        # A warm start may count for many rounds, and the error of one sample would last as long.
        if is_given or type(density) is ExactDensity:
            flow = problem.own_flow(policy)
        else:
            flow = problem.crowd_of(policy, density, problem.ledger.draw_seed(DENSITY)).flow
        super().__init__(problem, policy, flow)
        # An average of greedy policies alone can have a closed class, whose long run is not the averaged flow.
        if is_given and is_stationary(problem.game):
            uniform = problem.first_policy()
            self.add(uniform, problem.own_flow(uniform), _UNIFORM_SHARE)

    def crowd(self, density: Density) -> FrozenMDP:
        problem, game = self._problem, self._problem.game
        # With exact densities and transitions free of the crowd, the average flow is the average policy's own.
        # The game that is frozen to measure a round then serves the next.
        if type(density) is ExactDensity and not game.crowd_in_transitions:
            return problem.at_own_flow(problem.check_policy(self.policy, "The solver's policy"))
        return FrozenMDP(game, self.flow)

    def rounds_saved(self, first: Policy) -> float:
        """Exploitability falls about as 1/j from the uniform policy's."""
        problem = self._problem
        cold, warm = (problem.at_own_flow(each).exploitability(each) for each in (problem.first_policy(), first))
        return min(max(cold / warm, 1.0), _MOST_ROUNDS_SAVED) if warm else _MOST_ROUNDS_SAVED


def _rng_of(seed: int, additions: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, 0, additions)))


class NetworkAverage(Average):
    """An average that is a fitted network. With `keeps_responses`, as in self-play, it is the last response itself."""

    policy: Actor

    def __init__(self, problem: ContinuousProblem | ManyStartsProblem, policy: Actor, keeps_responses: bool) -> None:
        self.policy, self.keeps_responses, self._additions = policy, keeps_responses, 0
        #: The network from which the next fit goes on.
        self._fitted = cast(PolicyNetwork, policy if isinstance(policy, PolicyNetwork) else problem.first_policy())

    def _network_state(self) -> State:
        response = None if self.policy is self._fitted else tree_of(self.policy)
        return {"response": response, "additions": self._additions}

    def _load_networks(self, fitted: PolicyNetwork, state: State) -> None:
        if form_of(fitted) != form_of(self._fitted):
            raise InputError("The run's game has other observations or actions than this one")
        self.policy = policy_from_tree(state["response"]) if state["response"] else fitted
        self._fitted, self._additions = fitted, int(state["additions"])


class ParticleAverage(NetworkAverage):
    """A fixed number of particles, and a network fitted to them.

    A response with the weight α replaces a share α of the particles at each node. Their pairs of state and action are
    then a sample of the average policy, so no response needs to be kept.
    """

    flow: Particles

    def __init__(self, problem: ContinuousProblem, policy: Actor, keeps_responses: bool) -> None:
        super().__init__(problem, policy, keeps_responses)
        self._problem, self.flow = problem, problem.first_flow(policy)

    def crowd(self, density: Density) -> FrozenCrowd:
        return FrozenCrowd(self._problem.game, self.flow)

    def default_step(self, round: int, first_weight: float) -> float:
        """The first response replaces the random policy at once."""
        return 2 / (round + max(first_weight, 1))

    def add(self, response: Actor, flow: Particles, step: float) -> None:
        if response.has_memory and not self.keeps_responses:
            raise InputError(
                "Fictitious play's average policy has no memory, and this agent's response has one. To train a "
                "recurrent policy, use self-play: SelfPlay(game, agent), or --solver self-play."
            )
        rng = _rng_of(self._problem.ledger.seed, self._additions)
        kept, offered = self.flow.states.shape[1], flow.states.shape[1]
        count = int(step * kept + rng.random())  # Rounded at random, so that its mean is exact.
        places, newcomers = rng.choice(kept, count, replace=False), rng.choice(offered, count, replace=count > offered)
        mixed = Particles(*(each.copy() for each in self.flow))
        for old, new in zip(mixed, flow, strict=True):
            old[:, places] = new[:, newcomers]
        if not self.keeps_responses:
            response = self._fitted = self._problem.fitted(self._fitted, mixed, rng)
        self.policy = response
        self.flow, self._additions = Particles(*map(read_only, mixed)), self._additions + 1

    def state_dict(self) -> State:
        return {"network": self._fitted.to_tree(), "particles": tuple(self.flow), **self._network_state()}

    def load_state_dict(self, state: State) -> None:
        self._load_networks(PolicyNetwork.from_tree(state["network"]), state)
        self.flow = Particles(*map(read_only, state["particles"]))


class PathAverage(NetworkAverage):
    """One network that sees the crowd, fitted again each round on that round's starts and paths.

    On each path, the response's mass is mixed in with its weight. The network is fitted to that mixture's policy, given
    that mixture's crowd.
    """

    def __init__(self, problem: ManyStartsProblem, policy: Actor, keeps_responses: bool) -> None:
        super().__init__(problem, policy, keeps_responses)
        self._problem = problem
        self._paths: tuple[Actor, CrowdPaths] | None = None

    def crowd(self, density: Density) -> CrowdPaths:
        if self._paths is None or self._paths[0] is not self.policy:
            self._paths = self.policy, self._problem.drawn_crowd(self.policy, self._additions)
        return self._paths[1]

    def default_step(self, round: int, first_weight: float) -> float:
        return 2 / (round + first_weight + 1)

    def add(self, response: Actor, flow: ResponseOnPaths, step: float) -> None:
        if not self.keeps_responses:
            paths = flow.paths
            density = (1 - step) * paths.flow + step * flow.flow
            share = np.divide(step * flow.flow, density, out=np.full(density.shape, step), where=density > 0)
            target = (1 - share[:, :, None]) * paths.policy + share[:, :, None] * flow.policy
            view = self._problem.observer.view(paths.forest.node, density)
            rng = _rng_of(self._problem.ledger.seed, self._additions)
            schedule = ON_TABLES if self.policy is self._fitted else FROM_SCRATCH
            response = self._fitted = fitted_to_table(self._fitted, view, target, density, rng, schedule)
        self.policy, self._additions = response, self._additions + 1

    def state_dict(self) -> State:
        """Of a policy that no run can store, it holds how the next crowd plays."""
        played = None if isinstance(self.policy, StoredNetwork) else self.crowd(ExactDensity()).policy
        return {"network": self._fitted.layers, "played": played, **self._network_state()}

    def load_state_dict(self, state: State) -> None:
        self._load_networks(PolicyNetwork(state["network"], self._fitted.observation), state)
        if state["played"] is not None:
            self._paths = self.policy, self._problem.drawn_crowd(state["played"], self._additions)


def first_average(
    problem: AnyProblem, policy: Any, is_given: bool, estimator: FlowEstimator, keeps_responses: bool
) -> Average:
    """The average that holds only the policy of round 0, with its own flow."""
    if isinstance(problem, TabularProblem):
        return ModelAverage(problem, policy, is_given, estimator.density)
    if isinstance(problem, SimulatorProblem):
        return TableAverage(problem, policy, estimator.own_flow(policy))
    if not keeps_responses:
        import_extra("torch", "deep")  # Fitting an average needs it, and scoring a network does not.
    if isinstance(problem, ContinuousProblem):
        return ParticleAverage(problem, policy, keeps_responses)
    assert isinstance(problem, ManyStartsProblem)
    return PathAverage(problem, policy, keeps_responses)
