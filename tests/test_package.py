import ast
import os
import re
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

import kgdet
from tests.pages import ROOT, script_of

EXTRAS = {
    "kgdet.plots": ("matplotlib", "plot"),
    "kgdet.integrations.sklearn": ("sklearn", "sklearn"),
    "kgdet.integrations.ax": ("ax", "ax"),
    "kgdet.integrations.optuna": ("optuna", "optuna"),
}
# What other libraries offer under no public name.
HOOKS = {
    *("_replace", "_fields"),  # of a named tuple
    *("_log", "_has_transformed_inputs", "_original_train_inputs"),  # BoTorch
    *("_storage", "_trial_id"),  # Optuna, for a sampler to write to a trial
    "_version",  # torch's count of a tensor's changes
}


def python(*arguments, path=ROOT, cwd=None):
    """Run a fresh interpreter that finds kgdet in `path`, and return all that it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd or path,
        env=os.environ | {"PYTHONPATH": str(path), "PYTHONUTF8": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def test_importing_prints_nothing_and_loads_no_torch():
    assert (
        python("-c", "import sys, kgdet, kgdet.problems; assert 'torch' not in sys.modules") == ""
    )


def test_the_loop_loads_no_botorch():
    run = "kgdet.minimize(lambda x: x[0] ** 2, [(0, 1)], 8, seed=0).x_model"
    assert python("-c", f"import sys, kgdet; {run}; assert 'botorch' not in sys.modules") == ""


def test_type_checkers_see_the_same_names_as_programs():
    tree = ast.parse(Path(kgdet.__file__).read_text(encoding="utf-8"))
    block = next(node for node in tree.body if isinstance(node, ast.If))
    homes = {alias.asname: node.module for node in block.body for alias in node.names}
    assert {*homes, "__version__"} == {*dir(kgdet)}
    for name, home in homes.items():
        assert getattr(kgdet, name) is getattr(import_module(home), name)
    with pytest.raises(AttributeError, match="no attribute 'minimise'"):
        kgdet.minimise  # noqa: B018


def test_the_reference_lists_exactly_the_public_names():
    public = {f"kgdet.{name}" for name in dir(kgdet) if name != "__version__"}
    for module in (kgdet.plots, kgdet.problems):
        public |= {f"{module.__name__}.{name}" for name in module.__all__}
    public |= {"kgdet.integrations.ax", "kgdet.integrations.optuna.KGCPSampler"}
    reference = (ROOT / "docs/reference/names.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: (\S+)$", reference, re.MULTILINE)) == sorted(public)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def trespasses(source):
    """Yield each private name that a module imports, or uses without having defined it."""
    nodes = list(ast.walk(ast.parse(source)))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    used = []
    for node in nodes:
        match node:
            case ast.Import() | ast.ImportFrom():
                for alias in node.names:
                    path = f"{getattr(node, 'module', '')}.{alias.name}"
                    yield from filter(is_private, path.split("."))
            case ast.AnnAssign(ast.Name(name)):
                own.add(name)
            case ast.Attribute(ast.Name("self" | "cls") | ast.Call(ast.Name("super")), name, use):
                if isinstance(use, ast.Store):
                    own.add(name)
            case ast.Attribute(attr=name) | ast.Call(
                ast.Name("getattr" | "hasattr"), [_, ast.Constant(str(name)), *_]
            ):
                used.append(name)
    yield from (name for name in used if is_private(name) and name not in own | HOOKS)


def test_no_module_uses_a_private_name_of_another():
    sample = """
import a._b, c.__d__
from e._f import _g
self._own = super()._hook(self._inherited, twin._own, self.part._h, getattr(part, "_i"))
"""
    assert sorted(trespasses(sample)) == ["_b", "_f", "_g", "_h", "_i"]
    assert not [
        f"{path.relative_to(ROOT)}: {name}"
        for path in ROOT.glob("kgdet/**/*.py")
        for name in trespasses(path.read_text(encoding="utf-8"))
    ]


def possessive_groups(source):
    """Yield the opening of each group that a pattern repeats by *+ or ++."""
    for line in source.splitlines():
        bare, opened = re.sub(r"\\.|\(\)|\[(?:\\.|[^\]\\])*\]", "x", line), []
        for match in re.finditer(r"\((?:\?.)?|\)([*+]\+)?", bare):
            if match[0].startswith("("):
                opened.append(match[0])
            elif opened and (opening := opened.pop()) and match[1]:
                yield opening


def test_possessive_groups_are_atomic_since_python_before_3_11_5_mismatches_others():
    assert [*possessive_groups(r"(?:a[)(](?>\)b)++(c))*+")] == ["(?>", "(?:"]
    sources = (path.read_text(encoding="utf-8") for path in ROOT.glob("kgdet/**/*.py"))
    assert {opening for source in sources for opening in possessive_groups(source)} == {"(?>"}


def test_the_core_needs_no_extra_and_a_missing_extra_names_itself():
    absent = [package for package, _ in EXTRAS.values()] + ["pandas", "distributed"]
    script = f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
from kgdet import *
result = minimize(lambda x: (x[0] - 0.3) ** 2, [(0, 1)], 10, seed=0)
assert result.fun < 1e-3
for attempt in {[f"import {module}" for module in EXTRAS] + ["result.to_frame()"]}:
    try:
        exec(attempt)
    except ModuleNotFoundError as error:
        print(error)
"""
    named = re.findall(r'pip install "\.\[(\w+)\]"', python("-c", script))
    assert named == [extra for _, extra in EXTRAS.values()] + ["notebooks"]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert {*named} <= {*project["optional-dependencies"]}


def test_the_citation_names_this_version():
    assert f"\nversion: {kgdet.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.slow
def test_the_wheel_is_whole_and_runs_the_readme_outside_the_checkout(tmp_path):
    pip, offline = ("-m", "pip", "--quiet"), ("--no-deps", "--no-index")
    python(*pip, "wheel", *offline, "--no-build-isolation", "--wheel-dir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("kgdet-*.whl")
    site = tmp_path / "site"
    python(*pip, "install", *offline, "--no-compile", "--target", site, wheel)

    def modules(root):
        return {path.relative_to(root) for path in root.glob("kgdet/**/*.py")}

    metadata = site / f"kgdet-{kgdet.__version__}.dist-info"
    assert {*site.iterdir()} == {site / "kgdet", site / "bin", metadata}
    assert modules(site) == modules(ROOT)
    assert (site / "kgdet/py.typed").exists() and (metadata / "licenses/LICENSE").exists()

    snippets = script_of((ROOT / "README.md").read_text("utf-8").split("**An experiment")[0])
    assert "kgdet" in snippets, "The README has no python block that uses kgdet."
    script = tmp_path / "readme.py"
    script.write_text(f"{snippets}\nimport kgdet\nprint(kgdet.__file__)", encoding="utf-8")
    assert str(site / "kgdet/__init__.py") in python(script, path=site, cwd=tmp_path)
