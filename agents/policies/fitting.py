"""Fitting a policy network by maximum likelihood: to the actions of particles, or to a table of probabilities."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mfg_agents.policies.network import COMPONENTS, LOG_DEVIATIONS, PolicyNetwork
from mfg_envs.arrays import Array, Policy
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.gymnasium_game import LONGEST_SHORT_EPISODE
from mfg_envs.continuous.particles import Particles
from mfg_envs.errors import import_extra
from mfg_envs.paths.observations import View, flattened

if TYPE_CHECKING:
    from torch import Tensor

_BATCH = 512
# The share of a fit to a table that goes evenly to the states, so that the network also acts where few are.
_EVEN_SHARE = 0.2
# On long episodes, the likelihood alone sharpens the many actions at rest, and blurs the few that lead there. So the
# squared error of the mean action is added, with this weight.
_MEAN_WEIGHT = 50.0
# A fit to few episodes also leans on the time, which misleads a player who is late. So the time's weights decay.
_TIME_DECAY = 5.0


class Schedule(NamedTuple):
    """Adam's rate rises to `rate` over `warm_up` batches, and falls to 0 by the last."""

    batches: int
    rate: float
    warm_up: int
    #: With more nodes than this, a `Box` of actions is fitted in one unit for all times. A crowd that has come to rest
    #: has almost no spread, and in that unit a player who is late could neither see its state nor act.
    most_nodes_apart: float = np.inf


ON_PARTICLES, ON_TABLES, FROM_SCRATCH = Schedule(300, 5e-3, 10), Schedule(40, 3e-3, 6), Schedule(600, 1e-2, 20)
#: Over a long episode of an unstable system, small errors compound.
ON_EPISODES = Schedule(1000, 1e-2, 20, most_nodes_apart=LONGEST_SHORT_EPISODE)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold torch to one thread, as a context manager or as a decorator.

    That is fastest on small networks, and gives the same bits on any number of cores.

    Raises:
        ValueError: if the extra `deep` is not installed.
    """
    torch = import_extra("torch", "deep")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def fitted_to_particles(
    start: PolicyNetwork,
    flow: Particles,
    node_probability: Array,
    rng: np.random.Generator,
    schedule: Schedule = ON_PARTICLES,
) -> PolicyNetwork:
    """A network for the policy that `flow` is a sample of, trained on from `start`."""
    assert start.scales is not None
    flow = flow._replace(states=flow.states[..., : len(start.scales.state_range)])  # No player sees a position.
    is_long = not start.n_actions and len(flow.states) > schedule.most_nodes_apart
    scales = start.scales.centred_on(flow, is_long)
    playing, count = still_playing(flow.states), schedule.batches * _BATCH
    if playing.all():
        # By the root of their probability, so that rare nodes are learned too.
        weight = np.sqrt(node_probability)
        nodes = rng.choice(len(weight), count, p=weight / weight.sum())
        particles = rng.integers(playing.shape[1], size=count)
    else:
        nodes, particles = np.divmod(rng.choice(np.flatnonzero(playing), count), playing.shape[1])
    actions = flow.actions[nodes, particles]
    if not scales.n_actions:
        start = _with_parted_components(start)
        actions = ((actions - scales.action_moments[0, nodes]) / scales.action_moments[1, nodes]).astype(np.float32)

    def inputs(rows: slice) -> Array:
        return scales.inputs(nodes[rows], flow.states[nodes[rows], particles[rows]])

    return _trained(replace(start, scales=scales), inputs, actions, schedule, is_long)


def fitted_to_table(
    start: PolicyNetwork,
    view: View,
    policy: Policy,
    density: Array,
    rng: np.random.Generator,
    schedule: Schedule = ON_TABLES,
) -> PolicyNetwork:
    """Trained on towards `policy`. It and `density` start with the two axes that `view` takes."""
    is_reached = density > 0
    weight = (1 - _EVEN_SHARE) * density + _EVEN_SHARE * is_reached / is_reached.sum(axis=1, keepdims=True)
    chosen = rng.choice(weight.size, schedule.batches * _BATCH, p=weight.ravel() / weight.sum())
    crowds, states = np.divmod(chosen, weight.shape[1])
    targets = policy[crowds, states].astype(np.float32)
    return _trained(start, lambda rows: flattened(view(crowds[rows], states[rows])), targets, schedule)


def _with_parted_components(network: PolicyNetwork) -> PolicyNetwork:
    """A mixture's last layer starts afresh: components that have merged on one action never part again."""
    weights, bias = map(np.zeros_like, network.layers[4:])
    means = bias[COMPONENTS:].reshape(COMPONENTS, 2, -1)[:, 0]  # A view of `bias`.
    means[:] = np.linspace(-1, 1, COMPONENTS)[:, None]
    return replace(network, layers=(*network.layers[:4], weights, bias))


def _mixture_loss(outputs: "Tensor", actions: "Tensor") -> "Tensor":
    """Minus the mean log-likelihood, up to a constant."""
    mean, log_deviation = outputs[:, COMPONENTS:].reshape(len(outputs), COMPONENTS, -1).chunk(2, dim=2)
    # Clamped in value only, so that a deviation at its limit can come back.
    log_deviation = log_deviation + (log_deviation.clamp(*LOG_DEVIATIONS) - log_deviation).detach()
    within = -(((actions[:, None] - mean) / log_deviation.exp()) ** 2 / 2 + log_deviation).sum(dim=2)
    return -(outputs[:, :COMPONENTS].log_softmax(dim=1) + within).logsumexp(dim=1).mean()


def _long_episode_loss(outputs: "Tensor", actions: "Tensor") -> "Tensor":
    means = outputs[:, COMPONENTS:].reshape(len(outputs), COMPONENTS, -1).chunk(2, dim=2)[0]
    mean = (outputs[:, :COMPONENTS, None].softmax(dim=1) * means).sum(dim=1)
    return _mixture_loss(outputs, actions) + _MEAN_WEIGHT * ((mean - actions) ** 2).sum(dim=1).mean()


def _trained(
    network: PolicyNetwork, inputs: Callable[[slice], Array], targets: Array, schedule: Schedule, is_long: bool = False
) -> PolicyNetwork:
    """After one pass over the rows. `inputs` makes one batch at a time, since they may be wide."""
    torch = import_extra("torch", "deep")
    activate = torch.relu if network.scales is None else torch.tanh
    loss = torch.nn.functional.cross_entropy if network.n_actions else _long_episode_loss if is_long else _mixture_loss
    with one_thread(), torch.enable_grad():
        layers = [torch.tensor(each, requires_grad=True) for each in network.layers]
        first, first_bias, second, second_bias, last, last_bias = layers
        optimiser = torch.optim.Adam(layers, fused=True)
        wanted = torch.from_numpy(targets).split(_BATCH)
        for step in range(schedule.batches):
            batch = torch.from_numpy(inputs(slice(step * _BATCH, (step + 1) * _BATCH)))
            share = min((step + 1) / schedule.warm_up, 1 - step / schedule.batches)
            optimiser.param_groups[0]["lr"] = schedule.rate * share
            hidden = activate(torch.addmm(first_bias, batch, first))
            hidden = activate(torch.addmm(second_bias, hidden, second))
            outputs = torch.addmm(last_bias, hidden, last)
            optimiser.zero_grad()
            loss(outputs, wanted[step]).backward()
            optimiser.step()
            if is_long and network.scales is not None:
                first.data[: network.scales.of_node.shape[1]] *= 1 - _TIME_DECAY * schedule.rate * share
        return replace(network, layers=tuple(each.detach().numpy() for each in layers))
