"""The site's navigation, its home page, and equations as MathML, which browsers draw unaided."""

import re
import shutil

from docutils import nodes
from latex2mathml.converter import convert


def add_navigation(app, name, source):
    """Make the sidebar from the README's table of pages: a part for each row."""
    if name != app.config.root_doc:
        return
    for row in source[0].partition("\n## Manual\n")[2].splitlines():
        if pages := re.findall(r"\]\((\S+)\.md\)", row):
            caption = row.split("|")[1].strip()
            lines = ["\n```{toctree}\n:hidden:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n".join(lines)


def add_index(app, error):
    if not error and app.builder.name == "html":
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def inline_maths(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block_maths(writer, node):
    maths = convert(node.astext(), display="block")
    writer.body.append(f'<div class="equation">{maths}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline_maths, None), (block_maths, None))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
