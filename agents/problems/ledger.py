"""A run's accounts: its round, its seeds, the steps that it has sampled, and how good its responses were."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mfg_envs.envs.counting import StepCounter
from mfg_envs.policy import Actor

#: The seeds of one round, and which of them the built-in helpers draw on.
PARTS = 8
AGENT, DENSITY, ENV, BOUND = range(4)
#: A response's gap is the best return less its own, against the flow that it faced. The score is 1 − Σ gaps / Σ the
#: uniform policy's gaps, over all responses so far: near an equilibrium, one round's ratio would be noise.
GAP, SCORE = "response_gap", "response_score"
# Seeds are made for this many rounds at once, since a small exact round is quicker than a `SeedSequence`.
_ROUNDS_A_BLOCK = 64


class Ledger:
    """What a solver shares with its helpers, so that none of them needs the solver."""

    def __init__(self, seed: int) -> None:
        self.seed, self.round, self.is_playing = seed, 0, False
        #: False once the only learner is known to sample nothing, as an exact agent does.
        self.expects_steps = True
        #: The rounds that the agent had trained before this run.
        self.earlier_rounds = 0
        #: An agent's response since the last evaluation, which a lower bound tries as a deviation.
        self.last_response: Actor | None = None
        #: The sums of all responses' gaps, and of the uniform policy's against the same flows.
        self.gap_sums = (0.0, 0.0)
        self._gaps: list[float] = []
        self._counters = {"env_steps": StepCounter()}
        self._block: tuple[tuple[int, int], list[int]] = ((-1, -1), [])
        self._draws: dict[int, int] = {}

    @contextmanager
    def next_round(self) -> Iterator[None]:
        """Surround the play of a round. One that fails is played again, with the same seeds."""
        self.round, self.is_playing, self._draws = self.round + 1, True, {}
        try:
            yield
        except BaseException:
            self.round -= 1
            raise
        finally:
            self.is_playing = False

    def round_seed(self, part: int) -> int:
        """A number below 2³² that depends only on the run's seed, the round and `part`."""
        block, offset = divmod(self.round, _ROUNDS_A_BLOCK)
        if self._block[0] != (self.seed, block):
            sequence = np.random.SeedSequence(self.seed, spawn_key=(block,))
            self._block = (self.seed, block), sequence.generate_state(_ROUNDS_A_BLOCK * PARTS).tolist()
        return self._block[1][offset * PARTS + part]

    def draw_seed(self, part: int) -> int:
        """`round_seed` at the first call in a round, and a new seed at each further one."""
        first, repeats = self.round_seed(part), self._draws.get(part, 0)
        self._draws[part] = repeats + 1
        return int(np.random.SeedSequence([first, repeats]).generate_state(1)[0]) if repeats else first

    def scoring_seed(self, part: int) -> int:
        """A seed that is the same in every round, and that no learner gets."""
        return int(np.random.SeedSequence(self.seed, spawn_key=(2, 0, part)).generate_state(1)[0])

    def seed_env(self, env: Any) -> None:
        """Seed an environment and its spaces, so that a learner which seeds nothing still repeats."""
        seed = self.draw_seed(ENV)
        env.reset(seed=seed)
        env.action_space.seed(seed + 1)
        if hasattr(env, "single_action_space"):
            env.single_action_space.seed(seed + 2)

    def counter(self, column: str) -> StepCounter:
        """The counter behind a column of the log. The column is logged from the first call on."""
        if column not in self._counters:
            self._counters[column] = StepCounter()
        return self._counters[column]

    def totals(self) -> dict[str, int]:
        return {column: counter.total for column, counter in self._counters.items()}

    def restore(self, totals: Mapping[str, int]) -> None:
        """Go on counting from a checkpoint's totals."""
        for column, total in totals.items():
            counter = self.counter(column)
            counter.add(int(total) - counter.total)

    def add_gap(self, gap: float, uniform_gap: float) -> None:
        self.gap_sums = (self.gap_sums[0] + gap, self.gap_sums[1] + uniform_gap)
        self._gaps.append(gap)

    def take_grades(self) -> dict[str, float]:
        """The columns for the responses since the last call, if there were any. Of several, the gap is their mean."""
        gaps, self._gaps = self._gaps, []
        if not gaps:
            return {}
        own, uniform = self.gap_sums
        # Where nothing was there to gain, a response that lost has no scale to be measured on.
        score = 1 - own / uniform if uniform else 1.0 if own == 0 else math.nan
        return {GAP: sum(gaps) / len(gaps), SCORE: score}

    def __getstate__(self) -> dict[str, Any]:
        """A copy of a solver is another run, which counts on by itself."""
        return vars(self) | {"_counters": self.totals()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _counters={})
        self.restore(state["_counters"])
