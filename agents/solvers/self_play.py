"""Self-play."""

from collections.abc import Callable

from mfg_agents.protocols import Agent, Density
from mfg_agents.solvers.fictitious_play import FictitiousPlay
from mfg_envs.continuous_game import SampledGame
from mfg_envs.game import Game


class SelfPlay(FictitiousPlay):
    """Self-play: the crowd plays what the agent learned last.

    Round j does

        μʲ = the flow of players who play πʲ⁻¹
        πʲ = the agent's policy after it has trained further against μʲ

    This is `FictitiousPlay` with the step 1. Only the agent's own gradual learning steadies it, so it suits an agent
    that moves a little in each round, such as PPO, and `SB3Agent` has gentler defaults here, until another
    solver takes it. It is not known to converge.

    With `starts`, each round draws starts and paths of the common noise, and the policy π(a | n, x, μ) reads the
    crowd's present distribution μ, as well as the node n and the state x. So one policy can serve every initial
    distribution. Perrin et al. (2022) call one that is an equilibrium from all of them a master policy. The policy of
    a result is πʲ itself. A run's folder holds it exactly if it is a table, or a plain MLP or LSTM of `SB3Agent`.
    Otherwise it holds the agent's state, and `resume_run` plays the last round again to get the policy.

    Args:
        game: a finite or a continuous game, or a simulator. With `starts` it is a finite game with a horizon.
        agent: any object with `best_response(env, seed)`. With `starts` it must return a function from a batch of
            observations to actions or their probabilities.
        starts: the initial distributions. It is "bumps", an array of shape (starts, states), or a function that draws
            one distribution from a NumPy generator. By default the game is solved from its own start.
        seed: the seed of the whole run.
        initial_policy: the policy that the crowd plays in round 1, as in `FictitiousPlay`. By default it is the uniform
            policy.
        density: the estimator of each flow, as in `FictitiousPlay`.
        discount: a simulator's discount, by default 1. A game has its own.

    Raises:
        ValueError: if the agent or the density estimator cannot work on this kind of game.

    References:
        Perrin, Laurière, Pérolat, Élie, Geist and Pietquin (2022), *Generalization in Mean Field Games by Learning
        Master Policies*.
    """

    is_self_play = True

    def __init__(
        self,
        game: Game | SampledGame | Callable[[], object],
        agent: Agent | None = None,
        starts: object = None,
        seed: int = 0,
        *,
        initial_policy: object = None,
        density: Density | None = None,
        discount: float | None = None,
    ) -> None:
        super().__init__(
            game, agent, density, seed, initial_policy=initial_policy, step_size=1, discount=discount, starts=starts
        )
