"""What the site has beyond docs/: the README as its first page, the examples and notebooks, and the API."""

from pathlib import Path
from typing import Any

import jupytext
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    home = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "api.md", content="# The API\n\n::: jcoldice\n"))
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
