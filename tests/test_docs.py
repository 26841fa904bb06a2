import re
import runpy
import shlex
from pathlib import Path

import commands
import pytest

import jcoldice

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_run_file_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "make_run_file_reference.py"))["page"]
    assert (ROOT / "docs" / "run-file.md").read_text() == page()


def test_every_link_leads_somewhere_and_every_public_name_is_in_the_manual():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    manual = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in jcoldice.__all__ if f"`{name}" not in manual] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in re.findall(r"Save this as `(.*?)`:\s*```toml\n(.*?)```", page.read_text(), re.DOTALL):
        Path(name).write_text(content)
    for line in "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)).splitlines():
        assert commands.jcoldice(*shlex.split(line)[1:]).exit_code == 0, line
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert names["jc"] is jcoldice
