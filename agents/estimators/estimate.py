# FORWARD: for tests that read `.mean`. Once they read the score itself, import `Score` from mfg_envs.score.
from mfg_envs.score import Score


class Estimate(Score):
    @property
    def mean(self) -> float:
        return float(self)
