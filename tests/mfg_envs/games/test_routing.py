"""Road networks: their equilibria, their routes against brute force, and their files."""

import csv
import json

import numpy as np
import pytest
from helpers import assert_same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st

from mfg_agents import ExactAgent, FictitiousPlay, QLearningAgent, load_run, resume_run, social_optimum, solve
from mfg_envs import GameWarning, InputError, exploitability, make_game, population_flow, uniform_policy
from mfg_envs.games import Routing, routing
from mfg_envs.games.roads import generation, shortest
from mfg_scripts.benchmarks.roads import grid_city

NETWORK = """<NUMBER OF NODES> 3
<NUMBER OF LINKS> 4\t\t
<END OF METADATA>

~ init_node term_node capacity length free_flow_time b power speed ;
\t1\t2\t10\t9\t2\t0.5\t2\t0\t;
\t1\t2\t5\t9\t3\t1\t1\t0\t;
\t2\t3\t0\t9\t0\t0.15\t4\t0\t;
\t3\t1\t1\t9\t7\t0\t0\t0;
"""
TRIPS = """<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 35.0
<END OF METADATA>

Origin 1
  1 : 5.0;  2 : 0.0;
  3 : 20.0;
Origin 3
  1 : 10.0;
"""


def load(folder, network=NETWORK, trips=TRIPS, encoding="utf-8"):
    for name, text in (("net", network), ("trips", trips)):
        (folder / f"{name}.tntp").write_bytes(text.encode(encoding))
    return Routing(folder / "net.tntp", str(folder / "trips.tntp"), 20)


@pytest.mark.parametrize(
    ("shares", "time", "gain"),
    [([1 / 3] * 3, 131 / 36, 1 / 18), ([0.5, 0.25, 0.25], 3.75, 0), ([0, 0.5, 0.5], 3.5, 0.25)],
)
def test_braess(shares, time, gain):
    game, policy = make_game("Braess-v0"), np.array([[shares]])
    assert game.action_names == ("ABCD", "ABD", "ACD")
    assert exploitability(game, policy) == pytest.approx(gain, abs=1e-12)
    assert game.statistics(np.array([0]), policy)["mean_travel_time"] == pytest.approx([time])


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (str.lower, "utf-8-sig"),
        (lambda text: text.replace("\n", "\r\n"), "utf-8"),
        (lambda text: text.replace(";", "").replace("\t", "  ").replace(" : ", ":"), "utf-8"),
        (lambda text: text.replace(";\n", "; ~ a remark\n\n"), "utf-8"),
        (lambda text: text.partition("<END OF METADATA>")[2], "utf-8"),
    ],
)
def test_parallel_and_free_links_however_the_files_were_saved(tmp_path, change, encoding):
    game = load(tmp_path, change(NETWORK), change(TRIPS), encoding)
    flow = population_flow(game, uniform_policy(game))
    assert game.pairs == ((1, 3), (3, 1))
    np.testing.assert_array_equal(game.action_mask(), [[True, True], [True, False]])
    np.testing.assert_allclose(game.link_flows(flow), [10, 10, 20, 10])
    np.testing.assert_allclose(game.reward(np.array([0]), flow)[0][game.action_mask()], [-3, -9, -7])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t0.5\t", "\t0,5\t", "net.tntp, line 6: b must be a number"),
        ("\t5\t9\t3", "\t5\t\t3", "line 7: the link has 7 columns"),
        ("\t5\t9\t3", "\t0\t9\t3", "line 7: capacity must be above 0"),
        ("\t5\t9\t3", "\t5\t9\t-3", "line 7: free flow time must be"),
        ("LINKS> 4", "LINKS> 5", "line 2: <NUMBER OF LINKS> is 5, but the file has 4"),
        ("length free_flow_time", "free_flow_time length", "line 5: the columns must be in the order"),
        (" length ", " ", "line 5: the columns must be in the order"),
        ("\t9\t", "\t\t", "line 6: a cell is empty"),
        ("<NUMBER OF NODES>", "<first through node>", "no route leads from 1 to 3"),
        ("<NUMBER OF NODES>", "<FIRST THRU NODE>", "line 7: there is demand, but no route leads from 1 to 3"),
        ("  3 : 20.0;\n", "", "trips.tntp, line 2: <TOTAL OD FLOW> is 35.0, but the entries sum to 15"),
        ("3 : 20.0", "4 : 20.0", "line 7: zone 4 has demand, but no link"),
        ("2 : 0.0", "3 : 0.0", "line 7: demand from 1 to 3 was already given, on line 6"),
        ("3 : 20.0", "3 : 2 0.0", "line 7: expected entries"),
        ("Origin 1\n", "", "line 5: expected 'Origin'"),
    ],
)
def test_a_bad_file_gets_its_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, NETWORK.replace(old, new), TRIPS.replace(old, new))


