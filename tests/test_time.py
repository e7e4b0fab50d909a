"""Inputs, events, tallies and the start of a model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CASES, make
from scipy.interpolate import PchipInterpolator

import drugjax as dj
from drugjax.model import expression as ex
from drugjax.model.description import build_model, describe
from drugjax.model.model import unpack
from drugjax.solve.integrate import integrate
from drugjax.solve.march import Problem

pytestmark = pytest.mark.filterwarnings("ignore:the input funding has no values")
# S, U and T at 5 and 10, from SciPy at 1e-12.
CAMPAIGN = [[95090.520, 2642.7066, 2336.9811], [89961.945, 7925.0522, 1734.2117]]


class Campaign(dj.Model):
    compartments = {"S": 98000, "U": 1500, "T": 500}
    users = ("U", "T")
    tallies = {"deaths": "flow(overdose)"}
    amnesty_at: float = 4.5
    reach: float = dj.parameter(0.4, range=(0, 1))
    potency: dj.Input = dj.Input([0, 2, 5, 10], [1, 1.2, 3, 2.5])
    funding: dj.Input = dj.Input([0, 3, 7], [1, 1.5, 0.8], interpolate="step")

    def flows(self, x, t):
        return {
            "initiation": dj.Flow("S", "U", per_capita=0.35 * x.U / (x.S + x.U + x.T), new=True),
            "treatment": dj.Flow("U", "T", per_capita=0.2 * self.funding(t)),
            "relapse": dj.Flow("T", "U", per_capita=0.3),
            "recovery": dj.Flow("T", "S", per_capita=0.3),
            "overdose": dj.Flow("U", per_capita=0.01 * self.potency(t)),
        }

    def events(self, x, t):
        return {
            "amnesty": dj.Event("U", "T", at=self.amnesty_at, share=self.reach),
            "release": dj.Event(None, "U", at=1, every=2, count=100),
        }


def test_a_campaign_in_python_and_as_it_is_saved():
    for model in (Campaign(), build_model(describe(Campaign()))):
        found = dj.simulate(model, [5, 10])
        np.testing.assert_allclose(found.values[:, :3], CAMPAIGN, rtol=1e-7)
        # Everyone is counted: those there at first, and 100 more at each release.
        np.testing.assert_allclose(found.values.sum(1), [100_300, 100_500], rtol=1e-12)
        assert found.compartments[-1] == "deaths"


def test_gradients_by_the_times_shares_and_values_of_events_and_inputs():
    def users(model):
        return dj.simulate(model, [10.0], rtol=1e-10)["U"][0]

    model = Campaign(funding=dj.Input([0, 3.3, 7.6], [1, 1.5, 0.8], interpolate="step"))
    slopes = jax.grad(users)(Campaign())
    assert (float(slopes.amnesty_at), float(slopes.reach)) == pytest.approx(
        (-19.94594, -4451.604), rel=1e-6
    )
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: rng.uniform(size=np.shape(leaf)), model)
    direction.potency.times[[0, 2, 3]] = direction.funding.times[0] = 0  # these tie with others
    up, down = (jax.tree.map(lambda v, d, h=h: v + h * d, model, direction) for h in (1e-4, -1e-4))
    found = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(users)(model), direction)))
    assert found == pytest.approx(float(users(up) - users(down)) / 2e-4, rel=1e-6)


def test_an_input_says_when_it_is_held_level_and_can_be_replaced_by_a_longer_one():
    with pytest.warns(dj.DrugjaxWarning, match="potency has no values after 10"):
        dj.simulate(Campaign(), [5, 12])
    times = np.arange(11.0)
    model = Campaign().set(potency=dj.Input(times, Campaign().potency(times)))
    np.testing.assert_allclose(dj.simulate(model, [5, 10]).values[:, :3], CAMPAIGN, rtol=1e-7)


def test_a_smooth_input_does_not_overshoot_and_is_integrated_by_level():
    times, values = np.array([0, 1, 2, 2.5, 6, 7, 9.0]), np.array([1, 1, 2, 8, 9, 3, 3.0])
    at = np.linspace(0, 9, 200)
    expected = PchipInterpolator(times, values)
    np.testing.assert_allclose(dj.Input(times, values, interpolate="smooth")(at), expected(at))
    series = {
        "times": times,
        "values": np.outer(values, [1, 2]),
        "interpolate": "smooth",
        "by": "sex",
    }
    model = build_model(
        {
            "strata": {"sex": ["f", "m"]},
            "compartments": {"X": 0},
            "inputs": {"arrivals": series},
            "flows": {"arrive": {"to": "X", "rate": "arrivals"}},
        }
    )
    found = dj.simulate(model, [8]).values[0]
    np.testing.assert_allclose(found, np.array([1, 2]) * expected.integrate(0, 8), rtol=1e-9)


def test_events_happen_in_turn_from_the_start_and_before_a_saved_time():
    events = {
        "past": {"at": [2019, 2020.5, "late"], "to": "X", "count": 1000},
        "tenths": {"at": 2019.5, "every": 0.1, "until": 2020.3, "to": "X", "count": 1},
        "halving": {"at": 2020.3, "from": "X", "share": 0.5},
    }
    model = make({"X": 0}, {"late": 2020.1}, [], events=events, start=2020)
    found = dj.simulate(model, [2020, 2020.1, 2020.3, 2021])["X"]
    assert found.tolist() == [1, 1002, 502, 1502]
    with pytest.warns(dj.DrugjaxWarning, match="is over before the start"):
        assert dj.simulate(model, [2020.4, 2020.5, 2021, 2022], start=2020.4)["X"][0] == 0


def test_a_tally_is_not_drained_and_may_be_negative():
    model = make({"X": 10}, {}, ["*>: X * 0 + 1"], tallies={"lived": "X", "lost": "-flow(f0)"})
    np.testing.assert_allclose(dj.simulate(model, [2]).values[0], [8, 18, -2])


def test_a_counter_that_restarts_keeps_tiny_totals_exact():
    equations, parameters, initial = unpack(make({"X": 9000}, {}, ["X>: X"]))
    counted = equations.with_counters({"n": ex.symbol("X")}, restart=True)
    problem = Problem(parameters, counted.padded(initial), 0.0, np.array([60.0, 61.0]))
    totals = integrate(counted, "explicit", problem, 1e-8, 10_000)[0][:, 1]
    np.testing.assert_allclose(totals, [9000, 9000 * (math.exp(-60) - math.exp(-61))], rtol=1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"events": {"e": {"at": "X", "to": "X", "count": 1}}}, "events.e: its times may"),
        ({"events": {"e": {"at": 1, "from": "X", "share": 2}}}, "share must be between 0 and 1"),
        ({"events": {"e": {"at": 1, "every": 0, "to": "X", "count": 1}}}, "every must be above 0"),
        ({"events": {"e": {"at": 1, "to": "X", "share": 1}}}, "give count"),
        ({"tallies": {"n": "flow(f1)"}}, "tallies.n: unknown flow 'f1'"),
        ({"tallies": {"n": "X"}, "let": {"m": "n"}}, "n is a tally"),
        ({"inputs": {"k": {"times": [1, 1], "values": [1, 2]}}}, "inputs.k: times must increase"),
        ({"inputs": {"k": {"times": [1, 2], "values": [1]}}}, "2 times, but 1 values"),
    ],
)
def test_bad_timing_is_named(more, message):
    with pytest.raises(dj.InputError, match=message):
        make({"X": 1}, {}, ["X>: X"], **more)


def test_the_campaign_file():
    found = dj.simulate(dj.load_model(CASES / "campaign" / "model.toml"), [5, 10])
    np.testing.assert_allclose(found.values, CAMPAIGN, rtol=1e-7)
