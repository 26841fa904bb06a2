"""What the site has beyond docs/: the examples and notebooks, and the API."""

from pathlib import Path
from typing import Any

import jupytext
from mkdocs.structure.files import File, Files

import jcoldice

ROOT = Path(__file__).parents[1]


#: These members are promised, beside each constructor's arguments and the attributes that a class's docstring lists.
MEMBERS = {
    "Cosmology": ["planck18", "hubble", "distance", "growth", "total_over_cold"],
    "Fit": ["covariance", "errors"],
    "LightCone": ["scale_factors", "convergence", "tracers", "haloes"],
    "Sheet": ["x", "mass", "node_mask", "simplex_mask", "with_reach"],
    "Status": [status.name for status in jcoldice.Status],
}


def api_page() -> str:
    entries = (f"::: jcoldice.{name}\n    options: {{members: {MEMBERS.get(name, [])}}}\n" for name in jcoldice.__all__)
    return "# The API\n\nOnly the names and members on this page are promised to stay.\n\n" + "\n".join(entries)


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "api.md", content=api_page()))
    names = "CONTRIBUTING.md", "CHANGELOG.md", "LICENSE", "CITATION.cff"
    for path in [*(ROOT / name for name in names), *ROOT.glob("examples/**/*.*")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    for path in ROOT.glob("examples/notebooks/*.py"):
        notebook = jupytext.read(path, fmt="py:percent")
        cells = [c.source if c.cell_type == "markdown" else f"```python\n{c.source}\n```" for c in notebook.cells]
        page = "\n\n".join([*cells, f"[This notebook as a script](examples/notebooks/{path.name})"])
        files.append(File.generated(config, f"{path.stem}.md", content=page.replace("](../../docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../examples/", "](examples/").replace("](../CONTRIBUTING", "](CONTRIBUTING")
