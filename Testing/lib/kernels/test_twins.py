import importlib
import inspect
import pkgutil

import pytest

from MultiAtlasSegLib.kernels import reference


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(reference.__path__)])
def test_every_reference_kernel_has_a_twin_with_the_same_parameters(name, compiled):
    module = importlib.import_module(f"{reference.__name__}.{name}")
    kernels = [
        function
        for key, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__ and not key.startswith("_")
    ]
    assert kernels
    for function in kernels:
        twin = compiled.kernel(function)
        assert twin is not function
        assert list(inspect.signature(twin).parameters) == list(inspect.signature(function).parameters)
