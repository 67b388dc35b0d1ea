"""A hook for MkDocs: lists the public names on the reference page."""

import re
from pathlib import Path
from typing import Any

_STUB = Path(__file__).parents[1] / "dolfinx_let" / "__init__.pyi"


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Add an entry of mkdocstrings for each name."""
    if page.file.src_uri != "reference.md":
        return markdown
    names = sorted(re.findall(r" as (\w+)", _STUB.read_text(encoding="utf-8")), key=str.lower)
    return markdown + "".join(f"\n::: dolfinx_let.{name}\n" for name in names)
