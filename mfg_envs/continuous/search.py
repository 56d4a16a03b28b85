"""The standard deviator of a game that has no computed response: a search among corrections to the policy.

It only plays episodes, and knows nothing of the agent that made the policy. A correction is linear in the time and the
state. It is added to an action in a `Box`, or to the one-hot code of a `Discrete` action, whose largest entry is then
played. With weights of 0 it is the policy itself, and there the search starts.

The search is the cross-entropy method (Rubinstein, 1999), with other weights for each player. Since a player keeps its
weights for a whole episode, it also finds gains that need many consistent steps, as in MountainCar.
"""

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.particles import FrozenCrowd, Seed, Strategy, player_returns, visits
from mfg_envs.continuous.rules import Actions

_TIME_KNOTS = 4
#: The share of the players whose weights shape the next generation.
_ELITE = 0.25
#: Each player's step is scaled by a factor between these, since a good policy gains only from small corrections.
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 2.0


class _Corrections:
    """The policies that weights in shape (players or 1, features, outputs) make of `strategy`."""

    def __init__(self, crowd: FrozenCrowd, strategy: Strategy) -> None:
        game, states = crowd.game, crowd.flow.states[still_playing(crowd.flow.states), : crowd.game.n_observed]
        self._strategy, self._actions = strategy, Actions.of(game.action_space)
        self._mean, self._spread = states.mean(axis=0), np.where(np.ptp(states, axis=0), states.std(axis=0), 1.0)
        self._labels = np.unique(states) if game.state_encoding == "one-hot" else None
        time = game.scenarios.time / max(game.scenarios.time.max(), 1) * (_TIME_KNOTS - 1)
        hats = np.maximum(1 - np.abs(time[:, None] - np.arange(_TIME_KNOTS)), 0)
        self._of_node = np.column_stack([np.ones(len(time)), hats])
        self.shape = self._features(0, states[:1]).shape[1], self._actions.count or len(self._actions.low)

    def _features(self, node: int, states: Array) -> Array:
        of_state = (states - self._mean) / self._spread if self._labels is None else states == self._labels
        return np.column_stack([np.tile(self._of_node[node], (len(states), 1)), of_state])

    def policy(self, weights: Array) -> Strategy:
        def corrected(node: int, states: Array, rng: np.random.Generator) -> Array:
            actions = self._actions
            own = actions.chosen(self._strategy(node, states, rng), len(states), rng)
            correction = (self._features(node, states)[:, None] @ weights)[:, 0]
            if actions.count:
                return np.asarray((correction + (own[:, None] == np.arange(actions.count))).argmax(axis=1))
            return np.asarray(own + correction * (actions.high - actions.low) / 4)

        return corrected


def searched_response(crowd: FrozenCrowd, strategy: Strategy, players: int, generations: int, seed: Seed) -> Strategy:
    """A correction of `strategy` that did well against `crowd`, in `generations` samples of `players` episodes."""
    game, corrections, rng = crowd.game, _Corrections(crowd, strategy), np.random.default_rng(seed)
    # Every generation meets the starts and the noise that the policy met, so luck mostly cancels.
    earned = player_returns(game, visits(game, strategy, players, seed, crowd))
    mean, spread = np.zeros(corrections.shape), np.ones(corrections.shape)
    for _ in range(generations):
        factors = np.exp(rng.uniform(np.log(_LEAST_FACTOR), np.log(_MOST_FACTOR), (players, 1, 1)))
        is_varied = rng.random((players, len(mean), 1)) < 0.5  # A simple correction reads few of the features.
        steps = spread * factors * is_varied * rng.standard_normal((players, *mean.shape))
        gains = player_returns(game, visits(game, corrections.policy(mean + steps), players, seed, crowd)) - earned
        merit = np.maximum(gains - np.quantile(gains, 1 - _ELITE), 0)
        if not merit.any():  # More than the elite share the best gain.
            merit = 1.0 * (gains == gains.max())
        mean = mean + np.average(steps, axis=0, weights=merit)
    return corrections.policy(mean[None])
