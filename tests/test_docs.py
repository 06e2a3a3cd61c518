"""The code in the docstrings, the README and the docs runs."""

import doctest
import re
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxnear as jn
import jaxnear.optax
import jaxnear.repair

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = [getattr(module, name) for module in (jn, jaxnear.optax, jaxnear.repair) for name in module.__all__]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_every_public_name_has_a_working_example(float32, item):
    test = doctest.DocTestParser().get_doctest(item.__doc__, {"jn": jn, "jnp": jnp}, item.__name__, None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted > 0 and result.failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_runs_and_its_links_lead_somewhere(float32, page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        assert "assert " in block
        exec(compile(block, str(page), "exec"), namespace)
    assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [
        page.name for page in (ROOT / "docs").glob("*.md") if f"](docs/{page.name}) |" not in readme
    ] == []


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_can_be_pasted_alone_and_is_in_the_gallery(example):
    code, gallery = (path.read_text(encoding="utf-8") for path in (example, ROOT / "docs" / "gallery.md"))
    imported = set(re.findall(r"^\s*(?:from|import) (\w+)", code, re.M))
    assert "__file__" not in code and not imported & {other.stem for other in EXAMPLES}
    assert f"](../examples/{example.name})" in gallery
    if "matplotlib" in imported:
        assert "plt.show()" in code and f"](images/{example.stem}.png)" in gallery
