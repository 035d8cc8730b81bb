"""`help()` describes every public name: its parameters, what it returns, and examples that run."""

import dataclasses
import doctest
import inspect
import re

import matplotlib
import pytest

import ednm_dsl
from ednm_dsl import Study, datasets

matplotlib.use("agg")


def public_objects():
    """The modules, classes, calls and properties that users can reach, by name."""
    exported = {name: getattr(ednm_dsl, name) for name in ednm_dsl.__all__ if name not in ("n0", "n1")}
    found = {"ednm_dsl": ednm_dsl, **exported}
    found |= {f"datasets.{name}": getattr(datasets, name) for name in datasets.__all__}
    for owner, kind in exported.items():
        if inspect.isclass(kind):
            fields = getattr(kind, "__dataclass_fields__", ())
            own = [name for base in kind.__mro__ if base.__module__.startswith("ednm_dsl") for name in vars(base)]
            members = [name for name in own if not name.startswith("_") and name not in fields]
            found |= {f"{owner}.{name}": getattr(kind, name) for name in members}
    return found


PUBLIC = public_objects()
CALLS = [name for name, value in PUBLIC.items() if inspect.isfunction(value) or value is Study]
RECORDS = ["Derivation", "Estimate", "Model"]
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def section(name, title):
    """The text under one numpydoc heading, or nothing."""
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(PUBLIC[name].__doc__), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True)).get(title, "")


def entries(text):
    """The names that a section describes, in order. One without a description does not count."""
    return re.findall(r"^\*{0,2}(\w+).*\n    \S", text, re.MULTILINE)


def test_every_public_name_has_a_docstring():
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []


@pytest.mark.parametrize("name", CALLS)
def test_a_call_lists_exactly_its_parameters_and_says_what_it_returns(name):
    signature = inspect.signature(PUBLIC[name])
    assert entries(section(name, "Parameters")) == [each for each in signature.parameters if each != "self"]
    assert bool(section(name, "Returns")) == (signature.return_annotation != "None")


@pytest.mark.parametrize("name", CALLS)
def test_a_call_names_each_of_its_choices(name):
    for parameter in inspect.signature(PUBLIC[name]).parameters.values():
        for choices in re.findall(r"Literal\[(.*?)\]", str(parameter.annotation)):
            described = section(name, "Parameters")
            if name == "Model.recommended":  # It refers to this call for its target.
                described = section("Model.targeting", "Parameters")
            assert all(f'"{choice}"' in described for choice in re.findall(r"\w+", choices))


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_lists_exactly_its_attributes(name):
    fields = [field.name for field in dataclasses.fields(PUBLIC[name]) if not field.name.startswith("_")]
    assert entries(section(name, "Attributes")) == fields


def test_the_main_calls_have_examples():
    assert len(set(WITH_EXAMPLES) & set(CALLS)) >= 25


@pytest.mark.filterwarnings("ignore:.*were dropped:ednm_dsl.EdnmWarning")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_runs_on_its_own_and_prints_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)
