"""MkDocs hooks that make a site of pages which are written to be read in the repository.

The README becomes the home page. A file outside docs/ that a page links to gets a page that shows it. A
comment `<!-- reference: module -->` becomes the docstrings of the names in that module's `__all__`.
"""

import importlib
import json
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")  # the path of a relative link, without its anchor
REFERENCE = re.compile(r"<!-- reference: ([\w.]+)( constraints)? -->")
FIRST = ("solve", "Constraint")  # the entries that the others refer to
LANGUAGES = {".py": "python", ".cff": "yaml", ".yml": "yaml", ".toml": "toml"}


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    linked = {
        _target(page, link)
        for page in files.documentation_pages()
        for link in LINK.findall(page.content_string)
    }
    for path in sorted(linked):
        # A link to a missing file gets no page, so MkDocs reports it.
        if _address(path).startswith("source/") and (ROOT / path).is_file():
            files.append(File.generated(config, _address(path), content=_listing(path)))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("source/"):
        return markdown
    folder = posixpath.dirname(page.file.src_uri) or "."
    if folder == "results":  # its tables repeat every word, and would crowd the search results
        page.meta["search"] = {"boost": 0.2}
    markdown = LINK.sub(
        lambda link: posixpath.relpath(_address(_target(page.file, link[0])), folder), markdown
    )
    return REFERENCE.sub(lambda match: _reference(match[1], constraints=bool(match[2])), markdown)


def _target(page, link):
    """Return the path in the repository that a page's link leads to."""
    folder = "" if page.src_uri == "index.md" else posixpath.dirname(f"docs/{page.src_uri}")
    return posixpath.normpath(posixpath.join(folder, link))


def _address(path):
    """Return the site's name for a path in the repository."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/") and not path.endswith(".py"):
        return path.removeprefix("docs/")
    return f"source/{path.lstrip('.')}.md"


def _listing(path):
    text = (ROOT / path).read_text(encoding="utf-8")
    if path.endswith(".ipynb"):
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        body = "\n\n".join(
            source if kind == "markdown" else _fenced(source, "python") for kind, source in cells
        )
        return f"{body}\n\nTo run these cells, open `{path}` in Jupyter.\n"
    searched = "" if path.startswith("examples/") else "---\nsearch:\n  exclude: true\n---\n"
    return f"{searched}# `{path}`\n\n{_fenced(text, LANGUAGES.get(Path(path).suffix, 'text'))}\n"


def _fenced(code, language):
    return f"````{language}\n{code.rstrip()}\n````"


def _reference(module_name, constraints):
    """List a module's constraints, or else its other public names, with functions first."""
    module, base = importlib.import_module(module_name), importlib.import_module("jaxnear").Constraint
    items = {name: getattr(module, name) for name in module.__all__}
    names = [
        name
        for name, item in items.items()
        if (isinstance(item, type) and issubclass(item, base)) == constraints
    ]
    names.sort(key=lambda name: (isinstance(items[name], type), name not in FIRST, name.lower()))
    return "\n\n".join(f"::: {module_name}.{name}" for name in names)