def every_route(links, nodes, taken, first_thru_node):
    if nodes[-1] == 2:
        yield taken
    elif len(nodes) == 1 or nodes[-1] >= first_thru_node:
        for link, (tail, head, _) in enumerate(links):
            if tail == nodes[-1] and head not in nodes:
                yield from every_route(links, [*nodes, head], [*taken, link], first_thru_node)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6), st.integers(0, 3)), min_size=14, max_size=30),
    st.integers(1, 8),
    st.integers(1, 4),
)
def test_routes_are_the_shortest_with_ties_broken_by_nodes(links, count, first_thru_node):
    links = [*links, (1, 2, 4)]
    expected = sorted(
        every_route(links, [1], [], first_thru_node),
        key=lambda route: (sum(links[link][2] for link in route), [(links[link][1], link) for link in route]),
    )[:count]
    lines = [f"<FIRST THRU NODE> {first_thru_node}", *(f"{a} {b} 1 1 {time / 10} 0 1" for a, b, time in links)]
    game = Routing(lines, ["Origin 1", "2 : 1;"], count)
    taken = [np.flatnonzero(game.link_flows(only[None, None])).tolist() for only in np.eye(game.n_actions)]
    assert taken == [sorted(route) for route in expected]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shortest, "_search", lambda *_: -1)  # The depth-first search gives up.
        other = Routing(lines, ["Origin 1", "2 : 1;"], count)
    assert [np.flatnonzero(other.link_flows(only[None, None])).tolist() for only in np.eye(other.n_actions)] == taken


def test_a_maze_of_dead_ends_does_not_hold_up_the_listing():
    maze = [f"{a} {b} 1 1 0 0 1" for a in range(3, 20) for b in range(3, 20) if a != b]
    game = Routing([*maze, "1 3 1 1 1 0 1", "3 20 1 1 1 0 1"], ["Origin 1", "20 : 1;"], 2)
    assert game.route_nodes == (((1, 3, 20),),)


@pytest.mark.parametrize("count", [20, "auto"])
def test_a_run_resumes_without_its_files(tmp_path, mfg, count):
    load(tmp_path)
    game = Routing(tmp_path / "net.tntp", tmp_path / "trips.tntp", count)
    files = ("--game-args", f"network={tmp_path / 'net.tntp'}", f"trips={tmp_path / 'trips.tntp'}")
    assert mfg("train", "Braess-v0", *files, f"routes={count}", "--iterations", 2, "--out", tmp_path / "run")[0] == 0
    for file in tmp_path.glob("*.tntp"):
        file.unlink()
    assert mfg("resume", tmp_path / "run", "--iterations", 5)[0] == 0
    assert_same_numbers(load_run(tmp_path / "run"), FictitiousPlay(game).run(5))


def test_nodes_and_zones_may_have_any_numbers():
    game = Routing(["<NUMBER OF NODES> 2", "900 70 1 1 1 0 0"], ["<NUMBER OF ZONES> 2", "Origin 900", "70 : 1;"])
    assert game.route_nodes == (((900, 70),),)


@pytest.mark.parametrize("count", [1, 2, 3, 20])
def test_the_default_network_has_the_routes_that_a_search_finds(count):
    given = routing.Routing(routes=count)
    searched = routing.Routing(list(routing._BRAESS_NETWORK), list(routing._BRAESS_TRIPS), count)
    assert given.route_nodes == searched.route_nodes
    flow = np.random.default_rng(0).dirichlet(np.ones(given.n_actions), (1, 1))
    np.testing.assert_array_equal(given.link_flows(flow), searched.link_flows(flow))


# The 32 routes through node 2 are the shortest on empty roads, but 8.5 of 10 drivers belong on the direct one.
DETOURS = ["1 2 1 1 1 1 1", *(f"{node} {node + 1} 1 1 0.1 0 1" for node in (2, 3, 4, 5, 6) * 2), "1 7 1 1 3 0 1"]
TEN_TRIPS = ["Origin 1", "7 : 10;"]


