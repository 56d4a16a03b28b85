"""MkDocs hooks that turn the repository's Markdown into a site.

Pages link to one another as files of the repository. The site has no other host to point at, so whatever they
link to outside docs/ becomes a page too. A link that leads nowhere is a warning, which fails a strict build.
"""

import html
import importlib
import logging
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
log = logging.getLogger("mkdocs.hooks")

#: Markdown outside docs/, and its place on the site.
TOP_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"}
#: The public modules, by the file that holds their `__all__`. A link to that file leads to the module's reference.
MODULES = {
    "mfg_envs/__init__.py": "mfg_envs",
    "mfg_envs/games/__init__.py": "mfg_envs.games",
    "agents/__init__.py": "mfg_agents",
}
#: Classes that users meet only as what a public function returns, by the module on whose page they stand.
RETURNED = {
    "mfg_envs": [
        "envs.env.MeanFieldEnv",
        "envs.env.MeanFieldVectorEnv",
        "envs.parallel.CrowdEnv",
    ],
}
# Code comes first, so that nothing in it is taken for a link.
CODE_OR_LINK = re.compile(
    r"""(?P<ticks>`+).+?(?P=ticks) | (?P<opening>\]\(|\b(?:src|href)=") (?P<path>[^\s)"\#]+)""", re.S | re.X
)
FORMULA = re.compile(r'<(span|div) class="arithmatex">(.*?)</\1>', re.S)


def reference_page(module: str) -> str:
    """An entry for each name in `__all__`. The index links to each, so a missing entry is a broken anchor."""
    public = importlib.import_module(module).__all__
    names = sorted((name for name in public if f"{module}.{name}" not in MODULES.values()), key=str.lower)
    returned = RETURNED.get(module, [])
    parts = [f"# {module}", _index(module, names)]
    if returned:
        parts.append(f"Returned by these, and not imported: {_index(module, returned)}")
    return "\n\n".join([*parts, *(f"::: {module}.{name}" for name in [*names, *returned])])


def _index(module: str, names: list[str]) -> str:
    return ", ".join(f"[`{name.rpartition('.')[2]}`](#{module}.{name})" for name in names)


def file_page(path: str) -> str:
    """A file's text, or the list of a folder's files."""
    source = ROOT / path
    if source.is_dir():
        names = sorted(each.name for each in source.iterdir() if not each.name.startswith((".", "__pycache__")))
        return "\n".join([f"# `{path}/`\n", *(f"- `{name}`" for name in names)])
    language = {".cff": "yaml", ".json": "json", ".py": "python", ".toml": "toml"}.get(source.suffix, "text")
    return f"# `{path}`\n\n``````{language}\n{source.read_text(encoding='utf-8')}\n``````\n"


def place_of(path: str, files: Files, config: MkDocsConfig) -> str:
    """Where the site shows this path of the repository. One that it does not show yet is added to `files`."""
    if path in TOP_PAGES:
        return TOP_PAGES[path]
    if path in MODULES:
        return f"api/{MODULES[path]}.md"
    if path.startswith("docs/") and not path.endswith(".py") and (ROOT / path).is_file():
        return path.removeprefix("docs/")
    # MkDocs leaves out whatever begins with a dot, such as .ci/.
    place = f"files/{path.removeprefix('.')}.md"
    if place not in files.src_uris:
        files.append(File.generated(config, place, content=f"---\nsearch: {{exclude: true}}\n---\n{file_page(path)}"))
    return place


def relinked(path: str, files: Files, config: MkDocsConfig) -> str:
    """The Markdown at this path of the repository, with its links leading to places on the site."""
    folder = posixpath.dirname(place_of(path, files, config))

    def relink(match: re.Match[str]) -> str:
        if match["ticks"] or ":" in match["path"]:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), match["path"]))
        if target.startswith(("..", "/")) or not (ROOT / target).exists():
            log.warning("%s links to %s, which is not in the repository.", path, match["path"])
            return match[0]
        return match["opening"] + posixpath.relpath(place_of(target, files, config), folder or ".")

    return CODE_OR_LINK.sub(relink, (ROOT / path).read_text(encoding="utf-8"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for page in files.documentation_pages():
        page.content_string = relinked(f"docs/{page.src_uri}", files, config)
    for path, place in TOP_PAGES.items():
        files.append(File.generated(config, place, content=relinked(path, files, config)))
    for path, module in MODULES.items():
        files.append(File.generated(config, place_of(path, files, config), content=reference_page(module)))
    return files


def on_page_content(content: str, **_: object) -> str:
    """LaTeX becomes MathML, which browsers draw with no script."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(mathml, content)
