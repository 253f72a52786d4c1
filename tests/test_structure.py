"""The registries, and the rules that keep the layers apart."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import rprox as rp
from rprox._compiled import core

ROOT = Path(__file__).parents[1]
E, L1 = rp.Euclidean(1), {"kind": "l1", "scale": 1.0, "weight": 1.0}


def solve(settings, rule=("max_iterations", 1)):
    return core.solve(E, settings, (L1,), None, [1.0], rule, None, False, 0, 0, None, None, False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: core.geometry({"kind": "torus", "n": 2}, (2,), False),
            "kind of manifold: 'torus'",
        ),
        (lambda: core.geometry({"kind": "sphere"}, (2,), False), "'n' is missing"),
        (lambda: core.geometry({"kind": "sphere", "n": 3}, (2,), False), "does not fit"),
        (lambda: core.evaluate(E, (L1 | {"kind": "l2"},), [1.0], False), "kind of term: 'l2'"),
        (lambda: core.evaluate(E, (L1 | {"wait": 1},), [1.0], False), "l1 has no setting 'wait'"),
        (lambda: solve({"kind": "simplex"}), "kind of solver: 'simplex'"),
        (lambda: solve({"kind": "mean_or_median"}, ("boredom", 1)), "unknown name 'boredom'"),
    ],
)
def test_unknown_names_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_every_status_of_the_core_is_public():
    assert {status.name.lower(): status.value for status in rp.Status} == core.status_codes


def test_a_layer_of_the_core_includes_only_those_above_it():
    layers = [
        "runtime",
        "linalg",
        "manifolds",
        "tapes",
        "terms",
        "solvers",
        "centers",
        "denoising",
        "graphs",
        "bindings",
    ]
    for path in ROOT.glob("cpp/**/*.?pp"):
        included = set(re.findall(r'#include "(\w+)/', path.read_text(encoding="utf-8")))
        assert included <= set(layers[: layers.index(path.relative_to(ROOT).parts[1]) + 1]), path


def test_no_python_files_import_each_other():
    package = Path(rp.__file__).parent
    imports = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): {
            name
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        for path in package.rglob("*.py")
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("rprox._input.errors") < order.index("rprox.manifolds._interface")
