import libsbml
import numpy as np
import pytest
from helpers import make
from hypothesis import given
from hypothesis import strategies as st

import drugjax as dj
from drugjax.model.description import build_model, describe
from drugjax.model.model import unpack


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text.split("?>", 1)[1]


def event(trigger, name="e", *, delay=None, priority=None, true_at_first=False, **assignments):
    settings = "".join(
        f'<eventAssignment variable="{variable}">{math(value)}</eventAssignment>'
        for variable, value in assignments.items()
    )
    return (
        f'<event id="{name}" useValuesFromTriggerTime="true">'
        f'<trigger initialValue="{str(true_at_first).lower()}" persistent="true">{math(trigger)}'
        f"</trigger>{f'<delay>{math(delay)}</delay>' if delay else ''}"
        f"{f'<priority>{math(priority)}</priority>' if priority else ''}"
        f"<listOfEventAssignments>{settings}</listOfEventAssignments></event>"
    )


def sbml(*events, rate="beta * S * U", parameters="", more=""):
    """People start to use at `rate`. t1 and t2 are free for events."""
    species = "".join(
        f'<species id="{name}" compartment="c" initialAmount="{amount}" constant="false" '
        'hasOnlySubstanceUnits="false" boundaryCondition="false"/>'
        for name, amount in (("S", 990), ("U", 10))
    )
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model id="use">
<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies>{species}</listOfSpecies>
<listOfParameters><parameter id="beta" value="0.0005" constant="false"/>
<parameter id="t1" value="3" constant="true"/><parameter id="t2" value="6" constant="true"/>
{parameters}</listOfParameters>{more}
<listOfReactions><reaction id="start" reversible="false">
<listOfReactants><speciesReference species="S" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="U" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw>{math(rate)}</kineticLaw></reaction></listOfReactions>
<listOfEvents>{"".join(events)}</listOfEvents></model></sbml>"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("sbml") / "model.xml"

    def call(text):
        path.write_text(text, encoding="utf-8")
        return dj.load_model(path)

    return call


def beta_at(model, t):
    equations, parameters, _ = unpack(model)
    return float(equations.field(np.ones(2), parameters, t)[1])


def logistic(exposure):
    """U once beta has added up to this over time."""
    return 1000 / (1 + 99 * np.exp(-1000 * exposure))


def test_an_angle_bracket_in_a_name_or_a_comment_is_not_nesting(load):
    arrows = "".join(
        f'<parameter id="k{i}" name="S->U" value="1" constant="true"/><!-- <a> <!ENTITY -->'
        for i in range(450)
    )
    assert beta_at(load(sbml(parameters=arrows)), 0) == 0.0005
    with pytest.raises(dj.InputError, match="nested 400 deep"):
        load(sbml(more='<a b="/>">' * 450 + "</a>" * 450))


def test_faults_in_how_a_model_is_drawn_or_described_are_passed_over(load):
    layout = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'
    level_2 = (
        sbml()
        .replace("level3/version2/core", "level2/version4")
        .replace('level="3" version="2"', f'level="2" version="4" {layout} layout:required="false"')
        .replace('stoichiometry="1" constant="true"', "")
        .replace("<listOfEvents></listOfEvents>", "")
    )
    unmarked = sbml().replace('<model id="use">', '<model id="use"><notes><b>Bold</b></notes>')
    assert [beta_at(load(text), 0) for text in (level_2, unmarked)] == [0.0005] * 2
    with pytest.raises(dj.InputError, match="not valid SBML"):
        load(level_2.replace("initialAmount", "initialamount"))


def test_a_declared_encoding_is_used_and_a_name_is_never_a_formula(load, tmp_path):
    text = '<?xml version="1.0" encoding="windows-1251"?>' + sbml().replace(
        'id="use"', 'name="Опиоиды"'
    )
    (tmp_path / "m.xml").write_bytes(text.encode("cp1251"))
    assert dj.load_model(tmp_path / "m.xml").name == "Опиоиды"
    with pytest.raises(dj.InputError, match="not an identifier"):
        load(sbml().replace("<ci> beta </ci>", "<ci> beta + 1 </ci>"))


def test_a_reactions_name_in_a_formula_is_its_rate(load):
    model = load(
        sbml(
            parameters='<parameter id="ever" value="0" constant="false"/>',
            more=f'<listOfRules><rateRule variable="ever">{math("2 * start")}</rateRule>'
            "</listOfRules>",
        )
    )
    equations, parameters, initial = unpack(model)
    np.testing.assert_allclose(equations.field(np.array(initial), parameters), [-4.95, 4.95, 9.9])


