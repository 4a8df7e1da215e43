"""The public functions: their signatures, docstrings and examples."""

import doctest
import inspect
import re

import pytest
from promises.surface import SETTINGS, flows, options_of

import mppflow
import mppflow.terms
from mppflow.models.model import Model
from mppflow.simulation.recipe import recipe_for
from mppflow.simulation.write import simulate_scene, simulate_sequence

# In an order in which each example has what it needs from those before.
FUNCTIONS = [
    *(mppflow.detect, mppflow.read_table, mppflow.track, mppflow.energy_maps),
    *(mppflow.ingest, mppflow.query, mppflow.load_model, Model.with_terms, Model.save),
    *(mppflow.terms.term, mppflow.terms.weighted),
]
CALLS = {
    "detect": ["scene.tif"],
    "track": ["frames"],
    "ingest": ["scenes", "archive"],
    "query": ["archive"],
}


def examples(function):
    return [example.source for example in doctest.DocTestParser().get_examples(function.__doc__)]


def test_every_public_function_is_tested_here():
    public = [
        getattr(module, name) for module in (mppflow, mppflow.terms) for name in module.__all__
    ]
    assert set(filter(inspect.isfunction, public)) <= set(FUNCTIONS)


@pytest.mark.parametrize("name", CALLS)
def test_a_signature_names_every_option_with_its_default(name):
    parameters = inspect.signature(getattr(mppflow, name)).parameters
    for option, field in options_of(name).items():
        assert option in parameters, f"add {option} to mppflow.{name} and its docstring"
        if not field.is_required():
            default = field.get_default(call_default_factory=True)
            is_plain = isinstance(default, str | int | float)
            assert parameters[option].default == (default if is_plain else None), option


@pytest.mark.parametrize("name", CALLS)
def test_each_option_reaches_the_settings(name, monkeypatch):
    def stop(values):
        raise InterruptedError(values)

    monkeypatch.setattr(SETTINGS[name], "checked", stop)
    given = {option: f"some {option}" for option in options_of(name)}
    places = [given.pop(option) for option in ("source", "catalog") if option in given]
    with pytest.raises(InterruptedError) as stopped:
        getattr(mppflow, name)(*places or CALLS[name], **given)
    assert stopped.value.args[0].items() >= given.items()


@pytest.mark.parametrize("name", CALLS)
def test_a_misspelt_option_is_refused_with_the_right_name(name):
    wrong, right = ("setle", "settle") if name == "ingest" else ("min_scor", "min_score")
    with pytest.raises(mppflow.MppflowError, match=f"did you mean '{right}'"):
        getattr(mppflow, name)(*CALLS[name], **{wrong: 1})


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_docstring_describes_each_parameter_and_no_other(function):
    entries = re.findall(r"^    ([\w, ]+): ", inspect.getdoc(function), re.MULTILINE)
    described = [name for entry in entries for name in entry.split(", ")]
    parameters = inspect.signature(function).parameters.keys() - {"self", "options", "filters"}
    assert sorted(described) == sorted(parameters)


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate_scene("scene.tif", 192)
    simulate_sequence(recipe_for("movers"), "frames", 96, 8)
    names = {"mppflow": mppflow}
    for function in FUNCTIONS:
        assert examples(function), f"{function.__name__} has no example"
        exec("".join(examples(function)), names)
    assert len(names["cars"]) >= len(names["sure"]) > 0 and len(names["speeds"]) > 0
    assert mppflow.load_model("my-model").key == names["model"].key


def test_the_examples_of_the_flows_fit_their_parameters():
    """They are not run, as each would start a Prefect server."""
    for _, flow in flows():
        (example,) = examples(flow)
        given = eval(example, {flow.__name__: inspect.signature(flow).bind}).arguments
        places = {name: given[name] for name in ("source", "catalog") if name in given}
        SETTINGS[flow.__name__.removesuffix("_flow")].checked(given["options"] | places)
