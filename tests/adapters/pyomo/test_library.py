"""External functions in a shared library."""

import math
import shutil
import subprocess

import pyomo.environ as pyo
import pytest
from pyomo.core.base.external import _AMPLEXPORTS

from support.pyomo_models import model_of, solve, solve_optimally, translate

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

SOURCE = r"""
#include <stddef.h>
#include <string.h>

typedef struct {
    int count, reals, *places;
    double *x;
    char **texts;
    double *slopes, *curvatures;
    char *constant;
    double *context;
    char *services;
    void *unused[2];
    char *error;
    void *memory;
} Call;
typedef double Function(Call *);
typedef void Add(const char *, Function *, int, int, void *, void *);
typedef void *Lend(void *, size_t);
typedef int Format(char *, size_t, const char *, ...);
#define SERVICE(services, type, offset) (*(type **)((services) + (offset)))

/* Outside its domain it returns less than its minimum, and a slope of 0. */
static double barrier(Call *call) {
    double x = call->x[0], weight = *call->context;
    if (x <= 0) {
        call->error = SERVICE(call->services, Lend, LEND)(call->memory, 64);
        SERVICE(call->services, Format, FORMAT)(call->error, 64, "%g is not positive", x);
        return 0;
    }
    if (call->slopes) call->slopes[0] = weight - 1 / (x * x);
    return weight * x + 1 / x;
}

/* (name, factor, x): like a Bessel function in its order, it has no slope in the factor. */
static double scaled(Call *call) {
    double factor = call->x[0] * strlen(call->texts[0]);
    if (call->slopes) {
        if (!call->constant || !call->constant[0]) call->error = "'the factor is not constant";
        call->slopes[1] = factor;
    }
    return factor * call->x[1];
}

void funcadd_ASL(char *services) {
    static double weight = 100;
    SERVICE(services, Add, ADD)("barrier", barrier, 0, 1, &weight, services);
    SERVICE(services, Add, ADD)("scaled", scaled, 1, -4, 0, services);
}
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    (folder / "functions.c").write_text(SOURCE)
    services = {"ADD": "Addfunc", "LEND": "Tempmem", "FORMAT": "SnprintF"}
    offsets = [f"-D{key}={getattr(_AMPLEXPORTS, name).offset}" for key, name in services.items()]
    command = ["cc", "-shared", "-fPIC", *offsets, "functions.c", "-o", "functions.so"]
    subprocess.run(command, cwd=folder, check=True)
    return str(folder / "functions.so")


def calling(library, name, objective, start):
    model = model_of(start=start)
    model.f = pyo.ExternalFunction(library=library, function=name)
    model.cost = pyo.Objective(expr=objective(model.f, model.x, model.y))
    return model


@pytest.mark.parametrize("start", [0.5, 3])
@pytest.mark.parametrize("in_a_row", [False, True])
def test_a_step_at_which_the_function_fails_is_rejected(library, start, in_a_row):
    model = calling(library, "barrier", lambda f, x, y: x if in_a_row else f(x), start)
    if in_a_row:
        model.row = pyo.Constraint(expr=model.f(model.x) <= 25)
    solve_optimally(model)
    assert model.x.value == pytest.approx(0.05 if in_a_row else 0.1, abs=1e-5)


def test_the_message_of_a_failure_reaches_the_user(library):
    results = solve(calling(library, "barrier", lambda f, x, y: f(-50 - x**2), 0)).solver
    assert results.status == pyo.SolverStatus.error
    assert "'f' said: -5" in results.message and "is not positive" in results.message


@pytest.mark.parametrize("fixed", [False, True])
def test_constant_arguments_are_marked_and_a_missing_slope_leaves_the_value(library, fixed):
    model = calling(library, "scaled", lambda f, x, y: f("abc", 2 * y, x), 2)
    model.y.fixed = fixed
    problem, _ = translate(model)
    value, gradient = problem.objective.value_and_gradient(problem.start)
    assert value == 24
    assert gradient[-1] == 12 if fixed else math.isnan(gradient[-1])


@pytest.mark.parametrize(
    ("suffix", "name", "message"),
    [("", "scaled", "takes at least 3"), ("", "absent", "no function"), ("x", "f", "cannot load")],
)
def test_a_call_that_cannot_be_made_is_refused(library, suffix, name, message):
    with pytest.raises(ValueError, match=f"ExternalFunction 'f'.*{message}"):
        solve(calling(library + suffix, name, lambda f, x, y: f(x), 1))