def test_routes_that_are_missing_are_found_or_warned_of():
    with pytest.warns(GameWarning, match="routes='auto'"):
        listed = solve(Routing(DETOURS, TEN_TRIPS, 20))
    assert listed.statistics["relative_gap"] == pytest.approx([1 - 3 / 11.5])
    assert listed.converged is False
    with pytest.warns(GameWarning, match="routes='auto'"):
        assert social_optimum(Routing(DETOURS, TEN_TRIPS, 20)).converged is False
    found = solve(Routing(DETOURS, TEN_TRIPS))
    assert found.statistics["mean_travel_time"] == pytest.approx([3])
    assert found.statistics["link_flow"][0, -1] == pytest.approx(8.5)
    assert found.statistics["relative_gap"] < 1e-9


def test_a_route_that_only_the_optimum_uses_is_found():
    # Pigou's example, with times 1 + v and 2.5: the marginal cost 1 + 2v reaches 2.5 at v = 0.75.
    game = Routing(["1 2 1 1 1 1 1", "1 2 1 1 2.5 0 1"], ["Origin 1", "2 : 1;"], "auto")
    np.testing.assert_allclose(game.guess_equilibrium(), [[[1, 0]]])
    np.testing.assert_allclose(game.guess_optimum(), [[[0.75, 0.25]]])
    best = social_optimum(game)
    np.testing.assert_allclose(best.policy, [[[0.75, 0.25]]], atol=1e-5)
    np.testing.assert_allclose(best.tolls, [[[0.75, 0]]], atol=1e-5)


def test_the_relative_gap_counts_the_tolls_of_with_tolls():
    game = Routing(["1 2 1 1 1 1 1", "1 2 1 1 2.5 0 1"], ["Origin 1", "2 : 1;"], "auto")
    tolled = game.with_tolls([[[0.75, 0]]])
    found = solve(tolled).statistics
    np.testing.assert_allclose(found["link_flow"], [[0.75, 0.25]], atol=1e-5)
    assert found["relative_gap"] < 1e-5
    # If all take the first road, it takes 2 and costs 2.75, where the second costs 2.5.
    assert tolled.statistics(np.array([0]), np.array([[[1.0, 0]]]))["relative_gap"] == pytest.approx([0.25 / 2])


def test_tolls_do_not_hide_that_routes_are_missing():
    game = Routing(DETOURS, TEN_TRIPS, 20)
    with pytest.warns(GameWarning, match="routes are missing.*with_tolls"):
        assert solve(game.with_tolls(np.ones(game.shape))).converged is False


@pytest.mark.parametrize(("count", "toll", "flows"), [("auto", 3, [1, 0]), ("auto", 5, None), (2, 5, [0, 1])])
def test_a_toll_that_drivers_would_leave_the_actions_to_avoid(count, toll, flows):
    # The roads take 1 and 5, so neither the equilibrium nor the optimum uses the second.
    game = Routing(["1 2 1 1 1 0 1", "1 2 1 1 5 0 1"], ["Origin 1", "2 : 1;"], count)
    tolled = game.with_tolls(toll * np.eye(1, game.n_actions)[None])
    if flows is None:
        with pytest.warns(GameWarning, match="gap is 1 over all routes.*network's file"):
            assert solve(tolled).converged is False
    else:
        result = solve(tolled)
        assert result.converged
        np.testing.assert_allclose(result.statistics["link_flow"], [flows], atol=1e-5)


def test_a_high_toll_elsewhere_does_not_hide_a_toll_that_drivers_would_avoid():
    # The optimum charges the first pair 200. The second has free roads that take 1 and 1.5, and only one is an action.
    game = Routing(["1 2 1 1 1 200 1", "3 4 1 1 1 0 1", "3 4 1 1 1.5 0 1"], ["Origin 1 2 : 1;", "Origin 3 4 : 1;"])
    tolls = social_optimum(game).tolls
    assert solve(game.with_tolls(tolls)).converged
    with pytest.warns(GameWarning, match="routes are missing"):
        assert solve(game.with_tolls(tolls + np.array([[0], [1.5]]))).converged is False


CITY = grid_city(10)


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_the_equilibrium_and_the_optimum_stop_at_the_games_gap(gap):
    game = Routing(CITY[0], [line.replace(";", "0;") for line in CITY[1]], gap=gap)
    selfish, best = solve(game), social_optimum(game)
    taxed = solve(game.with_tolls(best.tolls))
    assert (selfish.converged, best.converged, taxed.converged) == (True, True, True)
    assert gap / 1e3 < selfish.statistics["relative_gap"][0] <= gap
    assert best.metrics["optimum_gap"][-1] <= gap < best.statistics["relative_gap"][0]
    assert max(selfish.metrics["sweeps"][-1], best.metrics["sweeps"][-1]) < 10
    assert selfish.welfare < best.welfare == pytest.approx(taxed.welfare, rel=gap)


