"""A crowd of particles: its flow, the game frozen at it, and players who move through the scenario graph."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, max_cells
from mfg_envs.arrays import Array, as_floats, read_only
from mfg_envs.continuous.copies import Copies
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.rules import Actions, Rules
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError, call_rule
from mfg_envs.policy import TableActor, as_actor

#: A policy as the tools use it: a function of (node, states, rng) that gives actions.
Strategy: TypeAlias = Callable[[int, Array, np.random.Generator], ArrayLike]
#: What `numpy.random.SeedSequence` takes.
Seed: TypeAlias = int | tuple[int, ...]


class Particles(NamedTuple):
    """The flow of a continuous game: a sample of the crowd's states and actions at each node.

    Attributes:
        states: The players' states, in shape (nodes, particles, state dimension). In a game from `from_gymnasium` they
            are NaN for a player who has left, whose actions mean nothing, and any `position` follows the observation.
        actions: Their actions, in shape (nodes, particles, action dimension), or (nodes, particles) for `Discrete`
            actions.
    """

    states: Array
    actions: Array


def particle_count(game: SampledGame, particles: int | None = None) -> int:
    """`particles` or the game's default, checked against the limit."""
    n_nodes = game.scenarios.n_nodes
    count = game.default_particles if particles is None else as_integer("particles", particles, 2)
    numbers = game.state_space.shape[0] + (game.action_space.shape or (1,))[0]
    if count * n_nodes * numbers > max_cells():
        raise InputError(
            f"There are too many particles: {count:,} at each of {n_nodes:,} nodes, and the limit for this game is "
            f"{max_cells() // (n_nodes * numbers):,}. Use fewer, or raise the environment variable MFG_MAX_CELLS."
        )
    return count


def as_particles(game: SampledGame, flow: object, name: str = "flow") -> Particles:
    """A checked, read-only copy."""
    if not (isinstance(flow, tuple | list) and len(flow) == 2):
        raise InputError(f"{name} must be Particles(states, actions), for a continuous game; got {type(flow).__name__}")
    rules, n_nodes = Rules(game), game.scenarios.n_nodes
    states, actions = as_floats(f"{name}'s states", flow[0]), as_floats(f"{name}'s actions", flow[1])
    if states.ndim != 3 or len(states) != n_nodes or not states.shape[1] or actions.shape[:2] != states.shape[:2]:
        raise InputError(
            f"{name} must have states in shape (nodes, particles, state dimension) with {n_nodes} nodes, and as many "
            f"actions; got shapes {states.shape} and {actions.shape}"
        )
    particle_count(game, max(states.shape[1], 2))
    count = n_nodes * states.shape[1]
    rows = states.reshape(count, -1)
    has_left = np.isnan(rows).all(axis=1, keepdims=True) & game.players_leave
    checked = (
        np.where(has_left, np.nan, rules.checked_states(f"{name}'s states", np.where(has_left, 0, rows), count)),
        rules.actions.checked(f"{name}'s actions", actions.reshape(count, *actions.shape[2:]), count),
    )
    return Particles(*(read_only(each.reshape(n_nodes, -1, *each.shape[1:]).copy()) for each in checked))


class FrozenCrowd:
    """A continuous game frozen at a valid flow. `summaries[n]` is what the rules read of the crowd at node n."""

    def __init__(self, game: SampledGame, flow: Particles, summaries: list[object] | None = None) -> None:
        self.game, self.flow = game, Particles(*map(read_only, flow))
        if summaries is None:
            summaries = [
                call_rule("summarise", game.summarise, node, *sample)
                for node, sample in enumerate(zip(*self.flow, strict=True))
            ]
        self.summaries = summaries

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.game, self.flow)


class Visit(NamedTuple):
    """The players at one node, what they do there, and the summary of the crowd that they meet."""

    node: int
    states: Array
    actions: Array
    crowd: object
    #: What a Gymnasium environment has paid them, besides the game's `reward`.
    paid: Array | float = 0.0

    def rewards(self, rules: Rules) -> Array:
        return rules.reward(self.node, self.states, self.actions, self.crowd) + self.paid


def node_weights(game: SampledGame) -> Array:
    """What a reward at each node adds to a return."""
    return np.asarray(game.scenarios.probability * game.discount**game.scenarios.time)


def player_returns(game: SampledGame, seen: Iterable[Visit]) -> Array:
    """The return in each row. Where paths merge, players change rows, and only the mean is a return."""
    rules, weight = Rules(game), node_weights(game)
    return np.asarray(sum(weight[visit.node] * visit.rewards(rules) for visit in seen))


