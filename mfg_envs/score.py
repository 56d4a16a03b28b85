"""A score: a number that knows how far to trust it."""

import math
from typing import Literal, Self, TypeAlias

from mfg_envs.arrays import Array

Kind: TypeAlias = Literal["exact", "estimate", "lower bound", "upper bound"]


class Score(float):
    """A float with its `standard_error`, and its `kind`: "exact", "estimate", "lower bound" or "upper bound".

    The standard error is 0 for an exact figure, and NaN where a sampled one has none on record.
    """

    standard_error: float
    kind: Kind
    #: The number of independent samples behind it, if that is known.
    samples: float

    def __new__(
        cls, value: float, standard_error: float = 0.0, kind: Kind = "exact", samples: float = math.inf
    ) -> Self:
        score = super().__new__(cls, value)
        score.standard_error, score.kind, score.samples = float(standard_error), kind, samples
        return score

    @classmethod
    def of(cls, samples: Array, kind: Kind = "estimate") -> Self:
        """The mean of independent samples."""
        return cls(samples.mean(), samples.std(ddof=1) / math.sqrt(len(samples)), kind, len(samples))

    @property
    def margin(self) -> float:
        """Half the width of the 95% confidence interval, by Student's t."""
        from scipy.special import stdtrit

        return float(stdtrit(self.samples - 1, 0.975) * self.standard_error)

    @property
    def has_error(self) -> bool:
        return self.kind != "exact" and not math.isnan(self.standard_error)

    def text(self, digits: int = 4) -> str:
        """Such as "0.25", or with the standard error "0.25 ± 0.01"."""
        return f"{self:.{digits}g}" + (f" ± {self.standard_error:.2g}" if self.has_error else "")

    def interval_text(self) -> str:
        """With the margin of the 95% confidence interval."""
        return f"{self:.5g} ± {self.margin:.2g}"
