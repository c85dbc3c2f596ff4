"""Every example in the manual and in the docstrings runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jdkf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jdkf.__path__, "jdkf.")]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_a_page_runs_from_top_to_bottom(page, tmp_path):
    program = "\n".join([f"import sys; sys.path.insert(0, {str(ROOT)!r})", *blocks(page, "python")])
    (tmp_path / "page.py").write_text(program, encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.float32
def test_the_docstring_examples():
    results = [
        doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
        for name in MODULES
    ]
    assert sum(result.attempted for result in results) > 100
    assert not any(result.failed for result in results)


def test_the_scenario_in_the_manual_loads(tmp_path):
    (tmp_path / "case.toml").write_text(*blocks(ROOT / "docs" / "formats.md", "toml"))
    assert jdkf.load_scenario(tmp_path / "case.toml").model.sizes == (1, 0, 2)


def test_every_public_function_has_an_example():
    for package in (jdkf, jdkf.fusion, jdkf.privacy, jdkf.linalg, jdkf.scenarios):
        functions = filter(inspect.isfunction, (getattr(package, name) for name in package.__all__))
        assert [f.__name__ for f in functions if ">>>" not in f.__doc__] == []