def own_visits(crowd: FrozenCrowd) -> list[Visit]:
    """The crowd's own particles at each node."""
    states, actions = crowd.flow
    return [Visit(node, states[node], actions[node], summary) for node, summary in enumerate(crowd.summaries)]


def visits(
    game: SampledGame, strategy: Strategy, count: int, seed: Seed, frozen: FrozenCrowd | None = None
) -> Iterator[Visit]:
    """Take `count` players through every node, however unlikely. Without `frozen`, they are their own crowd.

    With one seed, two strategies meet the same starts and the same noise.
    """
    rules, graph = Rules(game), game.scenarios
    noise, choices, routes = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    if isinstance(game, GymnasiumGame):
        with game.copies(count) as copies:
            copies.start(np.ones(count, dtype=bool), noise)
            yield from _episodes(game, copies, strategy, choices, frozen)
        return
    arrivals: dict[int, list[Array]] = {0: [rules.sample_initial(count, noise)]}
    # Each edge carries its share of its child's players. Rounding the running total keeps their number exact.
    carried = np.zeros(graph.n_nodes)
    for node in range(graph.n_nodes):
        states = read_only(np.concatenate(arrivals.pop(node)))
        actions = rules.actions.chosen(strategy(node, states, choices), count, choices)
        if getattr(strategy, "memory", None) is not None and graph.has_common_noise:
            raise InputError("A policy with a memory needs a game without common noise, whose players keep one path")
        crowd = (
            call_rule("summarise", game.summarise, node, states, actions) if frozen is None else frozen.summaries[node]
        )
        yield Visit(node, states, actions, crowd)
        for edge in graph.edges_from(node):
            child = int(graph.child[edge])
            before = round(carried[child] * count)
            carried[child] += graph.edge_share[edge]
            movers = round(carried[child] * count) - before
            if movers:
                chosen = slice(None) if movers == count else routes.choice(count, movers, replace=False)
                moved = rules.step(edge, read_only(states[chosen]), read_only(actions[chosen]), crowd, noise)
                arrivals.setdefault(child, []).append(moved)


def _episodes(
    game: GymnasiumGame, copies: Copies, strategy: Strategy, choices: np.random.Generator, frozen: FrozenCrowd | None
) -> Iterator[Visit]:
    """The policy answers for those who have left too, so that its memory and its draws keep their rows."""
    count, space = len(copies.states), Actions.of(game.action_space)
    playing, paid = np.ones(count, dtype=bool), np.zeros(count)
    for time in range(game.horizon + 1):
        states = read_only(np.where(playing[:, None], copies.states, np.nan))
        if is_anyone := playing.any():
            actions = space.chosen(
                strategy(time, read_only(copies.states[:, : game.n_observed].copy()), choices), count, choices
            )
        crowd = game.summarise(time, states, actions) if frozen is None else frozen.summaries[time]
        if is_anyone:
            paid, ends = copies.step(np.full(count, time), actions, playing, game.preparation({time: crowd}))
            playing = playing & ~ends
        yield Visit(time, states, actions, crowd, paid * is_anyone)


def _stacked(seen: list[Visit]) -> Particles:
    return Particles(
        read_only(np.array([each.states for each in seen])), read_only(np.array([each.actions for each in seen]))
    )


def flow_against(frozen: FrozenCrowd, strategy: Strategy, count: int, seed: Seed) -> Particles:
    """Where `count` players go under `strategy` while the crowd stays frozen."""
    return _stacked(list(visits(frozen.game, strategy, count, seed, frozen)))


def own_crowd(game: SampledGame, strategy: Strategy, count: int, seed: Seed) -> FrozenCrowd:
    """The game as it is when all of `count` players follow `strategy`."""
    seen = list(visits(game, strategy, count, seed))
    return FrozenCrowd(game, _stacked(seen), [each.crowd for each in seen])


def uniform_strategy(game: SampledGame) -> Strategy:
    actions = Rules(game).actions
    return lambda node, states, rng: actions.uniform(len(states), rng)


def as_strategy(policy: object) -> Strategy:
    """From a function of rows [node, *state], a result, or a model whose `predict` takes such rows."""
    actor = as_actor(policy, "raw")
    if isinstance(actor, TableActor):
        raise InputError(
            f"A continuous game's policy is a function of rows [node, *state]; got {type(actor.table).__name__}"
        )
    return actor.strategy
