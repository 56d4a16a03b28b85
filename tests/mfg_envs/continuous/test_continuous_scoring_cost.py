from continuous_games import Drift, constant

from mfg_envs import score_policy


def test_scoring_keeps_near_the_number_of_particles_asked_for():
    """A game that compares all pairs of particles would otherwise run out of memory."""
    sizes = []

    class Counted(Drift):
        def summarise(self, node, states, actions):
            sizes.append(len(states))
            return super().summarise(node, states, actions)

    game = Counted(horizon=1)
    score_policy(game, constant(game, 1), particles=50, crowds=2)
    assert 50 <= max(sizes) <= 200
