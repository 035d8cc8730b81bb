"""Every call, error and flag of every release is still there, and is used in the same way."""

import pytest
from pinning import bases, flags, interface, record


@pytest.fixture(scope="module", params=["0.1.0", "0.2.0"])
def pinned(request):
    return record(request.param)


def test_every_name_takes_its_arguments_and_demands_no_new_one(pinned):
    now = interface()
    for name, old in pinned["interface"].items():
        positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[0] for p in now[name][: len(positional)]] == [p[0] for p in positional], name
        current = {p[0]: p for p in now[name]}
        for parameter, kind, default in old:
            _, kind_now, default_now = current.pop(parameter)
            assert kind_now == kind and default in (None, default_now), (name, parameter)
        assert all(default or kind.startswith("VAR") for _, kind, default in current.values()), name


def test_every_error_is_caught_as_before(pinned):
    now = bases()
    assert all(set(old) <= set(now[name]) for name, old in pinned["bases"].items())


def test_every_flag_keeps_its_default_and_its_choices(pinned):
    now = flags()
    for flag, old in pinned["flags"].items():
        assert now[flag]["default"] == old["default"], flag
        assert set(old["choices"] or ()) <= set(now[flag]["choices"] or ()), flag
    assert all(pinned["flags"].get(flag, {}).get("required") for flag in now if now[flag]["required"])
