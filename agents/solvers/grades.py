"""How good an agent's responses were, whatever the outer loop made of them.

A response's *gap* is the best return less its own, against the flow that it faced. The *score* is

    1 − Σ gaps / Σ the uniform policy's gaps against the same flows

over all responses so far. One round's ratio would be noise near an equilibrium, where every policy is almost best.
"""

import math

GAP, SCORE = "response_gap", "response_score"
GRADES = {GAP, SCORE}


class Grades:
    def __init__(self) -> None:
        #: The sums of the responses' gaps and of the uniform policy's.
        self.totals = (0.0, 0.0)
        self._this_round: list[float] = []

    def add(self, gap: float, uniform_gap: float) -> None:
        self.totals = (self.totals[0] + gap, self.totals[1] + uniform_gap)
        self._this_round.append(gap)

    def close_round(self) -> dict[str, float]:
        """The round's columns, if it had a response. Of several, the gap is their mean."""
        gaps, self._this_round = self._this_round, []
        if not gaps:
            return {}
        own, uniform = self.totals
        # Where nothing was there to gain, a response that lost has no scale to be measured on.
        score = 1 - own / uniform if uniform else 1.0 if own == 0 else math.nan
        return {GAP: sum(gaps) / len(gaps), SCORE: score}
