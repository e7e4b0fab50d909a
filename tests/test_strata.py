"""Stratified models, against the same models written out cell by cell."""

import itertools
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CASES, make
from scipy.integrate import solve_ivp

import drugjax as dj
from drugjax.model import expression as ex
from drugjax.model.description import build_model, describe
from drugjax.model.model import equations_of, unpack

AGE, SEX = ["15-24", "25-44", "45-64"], ["female", "male"]
CONTACTS = [[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]
# From SciPy at 1e-12.
USERS_AT_20 = [[1909.1216, 4030.1684], [2074.6462, 4598.2094], [625.9388, 1440.1373]]


class Ages(dj.Model):
    strata = {"age": AGE, "sex": SEX}
    compartments = {
        "S": [[24000, 25000], [45000, 44000], [41000, 38000]],
        "U": {"by": "sex", "value": {"female": 200, "male": 900}},
        "T": 50,
    }
    users = ("U", "T")
    contacts: jax.Array = dj.parameter(CONTACTS, by=("age", "age"))
    beta: jax.Array = dj.parameter([0.5, 0.2, 0.05], by="age")
    risk: jax.Array = dj.parameter({"female": 0.6, "male": 1.4}, by="sex")
    years: jax.Array = dj.parameter([10, 20, 20], by="age")
    mu: float = 0.005

    def flows(self, x, t):
        prevalence = dj.sum(x.U, "sex") / dj.sum(x.S + x.U + x.T, "sex")
        force = self.beta * self.risk * dj.mix(self.contacts, prevalence)
        return {
            "entry": dj.Flow(None, "S['15-24']", 2500),
            "ageing": dj.Flow("*", along="age", per_capita=1 / self.years),
            "leaving": dj.Flow("*['45-64']", per_capita=1 / self.years),
            "initiation": dj.Flow("S", "U", per_capita=force, new=True),
            "treatment": dj.Flow("U", "T", per_capita=0.3),
            "relapse": dj.Flow("T", "U", per_capita=0.4),
            "recovery": dj.Flow("T", "S", per_capita=0.3),
            "death": dj.Flow("*", per_capita=self.mu),
        }


class PlainJax(Ages):
    def flows(self, x, t):
        prevalence = x.U.sum(1) / (x.S + x.U + x.T).sum(1)
        force = self.beta * self.risk * (np.array(CONTACTS) @ prevalence)[:, None]
        return {**super().flows(x, t), "initiation": dj.Flow("S", "U", force * x.S, new=True)}


def users_at_20(model):
    return dj.simulate(model, [20.0])["U"][0]


@pytest.mark.parametrize("kind", [Ages, PlainJax])
def test_a_python_class_by_age_and_sex(kind):
    found = dj.simulate(kind(), [20])
    np.testing.assert_allclose(found.to_xarray()["U"].sel(time=20), USERS_AT_20, rtol=1e-7)
    assert found.to_xarray()["U"].sel(age="25-44", sex="male") == found["U[25-44, male]"]
    assert found["U"][0] == pytest.approx(14678.22173, rel=1e-8)
    assert found["U[male]"][0] == pytest.approx(np.sum(USERS_AT_20, 0)[1], rel=1e-7)


def test_the_gradient_by_a_parameter_with_strata():
    with jax.numpy_rank_promotion("raise"):
        slopes = jax.grad(lambda beta: users_at_20(Ages(beta=beta)))(Ages().beta)
    assert slopes[0] == pytest.approx(77333.58, rel=1e-7)


def test_a_class_is_saved_with_its_strata_and_pickled_as_the_same_type():
    model = build_model(describe(Ages().set(**{"beta[25-44]": 0.2, "T[male]": 50})))
    assert users_at_20(model) == pytest.approx(14678.22173, rel=1e-8)
    copy = pickle.loads(pickle.dumps(model.set(mu=0.1)))
    assert jax.tree.structure(copy) == jax.tree.structure(model) and copy.mu == 0.1


def test_cells_are_set_by_label():
    model = Ages().set(beta=0.1, **{"beta[45-64]": 0.3, "U[male]": 7, "U[15-24, female]": 1})
    assert model.beta.tolist() == [0.1, 0.1, 0.3]
    assert model.initial["U"].tolist() == [[1, 7], [200, 7], [200, 7]]
    with pytest.raises(dj.InputError, match=r"level of age.*'15-25'.*Did you mean '15-24'"):
        Ages(**{"beta[15-25]": 1})


def random_pair(seed):
    """A model by age and region, and the same one with a name for each cell."""
    rng = np.random.default_rng(seed)
    ages, regions = (range(rng.integers(2, 4)) for _ in range(2))
    cells = list(itertools.product(ages, regions))
    shapes = {
        "c": (["age", "age"], (len(ages),) * 2),
        "m": (["region", "region"], (len(regions),) * 2),
        "b": (["region", "age"], (len(regions), len(ages))),
        "g": (["age"], (len(ages),)),
    }
    values = {name: rng.uniform(0.1, 1, shape) for name, (_, shape) in shapes.items()}
    start = {name: rng.uniform(1, 100, (len(ages), len(regions))) for name in "SU"}
    old, home = rng.choice(ages), rng.choice(regions)
    flows = {
        "births": {"to": "S['a0']", "rate": "g * sum(S, age) / 10"},
        "ageing": {"from": "*", "along": "age", "per_capita": "g"},
        "moving": {"from": "*", "across": "region", "per_capita": "m / 2"},
        "start": {"from": "S", "to": "U", "per_capita": "b * mix(c, U / (S + U))", "new": True},
        "jail": {"from": "U", "to": "P", "per_capita": f"U['a{old}'] / sum(S)"},
        "release": {"from": "P", "to": "S", "per_capita": "b"},
        "home": {"from": f"U['r{home}']", "to": "S", "per_capita": "b"},
        "skip": {"from": "S['a0']", "to": "S['a1']", "per_capita": "g"},
    }
    stratified = build_model(
        {
            "strata": {"age": [f"a{a}" for a in ages], "region": [f"r{r}" for r in regions]},
            "compartments": {**start, "P": {"only": ["region"], "value": 3}},
            "parameters": {n: {"by": by, "value": values[n]} for n, (by, _) in shapes.items()},
            "flows": flows,
        }
    )
    everyone = "+".join(f"S{a}{r}" for a, r in cells)
    plain = [f">S0{r}: g0 * ({'+'.join(f'S{a}{r}' for a in ages)}) / 10" for r in regions]
    plain += [f"S0{r}>S1{r}: g0 * S0{r}" for r in regions]
    for a, r in cells:
        mixed = "+".join(f"c{a}{j} * U{j}{r} / (S{j}{r} + U{j}{r})" for j in ages)
        plain += [f"S{a}{r}>U{a}{r}: b{r}{a} * ({mixed}) * S{a}{r}"]
        plain += [
            f"U{a}{r}>P{r}: U{old}{r} / ({everyone}) * U{a}{r}",
            f"P{r}>S{a}{r}: b{r}{a} * P{r}",
        ]
        plain += [f"U{a}{r}>S{a}{r}: b{r}{a} * U{a}{r}"] * int(r == home)
        for x in "SU":
            plain += [f"{x}{a}{r}>{x}{a + 1}{r}: g{a} * {x}{a}{r}"] * (a + 1 in ages)
            plain += [f"{x}{a}{r}>{x}{a}{k}: m{r}{k} / 2 * {x}{a}{r}" for k in regions if k != r]
    plain += [f"P{r}>P{k}: m{r}{k} / 2 * P{r}" for r, k in itertools.permutations(regions, 2)]

    def by_cell(arrays):
        return {n + "".join(map(str, i)): v for n in arrays for i, v in np.ndenumerate(arrays[n])}

    return stratified, make(
        by_cell({**start, "P": np.full(len(regions), 3)}), by_cell(values), plain
    )


def numpy_field(model):
    """Without JAX's tracing, which is slow for a model that is written out."""
    equations, parameters, _ = unpack(model)

    def field(y, values=parameters):
        known = dict(zip(equations.inputs, (*values, *y), strict=True))
        return np.array(ex.evaluate(equations.derivatives, known))

    return field


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_random_model_equals_itself_written_out(seed):
    stratified, plain = random_pair(seed)
    field, (_, parameters, initial) = numpy_field(plain), unpack(plain)
    rng = np.random.default_rng(seed)
    weights, direction = rng.normal(size=len(initial)), rng.normal(size=len(parameters))

    def solved(step):
        values, start = parameters + step * direction, np.array(initial, complex)
        return solve_ivp(lambda _, y: field(y, values), (0, 3), start, "DOP853", rtol=1e-11).y[
            :, -1
        ]

    expected = solved(1e-20j)  # a complex step gives the derivative too
    np.testing.assert_allclose(dj.simulate(stratified, [3]).values[0], expected.real, rtol=1e-6)
    slopes = jax.grad(lambda m: dj.simulate(m, [3.0]).values[0] @ weights)(stratified)
    found = np.concatenate([np.ravel(own) for own in slopes.parameters.values()]) @ direction
    assert found == pytest.approx(1e20 * expected.imag @ weights, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_every_view_of_a_random_model_has_its_rates(seed):
    stratified, plain = random_pair(seed)
    equations, parameters, initial = unpack(stratified)
    state = equations.state(initial)
    expected = numpy_field(plain)(state)
    written = equations.written_out()
    known = dict(zip(written.inputs, equations.join(parameters, initial), strict=True))
    np.testing.assert_allclose(ex.evaluate(written.derivatives, known), expected, atol=1e-11)
    moved = np.zeros(len(state) + 1)
    for flow in equations.flows:
        rate = ex.evaluate([flow.rate], equations.scope(state, parameters))[0]
        for cells, sign in zip(equations.channels(flow), (-1, 1), strict=True):
            np.add.at(moved, cells, sign * np.ravel(equations.strata.compact(rate, flow.axes)))
    np.testing.assert_allclose(moved[:-1], expected, atol=1e-11)


def areas(count, flows, parameters, **more):
    return build_model(
        {
            "strata": {"area": {"first": 1, "last": count}},
            "compartments": {"U": 100, "T": 0},
            "parameters": parameters,
            "flows": flows,
            **more,
        }
    )


@pytest.mark.slow
def test_stiff_areas_are_solved_block_by_block_with_reverse_gradients():
    flows = {
        "enter": {"from": "U", "to": "T", "per_capita": "slow"},
        "leave": {"from": "T", "per_capita": "1e6"},
    }
    slow = np.linspace(0.1, 2, 3000)
    model = areas(3000, flows, {"slow": {"by": "area", "value": slow}})
    assert equations_of(model).blocks.shape == (3000, 2)
    slopes = jax.grad(lambda k: dj.simulate(model.set(slow=k), [2.0], rtol=1e-7)["U"][0])(slow)
    np.testing.assert_allclose(slopes, -200 * np.exp(-2 * slow), rtol=1e-5)


@pytest.mark.slow
def test_reverse_mode_goes_through_switches_events_and_more_steps_than_its_tape_holds():
    when = np.repeat([1.0, 2.5, 2.5, 4.0], 40)
    season = "k * (t > when) * (1 + sin(40 * pi * t))"
    model = areas(
        160,
        {"treat": {"from": "U", "to": "T", "per_capita": season}},
        {"when": {"by": "area", "value": when}, "k": 0.2, "reach": 0.3},
        events={"raid": {"at": 3, "from": "U", "to": "T", "share": "reach"}},
    )

    def exact(m):
        area = 5 - m.when + (jnp.cos(40 * jnp.pi * m.when) - 1) / (40 * jnp.pi)
        return jnp.sum(m.initial["U"] * (1 - m.reach) * jnp.exp(-m.k * area))

    found, expected = (jax.grad(f)(model) for f in (lambda m: dj.simulate(m, [5.0])["U"][0], exact))
    for own, right in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, right, rtol=1e-6)


@pytest.mark.slow
def test_many_inputs_work_in_every_mode_of_autodiff():
    rates = np.linspace(0.1, 1, 20)
    flows = {"treat": {"from": "U", "to": "T", "per_capita": "k"}}
    model = areas(20, flows, {"k": {"by": "area", "value": rates}})

    def final(k):
        return dj.simulate(model.set(k=k), [1.0, 2.0])["U"][1]

    np.testing.assert_allclose(jax.jacfwd(final)(rates), -200 * np.exp(-2 * rates), rtol=1e-6)
    np.testing.assert_allclose(
        jax.hessian(final)(rates), np.diag(400 * np.exp(-2 * rates)), rtol=1e-6, atol=1e-9
    )
    many = np.outer([1, 2], rates)
    found = jax.jit(jax.vmap(jax.grad(final)))(many)
    np.testing.assert_allclose(found, -200 * np.exp(-2 * many), rtol=1e-6)


def test_reverse_mode_is_controlled_where_the_state_does_not_move():
    flows = {"spread": {"to": "T", "rate": "2 * T * (1 + where(T > 1e9, log(T), 0))"}}
    model = areas(20, flows, {})
    slopes = jax.grad(lambda start: dj.simulate(model.set(T=start), [5.0])["T"][0])(np.zeros(20))
    np.testing.assert_allclose(slopes, np.exp(10), rtol=1e-6)


def test_each_area_runs_out_of_people_at_its_own_time():
    places = np.array([10.0, 25, 25, 50])
    flows = {"treat": {"from": "U", "to": "T", "rate": "where(U > 0, places, 0)"}}
    found = dj.simulate(areas(4, flows, {"places": {"by": "area", "value": places}}), [3, 6])
    expected = np.maximum(100 - np.outer([3, 6], places), 0)
    np.testing.assert_allclose(found.to_xarray()["U"], expected, rtol=1e-9, atol=1e-10)


@pytest.mark.slow
def test_a_solver_of_diffrax_gives_the_same_state_and_gradient():
    def final(beta):
        choices = {"solver": diffrax.Dopri8(), "adjoint": diffrax.RecursiveCheckpointAdjoint()}
        controller = diffrax.PIDController(rtol=1e-9, atol=1e-9)
        return dj.simulate(Ages(beta=beta), [20.0], stepsize_controller=controller, **choices)["U"][
            0
        ]

    value, slopes = jax.value_and_grad(final)(Ages().beta)
    assert (float(value), float(slopes[0])) == pytest.approx((14678.22173, 77333.58), rel=1e-6)
    with pytest.raises(dj.InputError, match="switches"):
        dj.simulate(make({"X": 1}, {}, [">X: t > 1"]), [2], solver=diffrax.Heun())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows": {"f": {"to": "P", "rate": "U"}}}, r"flows.f: its rate is by sex, but neither"),
        ({"flows": {"f": {"to": "U", "rate": "sum(P, sex)"}}}, "not by sex"),
        ({"flows": {"f": {"to": "U", "rate": "c"}}}, "matrix by age: use mix"),
        ({"flows": {"f": {"to": "U", "rate": "mix(U, U)"}}}, "mix takes a matrix"),
        ({"flows": {"f": {"to": "U['other']", "rate": 1}}}, r"both age and sex: write \[age="),
        ({"flows": {"f": {"to": "U['old']", "rate": "U[3]"}}}, "a level in quotes"),
        ({"flows": {"f": {"from": "P", "along": "sex", "rate": 1}}}, "every level of sex"),
        ({"flows": {"f": {"from": "U", "across": "age", "rate": 1}}}, "needs a matrix"),
        ({"compartments": {"U": [1, 2], "P": 0}}, r"compartments.U: .*2 \(age\) by 2 \(sex\)"),
        ({"parameters": {"k": {"by": "age", "value": {"old": 1}}}}, "'other' of age"),
        ({"strata": {"age": {"first": 1, "last": 10**12}}}, "100,000 cells"),
        ({"strata": dict.fromkeys(("age", "sex"), range(400))}, "100,000 cells"),
        ({"strata": {"age": ["a", "a"]}}, "strata.age: the level 'a' is listed twice"),
    ],
)
def test_errors_name_the_stratum(changes, message):
    description = {
        "strata": {"age": ["old", "other"], "sex": ["male", "other"]},
        "compartments": {"U": 1, "P": {"only": ["age"], "value": 0}},
        "parameters": {"c": {"by": ["age", "age"], "value": 1}},
        "flows": {"f": {"from": "U", "rate": "U[age='other']"}},
    }
    build_model(description)
    with pytest.raises(dj.InputError, match=message):
        build_model({**description, **changes})


def test_the_files_give_their_published_and_reference_values():
    ages, years, polymod = (
        dj.load_model(CASES / "ages" / f"{name}.toml") for name in ("model", "years", "polymod")
    )
    np.testing.assert_allclose(dj.simulate(ages, [20]).to_xarray()["U"][0], USERS_AT_20, rtol=1e-7)
    assert users_at_20(years) == pytest.approx(30329.9722, rel=1e-8)
    final = dj.simulate(polymod, [3000]).to_xarray().isel(time=0)
    shares = final["R"] / (final["S"] + final["I"] + final["R"])
    # As the R package finalsize gives them.
    np.testing.assert_allclose(shares, [0.328499, 0.105324, 0.069952], atol=1e-5)


@pytest.mark.slow
def test_the_gradient_by_forty_years_of_age():
    years = dj.load_model(CASES / "ages" / "years.toml")
    slopes = jax.grad(lambda beta: users_at_20(years.set(beta=beta)))(years.beta)
    assert slopes[20 - 15] == pytest.approx(10592.329, rel=1e-7)
