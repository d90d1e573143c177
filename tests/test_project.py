"""The code in the manual runs, and the package is laid out as the manual says."""

import ast
import re
from dataclasses import fields
from pathlib import Path

import matplotlib
import pytest
import qiskit_ibm_runtime
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_robust_shadows import ShadowOptions

ROOT = Path(__file__).parent.parent
ORDER = [
    "core",
    "ensembles",
    "execution",
    "pec",
    "shadows",
    "planning",
    "primitives",
    "visualization",
]


def code_in(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


class Account:
    def least_busy(self, **_):
        return FakeManilaV2()


@pytest.mark.parametrize(
    "page",
    list(filter(code_in, [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])),
    ids=lambda page: page.name,
)
@pytest.mark.filterwarnings("default::qiskit_robust_shadows.ShadowWarning")
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", Account)
    exec(compile("\n".join(code_in(page)), page.name, "exec"), {"__name__": __name__})


def test_every_option_is_documented():
    documented = re.findall(
        r"^\| `(\w+)`", (ROOT / "docs/options.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert documented == [field.name for field in fields(ShadowOptions)]


def test_imports_run_one_way():
    package = ROOT / "qiskit_robust_shadows"
    for path in package.glob("*/**/*.py"):
        folder, *rest = path.relative_to(package).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > len(rest):
                imported = node.module.split(".")[0]
                assert ORDER.index(imported) < ORDER.index(folder), path
                if folder == "shadows":
                    assert imported != "execution" and node.module not in (
                        "pec.twirling",
                        "pec.learning",
                    ), path
