"""A hook for mkdocs that turns formulas into MathML, so that the manual needs no script."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(page_html, **_):
    def typeset(found):
        display = "block" if found[1] == "div" else "inline"
        # A table's cell cannot hold a bar, and the converter spaces \lvert as a relation.
        latex = html.unescape(found[2]).replace(r"\lvert", r"{\left|")
        return convert(latex.replace(r"\rvert", r"\right|}"), display=display)

    return FORMULA.sub(typeset, page_html)
