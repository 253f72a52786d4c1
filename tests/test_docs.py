"""Every docstring example, manual snippet and example script runs."""

import doctest
import importlib
import pkgutil
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import rprox as rp

from cases import run_python

ROOT = Path(__file__).parents[1]
MODULES = [
    rp,
    *(
        importlib.import_module(f"rprox.{module.name}")
        for module in pkgutil.iter_modules(rp.__path__)
        if not module.name.startswith("_") and (module.name != "torch" or find_spec("torch"))
    ),
]
PUBLIC = {
    f"{item.__module__}.{name}": item
    for module in MODULES
    for name in module.__all__
    if callable(item := getattr(module, name))
}
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


def skip_without_packages(code):
    for package in ("torch", "jax", "numba", "pyriemann"):
        if re.search(rf"(import |from |from_){package}", code):
            pytest.importorskip(package)


@pytest.mark.parametrize(
    "test",
    [
        test
        for name, item in PUBLIC.items()
        for test in doctest.DocTestFinder().find(item, name, module=False)
        if test.examples
    ]
    + [
        test
        for module in (rp, rp.pyriemann)
        for test in doctest.DocTestFinder(recurse=False).find(module)
    ],
    ids=lambda test: test.name,
)
def test_docstring_examples(test):
    skip_without_packages("".join(example.source for example in test.examples))
    test.globs = {"rp": rp, "np": np}
    assert doctest.DocTestRunner().run(test).failed == 0


def test_public_names_have_examples():
    for name, item in PUBLIC.items():
        assert hasattr(item, "_fields") or ">>>" in item.__doc__, name


def test_the_manual_includes_every_example():
    # A formatter that takes the marker for Python puts spaces into it, and MkDocs then ignores it.
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for script in ROOT.glob("examples/*.py*"):
        assert f'\n--8<-- "examples/{script.name}"\n' in manual


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        skip_without_packages(code)
        exec(code, namespace)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_example_scripts(script, tmp_path):
    if "import torch" in script.read_text(encoding="utf-8"):
        pytest.importorskip("torch")
    code = f"""
        import runpy, warnings
        warnings.simplefilter("error", rp.ConvergenceWarning)
        runpy.run_path({str(script)!r}, run_name="__main__")
    """
    assert run_python(code, cwd=tmp_path)
