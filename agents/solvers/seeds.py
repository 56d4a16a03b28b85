"""All the seeds of a run, from its one seed."""

import numpy as np

from mfg_agents.problems.base import GameEnv

_ROUNDS_A_BLOCK = 64
PARTS = 8
#: What the built-in helpers draw on.
AGENT, DENSITY, ENV, BOUND = range(4)


class Seeds:
    """A seed below 2³² for each round and part. Stored runs resume on this very stream, so it must not change."""

    def __init__(self) -> None:
        self._block: tuple[tuple[int, int], list[int]] = ((-1, -1), [])
        self._last_draws: dict[int, tuple[int, int]] = {}

    def get(self, seed: int, round: int, part: int) -> int:
        block, offset = divmod(round, _ROUNDS_A_BLOCK)
        if self._block[0] != (seed, block):
            sequence = np.random.SeedSequence(seed, spawn_key=(block,))
            self._block = (seed, block), sequence.generate_state(_ROUNDS_A_BLOCK * PARTS).tolist()
        return self._block[1][offset * PARTS + part]

    def draw(self, seed: int, round: int, part: int) -> int:
        """`get` at the first call in a round, and a new seed at each further one."""
        last_round, repeats = self._last_draws.get(part, (-1, 0))
        repeats = repeats + 1 if last_round == round else 0
        self._last_draws[part] = round, repeats
        first = self.get(seed, round, part)
        return int(np.random.SeedSequence([first, repeats]).generate_state(1)[0]) if repeats else first

    def forget_draws(self) -> None:
        """A round that failed is played again with the same seeds."""
        self._last_draws.clear()


def seed_env(env: GameEnv, seed: int) -> None:
    """So that a learner which seeds nothing still gives one result for one seed."""
    env.reset(seed=seed)
    env.action_space.seed(seed + 1)
    if hasattr(env, "single_action_space"):
        env.single_action_space.seed(seed + 2)
