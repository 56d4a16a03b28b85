"""Execute docs/tutorial.ipynb, store its outputs, and write it as docs/tutorial.md with its pictures.

The notebook is the source: edit it, and then run `python docs/make_tutorial.py`. A cell that draws a picture describes
it under the key "alt" of its metadata.
"""

import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbconvert import MarkdownExporter
from traitlets.config import Config

DOCS = Path(__file__).parent
NOTEBOOK, PAGE = DOCS / "tutorial.ipynb", DOCS / "tutorial.md"
NOTICE = "<!-- Written by docs/make_tutorial.py from tutorial.ipynb. Edit the notebook. -->"
TEMPLATE = """{% extends "index.md.j2" %}
{% block data_png %}
![{{ cell.metadata.alt }}]({{ output.metadata.filenames["image/png"] | path2url }})
{% endblock data_png %}"""


def stored() -> nbformat.NotebookNode:
    return nbformat.read(NOTEBOOK, as_version=4)


def executed() -> nbformat.NotebookNode:
    """The notebook with fresh outputs, from a kernel that works in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(stored(), timeout=300, record_timing=False, coalesce_streams=True)
        return client.execute(cwd=folder)


def as_page(notebook: nbformat.NotebookNode) -> tuple[str, dict[str, bytes]]:
    """The Markdown, and each picture by its path within docs/."""
    config = Config()
    config.NbConvertBase.display_data_priority = ["image/png", "text/plain"]
    config.ExtractOutputPreprocessor.output_filename_template = "tutorial-{cell_index}{extension}"
    exporter = MarkdownExporter(config, raw_template=TEMPLATE)
    text, resources = exporter.from_notebook_node(notebook, {"output_files_dir": "figures"})
    text = re.sub(r" +$", "", text, flags=re.MULTILINE)
    # The exporter leaves runs of blank lines. Those within code stay.
    text = re.sub(r"(```python.*?```)|\n{3,}", lambda match: match[1] or "\n\n", text, flags=re.DOTALL)
    return f"{text.strip()}\n\n{NOTICE}\n", resources["outputs"]


def main() -> None:
    notebook = executed()
    nbformat.write(notebook, NOTEBOOK)
    text, pictures = as_page(notebook)
    PAGE.write_text(text, encoding="utf-8")
    for earlier in DOCS.glob("figures/tutorial-*.png"):
        earlier.unlink()
    for name, picture in pictures.items():
        (DOCS / name).write_bytes(picture)


if __name__ == "__main__":
    main()
