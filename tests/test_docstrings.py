"""Every public function's docstring explains its arguments, and has an example that is right."""

import doctest
import inspect
import re

import pytest

import srcv_jax as sj

MODULES = [sj, *(x for x in map(vars(sj).get, sj.__all__) if inspect.ismodule(x))]
FUNCTIONS = {
    f"{module.__name__}.{name}": function
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring(name):
    text = inspect.getdoc(FUNCTIONS[name])
    explained = re.findall(r"^    \*?(\w+): ", text.partition("Args:")[2], re.M)
    assert sorted(explained) == sorted(inspect.signature(FUNCTIONS[name]).parameters)
    # It starts with no names, so that a reader can paste it as it stands.
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(each.want for each in example.examples)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
