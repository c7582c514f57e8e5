"""The manual agrees with the code and with itself."""

import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import get_args, get_origin

from pydantic import BaseModel, TypeAdapter

from node.config import Config
from node.config.http import NO_BACKEND

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def keys_of(table, prefix=""):
    for name, field in table.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        if inner and not prefix.startswith("services."):  # a service's tables are the site's over again
            yield from keys_of(inner[0], f"{prefix}{name}.{'NAME.' if get_origin(field.annotation) is dict else ''}")
        else:
            yield prefix + name, field


def test_one_page_has_every_config_key_and_its_default():
    page = prose(ROOT / "docs/reference/configuration.md")
    written = dict(re.findall(r"^\| `([\w.]+)` \| (.*?) \|", page, re.MULTILINE))
    fields = dict(keys_of(Config))
    assert written.keys() == fields.keys()
    for key, field in fields.items():
        if not field.is_required() and field.default not in (None, NO_BACKEND):
            value = tomllib.loads(f"value = {written[key].strip('`')}")["value"]
            assert TypeAdapter(field.rebuild_annotation()).validate_python(value) == field.default, key


def test_the_source_files_that_pages_name_exist():
    named = {
        (page.name, path)
        for page in PAGES
        for path in re.findall(r"`((?:coordinator|gossip|node|nearload|tests|deploy)/[\w/.*-]*)`", prose(page))
    }
    assert named
    assert [(page, path) for page, path in named if not any(ROOT.glob(path.rstrip("/")))] == []


def test_the_tests_that_the_papers_page_names_exist():
    named = re.findall(r"`(?:pytest tests/)?(\S+\.py) -k (\w+)`", prose(ROOT / "docs/internals/paper.md"))
    assert named
    for file, word in named:
        assert re.search(rf"def test\w*{word}", (ROOT / "tests" / file).read_text()), (file, word)


def anchors_in(page):
    """As GitHub makes them: a repeated heading gets a number."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def test_every_relative_link_and_anchor_resolves():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page))]
    assert links
    broken = []
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_in(target)):
            broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert not broken, "\n".join(broken)
