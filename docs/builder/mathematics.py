"""A git host sets a page's mathematics by itself. The site gets it as MathML, which needs no script and no network."""

import html
import re

from compartments.display.markup import mathml

# As superfences writes a `math` fence, and as arithmatex writes $$...$$ and $...$.
_BLOCK = re.compile(
    r'<pre class="math"><code>(.*?)</code></pre>|<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL
)
_INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)


def with_mathml(content: str) -> str:
    """A page's HTML with its formulas set."""
    content = _BLOCK.sub(lambda found: _displayed(found[1] or found[2]), content)
    return _INLINE.sub(lambda found: mathml(html.unescape(found[1])), content)


def _displayed(escaped: str) -> str:
    return f'<div class="formula">{mathml(html.unescape(escaped), block=True)}</div>'
