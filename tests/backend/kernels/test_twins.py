"""Each compiled kernel against its NumPy twin, also on NaN, infinity and empty arrays."""

import importlib
import pkgutil
import threading

import numpy as np
import pytest

from regqn_backend import kernels
from regqn_backend.kernels.library import COMPILED, TWINS
from support.kernel_arguments import ARGUMENTS, Draw

for module in pkgutil.iter_modules(kernels.__path__):
    importlib.import_module(f"{kernels.__name__}.{module.name}")

compiled = pytest.mark.skipif(not COMPILED, reason="the kernels are not compiled")
on_arrays = pytest.mark.parametrize("name", ARGUMENTS)


def outputs(result):
    return result if isinstance(result, tuple) else (result,)


def assert_agree(found, expected):
    for ours, theirs in zip(outputs(found), outputs(expected), strict=True):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)


def test_every_kernel_on_arrays_has_arguments_to_be_tested_with():
    on_a_workspace = {name for name, twin in TWINS.items() if twin.__module__.endswith(".ldl")}
    assert set(ARGUMENTS) == set(TWINS) - on_a_workspace


@compiled
def test_every_twin_is_compiled_and_nothing_else():
    assert set(COMPILED) == set(TWINS)


@compiled
@on_arrays
@pytest.mark.parametrize("odd", [None, np.nan, np.inf, -np.inf, 0.0])
def test_a_kernel_agrees_with_its_twin_and_changes_no_argument(name, odd):
    for seed, size in enumerate([0, 1, 2, 3, 9, 40] * 6):
        arguments = ARGUMENTS[name](Draw(seed, size, odd))
        copies = [np.copy(each) for each in arguments]
        with np.errstate(all="ignore"):
            assert_agree(COMPILED[name](*arguments), TWINS[name](*arguments))
        for argument, copy in zip(arguments, copies, strict=True):
            np.testing.assert_array_equal(argument, copy)


@compiled
@on_arrays
def test_strides_and_other_types_are_converted(name):
    def disguised(each):
        if not isinstance(each, np.ndarray):
            return each
        other = each.astype(np.int32 if each.dtype.kind == "i" else ">f8")
        return other if len(each) % 2 else np.repeat(each, 2, axis=0)[::2]

    for size in 8, 9:
        arguments = ARGUMENTS[name](Draw(0, size))
        assert_agree(COMPILED[name](*map(disguised, arguments)), COMPILED[name](*arguments))


@compiled
@on_arrays
def test_wrong_arguments_are_refused_or_harmless(name):
    """An index out of range is always refused. The sanitizers see any access out of bounds."""
    function, arguments = COMPILED[name], ARGUMENTS[name](Draw(1, 9))

    def call(place, value):
        return function(*arguments[:place], value, *arguments[place + 1 :])

    with pytest.raises(ValueError, match="number of arguments"):
        function(*arguments, 0)
    for place, argument in enumerate(arguments):
        if not isinstance(argument, bool):
            with pytest.raises((TypeError, ValueError)):
                call(place, "text")
        if isinstance(argument, np.ndarray) and argument.dtype.kind == "i":
            for index in -1, 10**6, np.iinfo(np.intp).min:
                with pytest.raises(ValueError, match="out of range"):
                    call(place, np.append(argument[1:], index))
        others = [-1, 0, 100] if type(argument) is int else []
        if isinstance(argument, np.ndarray):
            others = [argument[:0], argument[1:], np.concatenate([argument, argument])]
        for other in others:
            try:
                call(place, other)
            except ValueError as error:
                assert str(error)


@compiled
def test_threads_run_long_kernels_side_by_side():
    arguments, results = ARGUMENTS["product"](Draw(0, 60_000)), []

    def work():
        results.extend(COMPILED["product"](*arguments) for _ in range(5))

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(results) == 20
    for result in results:
        assert_agree(result, TWINS["product"](*arguments))
