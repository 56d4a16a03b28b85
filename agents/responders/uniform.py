"""The agent that learns nothing: the zero of `response_score`."""

from typing import Any

import numpy as np

from mfg_agents.policies.trained import TrainedNetwork
from mfg_envs.continuous.rules import Actions
from mfg_envs.envs.continuous import ParticleEpisodes
from mfg_envs.envs.layers import AnyEnv, crowd_episodes, episodes_of, spec_of
from mfg_envs.finite.tables import uniform_over_legal
from mfg_envs.paths.observations import numbers_in


class RandomAgent:
    """The agent that learns nothing, and so marks the zero of `response_score`.

    Whatever the flow, it responds with the uniform policy over the legal actions A(n, x) of node n and state x:

        π(a | n, x) = 1 / |A(n, x)|

    On a continuous game it draws uniformly from the action space. With `starts` it sees no mask, so there it draws
    among all actions. It takes no step in the environment.
    """

    def best_response(self, env: AnyEnv, seed: int) -> Any:
        """Return the uniform policy.

        Args:
            env: an environment of the game. Only its spaces and masks are read.
            seed: the seed of the actions that it draws on a continuous game.

        Returns:
            A table of shape (nodes, states, actions). On a continuous game it is a function from a batch of
            observations to actions, and with `starts` a network that gives their probabilities.
        """
        inner = episodes_of(env)
        if isinstance(inner, ParticleEpisodes):
            actions, rng = Actions.of(inner.game.action_space), np.random.default_rng(seed)
            return lambda observations: actions.uniform(len(observations), rng)
        spec = spec_of(env)
        n_actions = spec.shape[2]
        if (crowds := crowd_episodes(env)) is not None:  # A network of zeros, which a run can store.
            layer = (
                np.zeros((numbers_in(crowds.observer.space), n_actions), np.float32),
                np.zeros(n_actions, np.float32),
            )
            return TrainedNetwork((layer,), is_relu=False, mixes=True, observation=crowds.observer.kind)
        return np.full(spec.shape, 1 / n_actions) if spec.game is None else uniform_over_legal(spec.game)

    def state_dict(self) -> dict[str, object]:
        """Return an empty dict, since the agent carries nothing from round to round."""
        return {}

    def load_state_dict(self, state: dict[str, object]) -> None:
        """Restore nothing, since the agent has no state.

        Args:
            state: what `state_dict` returned.
        """
