"""Sphinx's settings for the manual, which ``make docs`` builds."""

import re

from docutils import nodes
from latex2mathml.converter import convert

from sldg_fd import __version__

project, release = "sldg_fd", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
smartquotes = False

autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_preserve_defaults = napoleon_use_ivar = True
napoleon_use_param = False  # so that arguments which share a description stay on one line

html_theme, html_title = "furo", f"sldg_fd {release}"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["static"], ["manual.css"]
# Browsers render MathML themselves, so the site needs no script from a network.
html_math_renderer = "mathml"


def _mathml(node, display):
    """A browser would space the bars of a modulus as it does those of a relation."""
    tight = '<mo lspace="0" rspace="0" stretchy="false">|</mo>'
    return re.sub(r"<mo[^>]*>&#x0007C;</mo>", tight, convert(node.astext(), display=display))


def _inline(translator, node):
    translator.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block(translator, node):
    translator.body.append(f'<div class="formula">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def _escape_bars(app, what, name, thing, options, lines):
    """In a docstring, |u| is a modulus and no substitution."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith(">>>") and " du = " not in line and "∂t = " not in line:
            lines[index] = re.sub(r"(``.*?``)|([|*])", lambda m: m[1] or "\\" + m[2], line)


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    app.connect("autodoc-process-docstring", _escape_bars, priority=400)  # before Napoleon
