"""Every public name says what it takes, and the examples in the docstrings run."""

import doctest
import inspect
import re

import pytest

import diabetes_env
import offline_ggq as ggq


def public_objects():
    for package in (ggq, diabetes_env):
        for name in package.__all__:
            thing = getattr(package, name)
            if inspect.isclass(thing) or inspect.isfunction(thing):
                yield name, thing
            for member, method in inspect.getmembers(thing, inspect.isfunction):
                is_ours = method.__module__.startswith(package.__name__)
                if inspect.isclass(thing) and is_ours and not member.startswith("_"):
                    yield f"{name}.{member}", method


PUBLIC = dict(public_objects())
# Functions return these, and users never call their constructors.
RESULTS = {"Transitions", "VisitParts", "GGQResult", "ValueIterationResult", "FallbackPolicy"}
RESULTS |= {"Diagnostics", "ExactSolution", "ShortRule", "FittedQResult", "SimulatorResult"}


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in RESULTS])
def test_every_parameter_has_an_entry(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    assert text
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        entries = set(re.findall(r"^    \**(\w+):", text, re.MULTILINE))
        assert set(inspect.signature(thing).parameters) - {"self"} <= entries


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
@pytest.mark.parametrize("name", [name for name, x in PUBLIC.items() if ">>>" in (x.__doc__ or "")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert not doctest.DocTestRunner().run(example).failed
