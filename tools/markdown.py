"""Tables for the docs, and the marked regions of a page that a tool rewrites."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace_region(page, name, text):
    """Put ``text`` between ``<!-- name -->`` and ``<!-- end -->``."""
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, count = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text())
    if count != 1:
        raise ValueError(f"{page} needs exactly one region <!-- {name} --> ... <!-- end -->.")
    page.write_text(content)
