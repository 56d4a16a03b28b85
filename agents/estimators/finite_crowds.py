"""What a policy earns among finitely many players."""

from collections.abc import Callable

import numpy as np

from mfg_agents.estimators.estimate import Estimate
from mfg_envs import population_flow
from mfg_envs.arrays import Policy, total_variation
from mfg_envs.finite.crowd import Crowd
from mfg_envs.finite.sampling import draw_from_rows
from mfg_envs.game import Game


def play_with_players(
    game: Game, policy: Policy, n_players: int, seed: int, on_game: Callable[[int, int], None] | None = None
) -> tuple[Estimate, Estimate]:
    """A player's return among `n_players`, and the distance of their distribution from the limit's flow.

    With a crowd of actions, both are over states and actions.
    `on_game` gets the number of games played and their total, after each.
    """
    crowd, rng = Crowd(game, n_players), np.random.default_rng(seed)
    limit = population_flow(game, policy)
    times = game.scenarios.time[-1] + 1
    # Small crowds and common noise vary more from game to game, so they get more games.
    games = int(np.clip(200_000 // crowd.n_players, 200 if game.scenarios.has_common_noise else 20, 500))
    returns, distances = np.zeros(games), np.zeros(games)
    for index in range(games):
        crowd.start(rng)
        for time in range(times):
            expected = limit[crowd.node]
            rewards, _ = crowd.step(draw_from_rows(policy[crowd.node], crowd.states, rng), rng)
            distances[index] += total_variation(crowd.felt.ravel(), expected.ravel()) / times
            returns[index] += game.discount**time * rewards.mean()
        if on_game is not None:
            on_game(index + 1, games)
    return Estimate.of(returns), Estimate.of(distances)
