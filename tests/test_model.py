import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REFERENCE, SIR, make
from hypothesis import given
from hypothesis import strategies as st

import drugjax as dj
from drugjax.model import expression as ex
from drugjax.model.calculus import tangents
from drugjax.model.collect import gathered, hoisted
from drugjax.model.description import describe
from drugjax.model.model import equations_of
from drugjax.model.parser import parse
from drugjax.model.printer import to_text


def value_of(text, **names):
    return float(ex.evaluate([parse(text)], names)[0])


@pytest.mark.parametrize("name", REFERENCE)
def test_catalogue_has_the_reference_values_described(name):
    model = dj.load_model(name)
    assert model.parameters == REFERENCE[name]["parameters"]
    assert model.initial == pytest.approx(REFERENCE[name]["initial"], rel=1e-14)
    assert all(entry["about"] for entry in describe(model)["parameters"].values())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("1.5e2 + .5", 150.5),
        ("min(3, 1, 2) + max(1, 2)", 3),
        ("where(1 < 2, 5, 6) + (2 <= 1)", 5),
        ("sqrt(abs(-4)) * exp(log(3))", 6),
    ],
)
def test_expressions_follow_the_rules_of_arithmetic(text, expected):
    assert value_of(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.b",
        "a[0]",
        "2 x",
        "1 +",
        "",
        "exp(1, 2)",
        "1 < 2 < 3",
        "1e999",
        "(" * 500 + "1" + ")" * 500,
        "-" * 500 + "1",
        "1+" * 60_000 + "1",
    ],
    ids=lambda text: text[:12],
)
def test_anything_else_is_refused(text):
    with pytest.raises(dj.InputError):
        parse(text)


def test_a_long_sum_needs_no_recursion():
    total = parse("+".join(["x"] * 5000))
    assert pickle.loads(pickle.dumps(total)) is total is parse(to_text(total))


