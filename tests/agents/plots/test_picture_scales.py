"""Pictures show the crowd's actions, keep one scale, and do not magnify rounding."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageSequence

from mfg_agents import FictitiousPlay, plot
from mfg_agents.plots.maps import save_animation
from mfg_envs import make_game
from mfg_envs.games import Maze


def first_panel(result, what):
    return plot(result, what).axes[0]


def test_a_crowd_on_one_state_is_drawn_by_its_actions():
    axes = first_panel(FictitiousPlay(make_game("Braess-v0")).run(0), "flow")
    assert [bar.get_height() for bar in axes.patches] == pytest.approx([1 / 3] * 3)


def test_a_crowd_of_actions_gets_their_shares_over_time():
    result = FictitiousPlay(make_game("Charging-v0", horizon=2, capacity=8)).run(0)
    axes = first_panel(result, "actions")
    assert axes.lines[0].get_ydata() == pytest.approx([1 / 3, 1 / 3, 1])


@pytest.mark.parametrize(("size", "is_flat"), [(1e-15, True), (1e-9, False)])
def test_only_rounding_is_drawn_flat(size, is_flat):
    result = FictitiousPlay(make_game("SIS-v0", horizon=2)).run(0)
    result = replace(result, statistics={"mean": size * np.array([0, 1, -1])})
    assert (np.ptp(first_panel(result, "statistics").get_ylim()) > 1) == is_flat


def test_a_share_has_one_colour_in_all_frames(tmp_path):
    game = Maze(["S....", ".....", ".....", ".....", "....G"], horizon=1)
    assert game.action_names == ("stay", "up", "down", "left", "right")
    flow = np.zeros((2, 25))
    flow[:, 12], flow[0, 0], flow[1, :4] = 0.2, 0.8, 0.2
    with Image.open(save_animation(game, flow, [0, 1], tmp_path / "flow.gif")) as gif:
        first, second = (frame.convert("RGB").getpixel((212, 176)) for frame in ImageSequence.Iterator(gif))
    assert first == second != (255, 255, 255)
