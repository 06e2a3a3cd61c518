"""The code in the docstrings, the README and the docs runs."""

import doctest
import re
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxnear as jn
import jaxnear.optax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = [getattr(module, name) for module in (jn, jaxnear.optax) for name in module.__all__]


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