def test_a_tolerance_takes_the_place_of_the_gap():
    game = Routing(gap=0.01)
    assert 1e-6 < solve(game).statistics["relative_gap"][0] <= 0.01
    assert solve(game, 1e-9).statistics["relative_gap"][0] < 1e-9


@pytest.mark.parametrize("search", [solve, social_optimum])
def test_a_search_for_routes_that_hit_its_limit_has_not_converged(monkeypatch, search):
    monkeypatch.setattr(generation, "_MOST_SEARCHES", 0)
    with pytest.warns(GameWarning, match="routes are missing"):
        assert search(Routing(DETOURS, TEN_TRIPS)).converged is False


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_no_route_at_all_is_cheaper_than_those_that_auto_uses(seed, first_thru_node):
    rng = np.random.default_rng(seed)
    ends = [*rng.integers(1, 7, (18, 2)).tolist(), *([origin, 2] for origin in (1, 3, 4))]
    time, b, power = rng.uniform(0, 3, 21), rng.choice([0, 0.15, 2], 21), rng.choice([0, 0.5, 1, 4], 21)
    lines = [f"{i} {j} 1 1 {t} {x} {p}" for (i, j), t, x, p in zip(ends, time, b, power, strict=True)]
    trips = [f"Origin {origin} 2 : 2;" for origin in (1, 3, 4)]
    game = Routing([f"<FIRST THRU NODE> {first_thru_node}", *lines], trips, "auto", gap=1e-7)
    links = [(i, j, 0) for i, j in ends]
    for policy, factor in ((game.guess_equilibrium(), 1), (game.guess_optimum(), 1 + power)):
        volumes = game.link_flows(population_flow(game, policy))
        costs = time * (1 + factor * b * volumes**power)
        least = [min(costs[way].sum() for way in every_route(links, [i], [], first_thru_node)) for i in (1, 3, 4)]
        assert costs @ volumes == pytest.approx(2 * sum(least), rel=1e-6)


@pytest.mark.parametrize("count", [20, "auto"])
def test_nobody_takes_a_closed_link(count):
    result = solve(Routing([*DETOURS[:-1], "1 7 1 1 inf 0 1"], TEN_TRIPS, count))
    assert result.statistics["mean_travel_time"] == pytest.approx([11.5])
    assert result.statistics["link_flow"][0, -1] == 0
    assert np.isnan(result.statistics["link_time"][0, -1])
    with pytest.raises(InputError, match="no route leads from 1 to 7 along open links"):
        Routing(["1 7 1 1 Inf 0 1"], TEN_TRIPS, count)


@pytest.mark.parametrize("count", [20, "auto"])
def test_tolls_and_length_cost_but_take_no_time(count):
    # The costs are 1 + v + 0.5 · 4 + 0.25 · 4 and 6 + 0.25 · 8, so v = 4.
    game = Routing(["1 7 1 4 1 1 1 50 4", "1 7 1 8 6 0 1 50 0"], TEN_TRIPS, count, 0.5, 0.25)
    result = solve(game, 1e-9)
    np.testing.assert_allclose(result.statistics["link_flow"], [[4, 6]], atol=1e-5)
    assert result.statistics["mean_travel_time"] == pytest.approx([0.4 * 5 + 0.6 * 6])
    assert result.values[0] == pytest.approx([-8])


@pytest.mark.parametrize("in_network", [True, False])
def test_the_files_own_factors_are_the_default_weights(in_network):
    links, factors = ["1 7 1 4 1 1 1 50 4", "1 7 1 8 6 0 1 50 0"], ["<TOLL FACTOR> 0.5", "<distance factor> 0.25"]
    files = ([*factors, *links], TEN_TRIPS) if in_network else (links, [*factors, *TEN_TRIPS])
    np.testing.assert_allclose(solve(Routing(*files)).statistics["link_flow"], [[4, 6]], atol=1e-5)
    unweighted = Routing(*files, toll_weight=0, distance_weight=0)
    np.testing.assert_allclose(solve(unweighted).statistics["link_flow"], [[5, 5]], atol=1e-5)
    with pytest.raises(InputError, match="<TOLL FACTOR> differs"):
        Routing([*factors, *links], ["<TOLL FACTOR> 2", *TEN_TRIPS])


