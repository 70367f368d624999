"""What a model shows when it is the value of a notebook's cell."""

import html

from compartments.display.diagram.diagram import flow_diagram
from compartments.display.document import Displayable
from compartments.display.markup import image, mathml
from compartments.errors import CompartmentsError
from compartments.structure.system import System

MOST_EQUATIONS = 40


def model_bundle(system: System, equations: Displayable, summary: str) -> dict[str, str]:
    """The diagram and the equations as HTML, with `summary` for a plain terminal."""
    parts = [f"<p><strong>{html.escape(system.name)}</strong></p>"]
    try:
        diagram = flow_diagram(system, positions=None, labels=True, demography=True, collapse=True)
        parts.append(image(diagram.svg(), f"Flow diagram of {system.name}"))
    except CompartmentsError as error:
        parts.append(f"<p>{html.escape(str(error))}</p>")
    size = len(system.structure.compartments)
    if size > MOST_EQUATIONS:
        parts.append(f"<p>It has {size} equations: <code>model.equations()</code> gives them.</p>")
    else:
        parts.append(f'<div style="width:fit-content">{mathml(equations.latex(), block=True)}</div>')
    return {"text/plain": summary, "text/html": "\n".join(parts)}
