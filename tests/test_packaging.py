import re
import shutil
import zipfile

import pytest

from tests.helpers import ROOT, run_python
from torch_gmp import _native

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_wheel_works_alone_and_imports_nothing_heavy(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torch_gmp", source / "torch_gmp")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    run_python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
    for name in ("py.typed", *(f"_native/{source}" for source in _native._SOURCES)):
        assert (tmp_path / "installed/torch_gmp" / name).exists()
    program = "import sys, torch_gmp as t; print(t.__file__, t.solve_matrix_game([[3]]).value, *sys.modules, sep='\\n')"
    location, value, *modules = run_python("-c", program, cwd=tmp_path / "installed").splitlines()
    assert (location, value) == (str(tmp_path / "installed/torch_gmp/__init__.py"), "3.0")
    assert not {"tensorboard", "matplotlib", "torchvision", "scipy", "mlxtend", "PIL", "torch._dynamo"} & set(modules)


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    if not (target.exists() and anchor):
        return target.exists()
    headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning", "ignore::DeprecationWarning")
def test_snippets_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "snippet"}
    exec((ROOT / "tests/snippet_context.py").read_text(), names)
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, names)
    links = re.findall(r"\]\(([^)]+)\)", text)
    assert [link for link in links if "://" not in link and not resolves(link, page)] == []
