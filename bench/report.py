"""Writes measured figures into the manual's one page of them."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGE = DOCS / "benchmarks.md"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_section(name: str, markdown: str) -> None:
    """Replace what stands between the section's markers; a new section goes at the end."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    section, text = f"{start}\n{markdown.strip()}\n{end}", PAGE.read_text(encoding="utf-8")
    text, found = re.subn(f"{re.escape(start)}.*?{re.escape(end)}", lambda _: section, text, flags=re.DOTALL)
    PAGE.write_text(text if found else f"{text.rstrip()}\n\n{section}\n", encoding="utf-8")
