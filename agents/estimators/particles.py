"""The flow of a policy in a continuous game, as particles."""

from mfg_envs._support.checks import as_integer
from mfg_envs.continuous.particles import Particles, as_strategy, flow_against, particle_count
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.continuous import ParticleEnv
from mfg_envs.errors import InputError

_ONLY_CONTINUOUS = "ParticleDensity is for continuous games: use the density exact or monte-carlo"


class ParticleDensity:
    """The flow of a policy in a continuous game, as a sample of players at each node.

    The same number of players passes through every node, however unlikely it is.

    Args:
        particles: the number of players at each node. By default it is 4,000, or as few as 1,000 where there are many
            nodes.
    """

    def __init__(self, particles: int | None = None) -> None:
        self.particles = None if particles is None else as_integer("particles", particles, 2)

    def _resolved_arguments(self, game: object) -> dict[str, int]:
        if not isinstance(game, ContinuousGame):
            raise InputError(_ONLY_CONTINUOUS)
        return {"particles": particle_count(game, self.particles)}

    def estimate(self, env: object, policy: object, seed: int = 0) -> Particles:
        """Sample where players go under a policy, while the crowd stays frozen.

        Args:
            env: an unwrapped environment of a continuous game, in which the crowd is frozen at a flow.
            policy: a function from a batch of rows `[node, *state]` to actions.
            seed: the seed of the players' starts, actions and moves.

        Returns:
            The players' states in shape (nodes, particles, state dimension), and the actions that they took there.

        Raises:
            ValueError: if `env` is not of a continuous game.
        """
        if not isinstance(env, ParticleEnv):
            raise InputError(_ONLY_CONTINUOUS)
        count = particle_count(env.game, self.particles)
        env.steps_taken += count * env.flow_shape[0]
        return flow_against(env.crowd, as_strategy(policy), count, seed)
