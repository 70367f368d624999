"""Mathematics and pictures for HTML, in forms that need no script and no network."""

import base64
import html
import re

_ALIGNMENT = {"left": "text-align:left;", "right": "text-align:right;text-align:-webkit-right;"}
_FONTS = "font-family:'Latin Modern Math','Cambria Math','STIX Two Math',math"


def mathml(latex: str, *, block: bool = False) -> str:
    """A formula as MathML, which every current browser sets by itself."""
    from xml.etree import ElementTree

    from latex2mathml.converter import convert_to_element

    latex = re.sub(r"\\(begin|end)\{(aligned|gathered)\}", r"\\\1{align*}", latex)
    root = convert_to_element(latex, display="block" if block else "inline")
    for node in root.iter():
        # The converter leaves character references in its text, and its own writer would unescape a user's <.
        node.text = node.text and html.unescape(node.text).replace(r"\_", "_")
        if [child.text for child in node] == ["&#x0002C;"]:  # the {,} between thousands
            node[0].set("rspace", "0")
        # Chromium ignores columnalign.
        if alignment := _ALIGNMENT.get(node.get("columnalign", "")):
            node.set("style", f"{alignment}padding:0.2em 0.1em")
    root.set("style", _FONTS)
    return ElementTree.tostring(root, encoding="unicode", short_empty_elements=False)


def as_markdown(words: str) -> str:
    """Text that stays text. A dollar sign gets an element of its own, in which no formula can start."""
    escaped = re.sub(r"[\\`*_{}\[\]<>&#|~!]", lambda sign: f"&#{ord(sign[0])};", " ".join(words.split()))
    return escaped.replace("$", "<span>&#36;</span>")


def image(svg: str, description: str) -> str:
    """An img element that holds an SVG picture. As an image, its ids and styles cannot reach the page."""
    data = base64.b64encode(svg.encode("utf-8")).decode("ascii")
    return f'<img src="data:image/svg+xml;base64,{data}" alt="{html.escape(description)}" style="max-width:100%">'
