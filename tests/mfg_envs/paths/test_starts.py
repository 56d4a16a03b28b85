"""A start means the same under `starts` and under `with_initial`, or is refused."""

import numpy as np
import pytest

from mfg_envs import Game, InputError, ScenarioGraph
from mfg_envs.paths.starts import Starts


class Homesick(Game):
    """One of its rules finds its home in `initial`. The others keep the home that it was made with."""

    def __init__(self, reader):
        super().__init__([0.8, 0.1, 0.1], 2, ScenarioGraph.chain(2))
        self.reader = reader

    def home(self, rule):
        return int(self.initial.argmax()) if rule == self.reader else 0

    def reward(self, nodes, flow):
        return np.eye(3)[self.home("reward")] - flow

    def transition(self, node, shock, density):
        return np.stack([np.eye(3), np.eye(3)[[self.home("transition")] * 3]], axis=1)

    def action_mask(self):
        return np.column_stack([np.ones(3, dtype=bool), np.arange(3) != self.home("action_mask")])


@pytest.mark.parametrize("reader", ["reward", "transition", "action_mask"])
@pytest.mark.parametrize("starts", ["bumps", [[0.1, 0.1, 0.8]], lambda rng: rng.dirichlet(np.ones(3))])
def test_rules_that_read_the_start_are_refused(reader, starts):
    with pytest.raises(InputError, match=r"read self\.initial"):
        Starts(Homesick(reader), starts)
    assert Starts(Homesick(None), starts).for_tests().shape[1] == 3


def test_the_games_own_start_is_always_taken():
    game = Homesick("reward")
    np.testing.assert_array_equal(Starts(game, game.initial).for_tests(), [game.initial])