def test_a_run_that_stored_no_weights_resumes_without_those_of_its_file(tmp_path):
    game = Routing(["<DISTANCE FACTOR> 2", "1 7 1 4 1 1 1", "1 7 1 8 6 0 1"], TEN_TRIPS, 2, 0, 0)
    FictitiousPlay(game).run(2, out=tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    for name in ("toll_weight", "distance_weight"):
        del config["game"]["arguments"][name]
    (tmp_path / "config.json").write_text(json.dumps(config | {"format_version": 1}))
    assert_same_numbers(resume_run(tmp_path, 4), FictitiousPlay(game).run(4))


def test_a_temperature_needs_a_number_of_routes():
    files = (["1 2 1 1 10 0 1", "1 2 1 1 10.5 0 1"], ["Origin 1", "2 : 1000;"])
    flows = solve(Routing(*files, routes=2), temperature=1).statistics["link_flow"][0]
    assert flows == pytest.approx(1000 / (1 + np.exp([-0.5, 0.5])))
    with pytest.raises(InputError, match="number of routes"):
        solve(Routing(*files), temperature=1)
    for agent in (ExactAgent(temperature=1), QLearningAgent(100, temperature=1)):
        with pytest.raises(InputError, match="number of routes"):
            FictitiousPlay(Routing(*files), agent).run(1)


@pytest.mark.parametrize(("gap", "space"), [("\t", " "), ("\t", "\xa0"), ("\t", "\u202f"), (" ", "\xa0")])
def test_digits_that_are_grouped_with_a_space_do_not_shift_the_columns(gap, space):
    with pytest.raises(InputError, match="line 1: '1 900' may be one number or two"):
        Routing([gap.join(["1", "7", f"1{space}900", "5", "6", "0.15", "4"])], TEN_TRIPS)


@pytest.mark.parametrize(
    ("network", "arguments", "message"),
    [
        (DETOURS, {"toll_weight": 1}, "toll in the ninth column"),
        (["~ init term capacity length fftt b power toll type", "1 7 1 1 1 1 1 5 1"], {"toll_weight": 1}, "ninth"),
        (DETOURS, {"distance_weight": -1}, "distance_weight"),
        (DETOURS, {"gap": 0}, "gap must be"),
        (DETOURS, {"routes": "all"}, "routes must be 'auto' or"),
        *((DETOURS, {"routes": each}, "same links") for each in ([], [3], ["1 1: 0 11"], ["1 1: 12"], ["1 0: 11"])),
        (["1 7 1 1 inf 0 1", "1 7 1 1 1 0 1"], {"routes": ["1 1: 0"]}, "same links"),
    ],
)
def test_bad_arguments(network, arguments, message):
    with pytest.raises(InputError, match=message):
        Routing(network, TEN_TRIPS, **arguments)


def test_stored_routes_are_not_found_again():
    stored = Routing(DETOURS, TEN_TRIPS, "auto", distance_weight=1).arguments()
    assert Routing(**stored).arguments() == stored
    # At that weight nobody took a detour, so none was stored.
    stale = Routing(DETOURS, ["Origin 1", "7 : 10;"], stored["routes"])
    with pytest.warns(GameWarning, match="routes='auto'"):
        assert solve(stale).statistics["relative_gap"] == pytest.approx([0.5])


def test_export_gives_link_flows_with_their_ends_and_can_leave_out_unused_routes(tmp_path, mfg):
    solve(Routing(["5 7 1 1 1 1 1", "5 6 1 1 2 0 1", "6 7 1 1 0.5 0 1"], ["Origin 5 7 : 1;"], "auto"), out=tmp_path)

    def table(name, *flags):
        assert mfg("export", tmp_path, *flags)[0] == 0
        return list(csv.DictReader((tmp_path / "tables" / name).read_text().splitlines()))

    flows = [(row["from"], row["to"], row["value"]) for row in table("vectors.csv") if row["statistic"] == "link_flow"]
    assert flows == [("5", "7", "1.0"), ("5", "6", "0.0"), ("6", "7", "0.0")]
    assert [len(table(name)) for name in ("policy.csv", "flow.csv")] == [2, 2]
    assert [len(table(name, "--only-played")) for name in ("policy.csv", "flow.csv")] == [1, 1]