@pytest.mark.parametrize("call", ["f{0}(x) + f{0}(x)", "f{0}(x + 1) * f{0}(2 * x)"])
def test_functions_that_double_thirty_times_are_refused_before_they_are_written_out(load, call):
    bodies = ["x", *(call.format(i) for i in range(30))]
    functions = "".join(
        f'<functionDefinition id="f{i}">{math(f"lambda(x, {body})")}</functionDefinition>'
        for i, body in enumerate(bodies)
    )
    listed = f"<listOfFunctionDefinitions>{functions}</listOfFunctionDefinitions>"
    with pytest.raises(dj.InputError, match="100,000 characters"):
        load(sbml(rate="f30(S)", more=listed))


@given(st.lists(st.sampled_from([*"&<>'\" \t\n\r\x0b\x00é\ufffe\\", "&amp;", "&#65;", "]]>"])))
def test_text_survives_a_round_trip(tmp_path_factory, pieces):
    text = "a" + "".join(pieces)
    parameters = {"k": {"value": 1, "about": text}}
    model = make({"X": 1}, parameters, ["X>: k*X"], name=text, citation=text, labels={"X": text})
    dj.save_model(model, path := tmp_path_factory.mktemp("text") / "m.xml")
    found = describe(dj.load_model(path))
    assert found["name"] == found["citation"] == found["labels"]["X"] == text
    assert found["parameters"]["k"]["about"] == text


def test_a_window_and_phases_at_times_given_by_parameters(load):
    window = load(
        sbml(event("time > 3 && time < 6", beta="0.0001"), event("time > 6", "b", beta="0.0004"))
    )
    phases = load(sbml(event("time > t1", beta="0.0001"), event("t2 < time", "b", beta="0.0004")))
    found = [dj.simulate(m, [10])["U"][0] for m in (window, phases, phases.set(t1=8))]
    np.testing.assert_allclose(found, logistic(np.array([34e-4, 34e-4, 40e-4])), rtol=1e-6)


@given(st.lists(st.integers(-1, 4), min_size=2, max_size=2), st.booleans(), st.data())
def test_events_agree_with_watching_their_triggers_step_by_step(load, moments, at_first, data):
    forms = ["time > t1", "time >= t2", "time > t1 && time <= t2", "time < t1 || time > t2"]
    forms += ["!(time < t2)", "time - t1 >= 1", "2 * time > t2", "t1 < time && 2 > time"]
    triggers = [data.draw(st.sampled_from(forms)) for _ in range(2)]
    delays, values = (0.125, 0.375), (1, 2)  # so that the two never act at once
    text = sbml(
        *(
            event(trigger, f"e{value}", delay=str(delay), true_at_first=at_first, beta=str(value))
            for trigger, delay, value in zip(triggers, delays, values, strict=True)
        )
    )
    model = load(text.replace('"t1" value="3"', '"t1" value="-3"').replace('"6"', '"-6"'))
    model = model.set(t1=moments[0], t2=moments[1])
    changes = [(-1, 0.0005)]
    for trigger, delay, value in zip(triggers, delays, values, strict=True):
        code, was = trigger.replace("&&", "and").replace("||", "or").replace("!", "not "), at_first
        for time in np.arange(0, 7, 1 / 64):
            holds = eval(code, {"time": time, "t1": moments[0], "t2": moments[1]})
            changes += [(time + delay, value)] * bool(holds and not was)
            was = holds
    for time in np.arange(0.05, 6, 0.25):
        assert beta_at(model, time) == max(c for c in changes if c[0] <= time)[1]


def test_an_event_may_use_the_value_that_it_changes_and_the_time(load):
    model = load(sbml(event("time > 2", beta="beta / 2"), event("time > 4", "b", beta="beta*time")))
    assert [beta_at(model, t) for t in (1, 3, 5)] == [0.0005, 0.00025, 0.001]
    assert beta_at(load(sbml(event("time > t1", beta="beta / 2"))), 4) == 0.00025


def test_of_two_events_at_once_the_lower_priority_acts_last(load):
    events = [event("time > 2", f"e{n}", priority=str(n), beta=str(n)) for n in (1, 2)]
    assert beta_at(load(sbml(*events)), 3) == beta_at(load(sbml(*events[::-1])), 3) == 1


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([event("U > 20", beta="0")], "event 'e'.*trigger"),
        ([event("sin(time) > 0", beta="0")], "event 'e'.*trigger"),
        ([event("time > 1", beta="U")], "event 'e'.*setting beta"),
        ([event("time > 1", U="5")], "event .e.*setting U"),
        ([event("time > 1", U="U * 0.5"), event("time > 1", "b", U="U + 1")], "order matters"),
        ([event("time > 3", beta="1"), event("time > t1", "b", beta="2")], "same time"),
        ([event("time > t1", beta="2*beta"), event("time > t2", "b", beta="0")], "order"),
    ],
    ids=["state", "periodic", "value", "species", "species at once", "tie", "order"],
)
def test_other_events_are_refused_by_name(load, events, message):
    with pytest.raises(dj.InputError, match=message):
        load(sbml(*events))