TEXTS = st.recursive(
    st.sampled_from(["x", "y", "a", "b", "2", "0.5"]),
    lambda inner: (
        st.builds("({}) {} ({})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("{}({})".format, st.sampled_from(["-", "tanh"]), inner)
    ),
    max_leaves=12,
)


@given(TEXTS)
def test_printing_and_collecting_keep_the_value(text):
    values = {name: np.float64(v) for name, v in zip("xyab", (1.37, 0.71, 2.9, 0.413), strict=True)}
    assert parse(to_text(parse(text))) is parse(text)
    (collected,), constants = hoisted(gathered([parse(text)], {"x", "y"}), {"x", "y"})
    with np.errstate(all="ignore"):
        expected = value_of(text, **values)
        known = dict(zip(constants, ex.evaluate(list(constants.values()), values), strict=True))
        if math.isfinite(expected):
            assert ex.evaluate([collected], values | known)[0] == pytest.approx(expected, abs=1e-9)


def test_users_names_win_over_python_and_constants():
    names = {
        "lambda": 0.1,
        "pi": 0.2,
        "e": 0.3,
        "β": 0.4,
        "µ": 0.5,
        "name": 0.6,
        "self": 0.7,
        "exp": 0.8,
    }
    model = make({"X": 1}, names, ["X>: (" + " + ".join(names) + ") * X"]).set(**{"lambda": 0.5})
    assert dj.simulate(model, [1])["X"][0] == pytest.approx(math.exp(-4), rel=1e-7)
    assert pickle.loads(pickle.dumps(model)).parameters == model.parameters


def test_pi_is_a_constant_only_beside_a_sine():
    assert dj.simulate(make({"X": 0}, {}, [">X: sin(pi * t)"]), [1])["X"][0] == pytest.approx(
        2 / math.pi
    )
    with pytest.raises(dj.InputError, match="'pi'"):
        make({"X": 0}, {}, [">X: pi"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"beta": -1}, "beta must be at least 0"),
        ({"u1": 1.5}, "u1 must be between 0 and 1"),
        ({"mu": math.nan}, "mu must be a finite"),
        ({"S": -1}, "initial value of S"),
        ({"mu": "1"}, "mu must be a number"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(dj.InputError, match=message):
        dj.SAHTR(**values)


class Sir(dj.Model):
    compartments = {"S": 762, "I": 1, "R": 0}
    users = ("I",)
    beta: float = dj.parameter(2.0)
    gamma: float = 0.5

    def flows(self, x, t):
        return {
            "infection": dj.Flow("S", "I", self.beta * x.S * x.I / (x.S + x.I + x.R), new=True),
            "recovery": dj.Flow("I", "R", per_capita=self.gamma),
        }


class Unwritable(Sir):
    def flows(self, x, t):
        rate = self.beta * x.S * x.I / jnp.sum(jnp.array([x.S, x.I, x.R]))
        return {**super().flows(x, t), "infection": dj.Flow("S", "I", rate, new=True)}


@pytest.mark.parametrize("kind", [Sir, Unwritable])
def test_a_python_class_equals_its_file(kind):
    expected = dj.simulate(dj.load_model(SIR), [5]).values
    np.testing.assert_allclose(dj.simulate(kind(), [5]).values, expected, rtol=1e-7)
    assert dj.sensitivity(eqx.tree_at(lambda m: m.beta, kind(), 3.0)) == pytest.approx(
        {"beta": 1, "gamma": -1}
    )
    swept = dj.sweep(kind(), {"beta": [2.0, 3.0]}, until=5, progress=False)
    np.testing.assert_allclose(swept["r0"], [4, 6])
    np.testing.assert_allclose(swept["final"][0], expected[0], rtol=1e-5)


def test_a_model_without_a_written_form_is_not_saved_wrongly(tmp_path):
    with pytest.raises(dj.InputError, match="no written form"):
        dj.save_model(Unwritable(), tmp_path / "model.toml")


def test_traced_jax_functions_keep_their_meaning(tmp_path):
    def rate(k, x, t):
        stepped = jnp.where((t > 1) & ~(t > 3), k**2, jax.nn.sigmoid(k))
        return stepped * jnp.clip(x, 0.1, 2) + jnp.log1p(x) + jnp.sqrt(k) * (t >= 2)

    class Odd(dj.Model):
        compartments = {"X": 1}
        k: float = 0.3

        def flows(self, x, t):
            return {"f": dj.Flow(None, "X", rate(self.k, x.X, t))}

    dj.save_model(Odd(), tmp_path / "odd.toml")
    written = describe(dj.load_model(tmp_path / "odd.toml"))["flows"]["f"]["rate"]
    for x, t in ((0.01, 0.5), (1.0, 2.0), (5.0, 4.0)):
        assert value_of(written, k=0.3, X=x, t=t) == pytest.approx(
            float(rate(0.3, x, jnp.array(t)))
        )


def test_python_branches_get_advice():
    class Branching(Sir):
        def flows(self, x, t):
            return {"f": dj.Flow("S", "I", self.beta if t > 1 else 0.0)}

    with pytest.raises(dj.InputError, match=r"jnp\.where"):
        dj.simulate(Branching(), [1])


def test_the_printed_preset_gives_the_printed_result():
    assert dj.Deterrence().preset("printed").alpha == 0.003


def test_a_custom_derivative_rule_is_kept(tmp_path):
    @jax.custom_jvp
    def rounded(x):
        return jnp.floor(x)

    rounded.defjvp(lambda primals, tangents: (rounded(*primals), 3 * tangents[0]))

    class Ruled(dj.Model):
        compartments = {"S": 1.0, "U": 0.01}
        users = ("U",)
        b: float = dj.parameter(0.0, range=(-10, 10))
        c: float = 1.5

        def flows(self, x, t):
            contact = jax.nn.softplus(self.b) * rounded(self.c)
            return {
                "start": dj.Flow("S", "U", contact * x.S * x.U, new=True),
                "stop": dj.Flow("U", "S", per_capita=0.5),
            }

    slopes = jax.grad(dj.r0)(Ruled())
    np.testing.assert_allclose([slopes.b, slopes.c], [1.01, 3 * 2.02 * math.log(2)])
    with pytest.warns(dj.DrugjaxWarning, match="derivative rule"):
        dj.save_model(Ruled(), tmp_path / "ruled.toml")
    assert float(dj.r0(dj.load_model(tmp_path / "ruled.toml"))) == pytest.approx(2.02 * math.log(2))


def test_two_loads_of_a_file_and_a_pickled_copy_are_one_type():
    first, second = dj.load_model(SIR), dj.load_model(SIR)
    assert first == second == pickle.loads(pickle.dumps(first))
    assert set(jax.tree.leaves(jax.tree.map(np.subtract, first, second))) == {0}


def test_a_pickled_rate_without_a_written_form_still_works():
    equations = equations_of(Unwritable())
    copy = pickle.loads(pickle.dumps(equations))
    assert copy == equations
    np.testing.assert_allclose(copy.field(np.array([1.0, 1, 2]), (2.0, 0.5)), [-0.5, 0, 0.5])


def test_the_new_keys_and_functions_take_no_name_away():
    names = ("sum", "mix", "flow", "floor", "start", "strata", "events", "tallies", "max_step")
    model = make({"X": 1}, dict.fromkeys(names, 0.1), [f"X>: ({' + '.join(names)}) * X"])
    assert model.start == model.strata == 0.1
    assert dj.simulate(model, [1])["X"][0] == pytest.approx(math.exp(-0.9), rel=1e-7)


def test_a_long_chain_of_lets_is_refused_by_its_size():
    lets = {"a0": "X", **{f"a{i + 1}": f"a{i} * X + {i + 1}" for i in range(26_000)}}
    with pytest.raises(dj.InputError, match="50,000 operations"):
        make({"X": 1}, {}, ["X>: a26000"], let=lets)


@pytest.mark.parametrize(
    "text",
    [
        "exp(x) * sin(y) / cos(x * y)",
        "x^y + sqrt(x) * log(y) - tanh(x)^2",
        "abs(x - 2) % y + max(x, y)",
    ],
)
def test_symbolic_derivatives_equal_those_of_jax(text):
    def value(x, y, root):
        return ex.evaluate([root], {"x": x, "y": y})[0]

    slope = tangents([parse(text)], {"x": ex.number(2), "y": ex.number(-3)})[0]
    expected = jax.jvp(lambda x, y: value(x, y, parse(text)), (1.3, 0.4), (2.0, -3.0))[1]
    assert float(value(1.3, 0.4, slope)) == pytest.approx(float(expected))
