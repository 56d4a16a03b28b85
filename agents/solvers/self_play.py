"""Self-play for a policy that sees the crowd."""

from mfg_agents.protocols import Agent
from mfg_agents.solvers.fictitious_play import FictitiousPlay
from mfg_envs.errors import InputError
from mfg_envs.game import Game


class SelfPlay(FictitiousPlay):
    """Self-play for a policy that sees the crowd: the crowd plays what the agent learned last.

    The policy π(a | n, x, μ) reads the crowd's present distribution μ, as well as the node n and the state x. So one
    policy can serve every initial distribution. Perrin et al. (2022) call one that is an equilibrium from all of them a
    master policy. Round j draws starts and paths of the common noise, and does

        μʲ = the flows along those paths when everyone plays πʲ⁻¹
        πʲ = the agent's policy after it has trained further against μʲ

    This is `FictitiousPlay` with `starts` and the step 1. Only the agent's own gradual learning steadies it, so it
    suits an agent that moves a little in each round, such as PPO. It is not known to converge. Each πʲ is copied into a
    small network of this package, so that a stored run plays without the agent's code.

    Args:
        game: a finite game with a horizon.
        agent: any object whose `best_response(env, seed)` returns a function from a batch of observations to actions or
            their probabilities. It must be given.
        starts: the initial distributions. It is "bumps", an array of shape (starts, states), or a function that draws
            one distribution from a NumPy generator.
        seed: the seed of the whole run.
        initial_policy: the policy that the crowd plays in round 1, as the result or the folder of a run from many
            starts. By default it is the uniform policy.

    Raises:
        ValueError: if the game has no horizon, or the agent is missing or learns a table.

    References:
        Perrin, Laurière, Pérolat, Élie, Geist and Pietquin (2022), *Generalization in Mean Field Games by Learning
        Master Policies*.
    """

    _earlier_behaviour = {}  # noqa: RUF012

    def __init__(
        self,
        game: Game,
        agent: Agent | None = None,
        starts: object = "bumps",
        seed: int = 0,
        *,
        initial_policy: object = None,
    ) -> None:
        if starts is None:
            raise InputError("SelfPlay needs starts. For the game's own alone, give [game.initial].")
        super().__init__(game, agent, seed=seed, initial_policy=initial_policy, step_size=1, starts=starts)
