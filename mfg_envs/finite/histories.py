"""The histories of signals and actions, which are the states of a game from `with_signals`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.grid import Grid


@dataclass(frozen=True, eq=False)
class Histories:
    """The tree of a player's histories (o₀, a₀, …, oₜ), which are numbered from 0 at each node.

    A table has as many states as the fullest node has histories. Nobody reaches the spare states of another node,
    and here they repeat its histories.

    Attributes:
        count: The number of histories at each node, in shape (nodes,).
        node_before: The node that leads to each node, and 0 for the root.
        before: The history there that each one continues, in shape (nodes, states).
        last_action: The action that was taken there, in that shape. At the root it is the number of actions.
        last_signal: The signal that followed, in that shape.
        signal_names: A name for each signal.
        action_names: A name for each action.
    """

    count: Array
    node_before: Array
    before: Array
    last_action: Array
    last_signal: Array
    signal_names: tuple[str, ...]
    action_names: tuple[str, ...]

    def beginnings(self, node: int, states: Array) -> list[tuple[int, Array]]:
        """For each time up to that of `node`: the node then, and the history that each of `states` had then."""
        found = [(node, states)]
        while node:
            node, states = int(self.node_before[node]), self.before[node, states]
            found.append((node, states))
        return found[::-1]

    def names(self, node: int) -> list[str]:
        """Each history at `node` in words, such as "symptom > go out > no symptom"."""
        signals, actions = np.array(self.signal_names, dtype=object), np.array(self.action_names, dtype=object)
        (_, first), *later = self.beginnings(node, np.arange(self.count[node]))
        words = [signals[self.last_signal[0, first]]]
        for cells in later:
            words += [actions[self.last_action[cells]], signals[self.last_signal[cells]]]
        return list(map(" > ".join, zip(*words, strict=True)))


@dataclass(frozen=True, eq=False)
class HiddenStates:
    """What a result keeps of the true states, so that it is drawn and exported without its game.

    Attributes:
        histories: Which history each state of the policy is.
        grid: Where the true states lie.
        populations: The names of their blocks.
        flow: The policy's own flow, in shape (nodes, true states, actions).
    """

    histories: Histories
    grid: Grid
    populations: tuple[str, ...]
    flow: Array

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        return cls(Histories(**tree["histories"]), Grid(**tree["grid"]), tree["populations"], tree["flow"])