def logistic_from(people, exposure, total=1000):
    return total / (1 + (total / people - 1) * np.exp(-total * exposure))


@pytest.mark.slow
def test_events_that_move_and_add_species(load):
    model = load(
        sbml(
            event("time > t1", U="U * (1 - 0.4)", S="S + 0.4 * U"),
            event("time >= next && next <= 8", "more", S="S + 50", next="next + 2"),
            parameters='<parameter id="next" value="5" constant="false"/>',
        )
    )
    assert [(e.source, e.target) for _, e in unpack(model)[0].events] == [("U", "S"), (None, "S")]
    expected = logistic_from(0.6 * logistic(15e-4), 10e-4)
    expected = logistic_from(logistic_from(expected, 10e-4, 1050), 15e-4, 1100)
    assert dj.simulate(model, [10])["U"][0] == pytest.approx(expected, rel=1e-6)


def read_back(tmp_path, description):
    model = build_model(description)
    dj.save_model(model, tmp_path / "m.xml")
    document = libsbml.readSBML(str(tmp_path / "m.xml"))
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR), document.getErrorLog().toString()
    return model, dj.load_model(tmp_path / "m.xml")


AGES = {
    "strata": {"age": ["15-24", "25+", "<b>"], "sex": ["f", "m"]},
    "users": ["U"],
    "compartments": {
        "S": {"by": "age", "value": [900, 800, 700]},
        "U": {"only": ["age"], "value": 9},
    },
    "parameters": {
        "beta": {"by": "sex", "value": [1e-4, 2e-4]},
        "contacts": {"by": ["age", "age"], "value": [[3, 1, 0], [1, 2, 1], [0.5, 1, 1]]},
    },
    "flows": {
        "start": {"from": "S", "to": "U", "per_capita": "beta * mix(contacts, U)", "new": True},
        "ageing": {"from": "*", "along": "age", "per_capita": 0.1},
        "death": {"from": "*", "per_capita": "0.01 * (1 + floor(t) + (-t) % 2)"},
    },
}


@pytest.mark.parametrize("interpolate", ["step", "linear", "smooth"])
def test_strata_and_inputs_are_written_out_with_the_same_rates(tmp_path, interpolate):
    values = [[1, 2], [3, 1], [4, 0], [4.5, 2]]
    series = {"times": [1, 2, 4, 5], "values": values, "by": ["sex"], "interpolate": interpolate}
    flows = AGES["flows"] | {"arrive": {"to": "S", "rate": "10 * supply"}}
    models = read_back(
        tmp_path, AGES | {"inputs": {"supply": series}, "flows": flows, "start": 0.5}
    )
    (old, given, initial), (new, read, _) = map(unpack, models)
    assert new.users == ("U_15_24", "U_25_", "U__b_") and models[1].labels["U__b_"] == "U[<b>]"
    for t in (0.5, 1, 1.3, 2, 3.7, 4.2, 6):
        state = old.state(initial) * np.linspace(1, t, old.size)
        np.testing.assert_allclose(
            new.field(state, read, t), old.field(state, given, t), rtol=1e-12
        )


@pytest.mark.slow
def test_events_tallies_and_the_start_survive_writing(tmp_path):
    model, loaded = read_back(
        tmp_path,
        {
            "start": 2020,
            "strata": {"age": ["young", "middle", "old"]},
            "compartments": {"X": [300, 200, 100]},
            "parameters": {"when": 2022.5},
            "flows": {"death": {"from": "X", "per_capita": "0.1 * (t - 2019)"}},
            "events": {
                "birthday": {
                    "at": 2018,
                    "every": 1,
                    "until": 2023,
                    "from": "X",
                    "along": "age",
                    "share": 0.5,
                },
                "arrive": {"at": [2019, "when"], "to": "X['young']", "count": 70},
            },
            "tallies": {"dead": "sum(flow(death))"},
        },
    )
    assert list(describe(loaded)["tallies"]) == ["dead"]
    times = [2020, 2022.25, 2025]
    before, after = (dj.simulate(one.set(when=2021.5), times) for one in (model, loaded))
    for old, new in {"X[young]": "X_young", "X[old]": "X_old", "dead": "dead"}.items():
        np.testing.assert_allclose(after[new], before[old], rtol=1e-6)


def test_what_sbml_cannot_say_is_refused_by_name(tmp_path):
    swap = {"swap": {"at": 1, "from": "U", "across": "age", "share": "contacts / 10"}}
    long = {"long": {"times": list(range(300)), "values": [1] * 300}}
    for more, message in (({"events": swap}, "events swap"), ({"inputs": long}, "input long")):
        with pytest.raises(dj.InputError, match=message):
            dj.save_model(build_model(AGES | more), tmp_path / "m.xml")
