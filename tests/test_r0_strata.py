"""R0, its indices and the equilibria of models with strata."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analysis_models import TOWNS, flow, stratified
from helpers import CASES, make
from scipy.optimize import brentq

import drugjax as dj
from drugjax.analysis import drug_free
from drugjax.analysis.batch_r0 import batch_r0, r0_kernels
from drugjax.analysis.effective import effective_number
from drugjax.analysis.indices import index_names
from drugjax.analysis.summary import reproduction
from drugjax.model.model import unpack
from drugjax.solve.batch import Batch

AGES = CASES / "ages"
MIXED = stratified(
    {"age": ["a", "b", "c"]},
    {"S": 100, "U": 1, "T": 0},
    {
        "contacts": {"by": ["age", "age"], "value": 1 / 3},
        "beta": {"by": "age", "value": 0.9},
        "treat": {"by": "age", "value": 0.5},
        "ageing": 0.0,
    },
    ("U", "T"),
    entry=flow(None, "S", "10"),
    older=flow("*", None, "ageing", along="age"),
    start=flow("S", "U", "beta * mix(contacts, U / (S + U + T))", new=True),
    treatment=flow("U", "T", "treat"),
    relapse=flow("T", "U", "0.3"),
    death=flow("*", None, "0.1"),
)
UNSTRATIFIED = 0.9 / (0.6 - 0.5 * 0.3 / 0.4)


def written_out_cell_by_cell():
    """MIXED with a name for each cell, in the same order."""
    levels, flows = range(3), []
    for i in levels:
        force = " + ".join(f"c{i}{j} * U{j} / (S{j} + U{j} + T{j})" for j in levels)
        flows += [f">S{i}: 10", f"+S{i}>U{i}: b{i} * S{i} * ({force})"]
        flows += [f"U{i}>T{i}: r{i} * U{i}", f"T{i}>U{i}: 0.3 * T{i}"]
        flows += [f"{x}{i}>: 0.1 * {x}{i}" for x in "SUT"]
        flows += [f"{x}{i}>{x}{i + 1}: ageing * {x}{i}" for x in "SUT" if i < 2]
    names = [f"c{i}{j}" for i in levels for j in levels] + [f"{x}{i}" for x in "br" for i in levels]
    cells = {f"{x}{i}": 1 for x in "SUT" for i in levels}
    return make(cells, dict.fromkeys([*names, "ageing"], 1), flows, list(cells)[3:])


def random_values(rng):
    return {
        "contacts": rng.uniform(0.1, 1, (3, 3))
        * ((rng.uniform(size=(3, 3)) < 0.5) | np.eye(3, dtype=bool)),
        "beta": rng.uniform(0.02, 0.6, 3),
        "treat": rng.uniform(0.1, 1, 3),
        "ageing": rng.uniform(0, 0.2),
    }


def flat(values):
    return np.concatenate([np.ravel(value) for value in values.values()])


@pytest.mark.slow
def test_a_random_stratified_model_equals_itself_written_out():
    long, rng = written_out_cell_by_cell(), np.random.default_rng(1)
    by_level = jax.value_and_grad(lambda values: dj.r0(MIXED.set(**values)))
    by_name = jax.value_and_grad(
        lambda v: dj.r0(long.set(**dict(zip(long.parameters, v, strict=True))))
    )
    for _ in range(8):
        values = random_values(rng)
        (ours, slopes), (theirs, expected) = by_level(values), by_name(jnp.array(flat(values)))
        assert ours == pytest.approx(float(theirs), rel=1e-12)
        np.testing.assert_allclose(flat({k: slopes[k] for k in values}), expected, atol=1e-11)


def test_r0_is_above_one_exactly_when_the_drug_free_state_is_unstable():
    rng, sides = np.random.default_rng(2), set()
    for _ in range(40):
        values = random_values(rng)
        found = reproduction(MIXED.set(**values))
        ageing = values["ageing"] * (np.diag([1, 1, 0]) - np.eye(3, k=-1)) + 0.1 * np.eye(3)
        people, treat = np.linalg.solve(ageing, np.full(3, 10)), np.diag(values["treat"])
        new = (values["beta"] * people)[:, None] * values["contacts"] / people[None, :]
        back = 0.3 * np.eye(3)
        jacobian = np.block([[new - treat - ageing, back], [treat, -back - ageing]])
        assert (found.value > 1) == (np.linalg.eigvals(jacobian).real.max() > 0)
        sides.add(found.value > 1)
        matrix = new @ np.linalg.inv(treat + ageing - back @ np.linalg.solve(back + ageing, treat))
        shares = np.array(list(found.share.values()))
        np.testing.assert_allclose(matrix @ shares, found.value * shares, atol=1e-11)
    assert sides == {True, False} and shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("contacts", [1 / 3, np.eye(3), np.roll(np.eye(3), 1, 0)])
def test_identical_levels_give_the_unstratified_r0_and_indices(contacts):
    model = MIXED.set(contacts=contacts)
    assert dj.r0(model) == pytest.approx(UNSTRATIFIED, rel=1e-12)
    indices = dj.sensitivity(model)
    assert (indices["beta"], indices["treat"]) == pytest.approx((1, -0.125 / 0.225), rel=1e-10)
    apart = np.ndim(contacts) and contacts[0, 0] == 1
    assert indices["beta[b]"] == pytest.approx(np.nan if apart else 1 / 3, nan_ok=True)


@pytest.mark.slow
def test_ages_and_sexes(cli):
    status, out, _ = cli("r0", AGES / "model.toml", "--json")
    assert status == 0 and out["r0"] == pytest.approx(1.69733275, rel=1e-8) and "r0_by" not in out
    by_age = [out["drug_free"][f"S[{age}, male]"] for age in ("15-24", "25-44", "45-64")]
    assert by_age == pytest.approx([23809.52, 43290.04, 39354.58], rel=2e-7)
    assert out["drug_free"]["S"] == pytest.approx(2 * sum(by_age))
    assert out["share"]["15-24, male"] / out["share"]["15-24, female"] == pytest.approx(1.4 / 0.6)
    model = dj.load_model(AGES / "model.toml")
    indices = dj.sensitivity(model)
    assert (indices["beta"], indices["beta[15-24]"]) == pytest.approx((1, 0.760868), rel=1e-6)
    assert indices.to_xarray()["beta"].sel(age="15-24") == indices["beta[15-24]"]
    assert reproduction(model).to_xarray()["share"].dims == ("age", "sex")
    slopes = dj.trajectory_sensitivity(model, [20.0], "U", normalised=False)
    assert slopes["beta[15-24]"].item() == pytest.approx(77333.58, rel=1e-6)


@pytest.mark.parametrize(("name", "r0"), [("years", 1.41087312), ("polymod", 1.171758)])
def test_a_linear_or_steady_drug_free_state_needs_no_solver(name, r0, monkeypatch):
    monkeypatch.setattr(drug_free, "_settle", None)
    assert dj.r0(dj.load_model(AGES / f"{name}.toml")) == pytest.approx(r0, rel=5e-7)


def test_levels_that_do_not_interact_have_their_own_r0():
    found = reproduction(TOWNS)
    assert found.by == pytest.approx({"north": 0.4 / 0.52, "south": 0.2 / 0.52})
    assert found.value == found.by["north"] and found.share is None
    indices = dj.sensitivity(TOWNS)
    assert (indices["spread[north]"], indices["spread[south]"]) == pytest.approx((1, 0))
    table = dj.interactions(TOWNS.set(spread=1))
    assert table.loc["r", "r"] == pytest.approx(-0.5 * 0.02 / 0.52**2)
    assert np.isnan(table.loc["spread[north]", "r"]) and "tie" in table.attrs["notes"][0]


def test_users_go_back_to_origins_with_other_strata():
    model = stratified(
        {"sex": ["f", "m"]},
        {"S": [100, 300], "U": {"value": 40, "only": []}},
        {"b": {"by": "sex", "value": [1e-3, 2e-3]}},
        start=flow("S", "U", "b * U", new=True),
        stop=flow("U", None, "1"),
    )
    assert dj.drug_free(model) == pytest.approx({"S[f]": 110, "S[m]": 330, "U": 0})
    assert dj.r0(model) == pytest.approx(0.77)


def test_too_many_interacting_users_are_refused_at_once():
    def model(contact):
        flows = {"start": flow("S", "U", contact, new=True), "stop": flow("U", "S", "1")}
        places = {"place": {"first": 1, "last": 5001}}
        return stratified(places, {"S": 2, "U": 0}, {"b": 1}, **flows)

    with pytest.raises(dj.InputError, match="at most 5,000 interacting cells of users"):
        dj.r0(model("sum(U)"))
    with pytest.raises(dj.InputError, match="at most 10,000 cells"):
        dj.equilibria(model("U"))
    with pytest.raises(dj.InputError, match="at most 200 cells"):
        dj.bifurcation(model("U"), "b", 0, 1)
    assert dj.r0(model("U")) == pytest.approx(2)


@pytest.mark.slow
def test_a_batch_gives_each_members_r0_and_indices():
    members = [MIXED.set(**random_values(np.random.default_rng(3))), MIXED.set(contacts=np.eye(3))]
    equations = unpack(MIXED)[0]
    inputs = np.array([equations.join(*unpack(member)[1:]) for member in members]).T
    rows = batch_r0(Batch.whole(equations, inputs), "named_indices")
    for member, (r0, *indices, status) in zip(members, rows.T, strict=True):
        assert status == 0 and r0 == pytest.approx(float(dj.r0(member)), rel=1e-12)
        named = dict(zip(index_names(equations), indices, strict=True))
        assert named == pytest.approx(dj.sensitivity(member), nan_ok=True, abs=1e-12)


@pytest.mark.slow
def test_the_endemic_state_of_mixing_levels_its_indices_and_its_r_t():
    free, endemic = found = dj.equilibria(MIXED)
    assert free.drug_free and not free.stable and endemic.stable
    assert endemic.state["S[b]"] == pytest.approx(100 / UNSTRATIFIED, rel=1e-10)
    assert found.to_xarray()["U"].dims == ("equilibrium", "age")
    table = dj.endemic_sensitivity(MIXED)
    assert (table.loc["beta", "S"], table.loc["beta[a]", "S"]) == pytest.approx((-1, -1 / 3))
    uneven = MIXED.set(beta=[0.3, 0.9, 2], ageing=0.1)
    equations, parameters, _ = unpack(uneven)
    state = np.array(list(dj.equilibrium(uneven).values()))
    number = jax.jit(effective_number, static_argnums=0)(equations, parameters, state, 0.0)
    assert number == pytest.approx(1, rel=1e-9)
    assert dj.global_stability(MIXED, samples=500).h1_counterexample is None


@pytest.mark.slow
def test_a_bifurcation_in_one_cell_and_in_all():
    whole = dj.bifurcation(MIXED, "beta", 0.05, 1)
    assert (whole.threshold, whole.direction) == (pytest.approx(0.225), "forward")
    one = dj.bifurcation(MIXED.set(beta=0.1), "beta[b]", 0.05, 1)
    assert one.threshold == pytest.approx(3 * 0.225 - 0.2) and one.complete
    assert one.branches[0].to_xarray()["U"].dims == ("point", "age")


@pytest.mark.slow
def test_towns_that_do_not_meet_have_their_own_equilibria_and_folds():
    def roots(beta):  # of 20 beta (1 + 0.05 U) = (0.02 + beta U) (0.52 + 0.001 U)
        return [0, *sorted(np.roots([0.001 * beta, 2e-5 - 0.48 * beta, 0.0104 - 20 * beta]))]

    found = dj.equilibria(TOWNS)
    pairs = sorted((round(one.state["U[north]"], 6), one.state["U[south]"]) for one in found)
    np.testing.assert_allclose(pairs, [(n, s) for n in roots(4e-4) for s in roots(2e-4)], rtol=1e-7)
    assert sum(one.stable for one in found) == 4
    fold = brentq(
        lambda b: (2e-5 - 0.48 * b) ** 2 - 0.004 * b * (0.0104 - 20 * b), 1e-4, 5e-4, xtol=1e-18
    )
    result = dj.bifurcation(TOWNS, "beta", 1e-4, 1.2e-3)
    assert [point.value for point in result.folds] == pytest.approx([fold, 2 * fold], rel=1e-7)
    assert {branch.level for branch in result.branches} == {None, "north", "south"}
    assert result.direction == "backward" and result.complete


def test_the_quick_kernel_of_a_stratified_r0_exports_for_cuda():
    equations, parameters, initial = unpack(MIXED)
    kernel, _ = r0_kernels(equations, "named_indices")
    program = jax.jit(lambda *inputs: kernel.function(equations, *kernel.options, *inputs))
    code = jax.export.export(program, platforms=["cuda"])(parameters, initial).mlir_module()
    assert "cusolver_getrf" in code and "lapack" not in code and "callback" not in code
