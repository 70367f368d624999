"""The JavaScript for a model's runs: its program, and the constants of the solver that the page shares."""

import json
from collections.abc import Sequence
from dataclasses import asdict

from compartments.apps.page.javascript import JavaScript, record
from compartments.equations import switches
from compartments.equations.expression_graph import LARGEST
from compartments.equations.memory import with_memory
from compartments.equations.program import write_program
from compartments.simulation import carried_stops, tolerances
from compartments.simulation.batch import DEFAULT_RTOL
from compartments.simulation.solvers import event_location, rodas_tableau
from compartments.structure.quantities import Count, Level
from compartments.structure.system import System


def run_source(system: System, sliders: Sequence[str], outputs: Sequence[Level | Count]) -> str:
    """The fields of a `Program`, as an object for page.js."""
    structure = with_memory(system.structure)
    program = write_program(structure, observed=outputs)
    graph = program.graph
    script = JavaScript(graph, program.names, system.values, sliders)
    state = [graph.input("state", row) for row in range(len(program.rates))]
    stays = zip(structure.rows, structure.onward, strict=True)
    return record(
        infected=json.dumps([compartment.infected for compartment in structure.compartments]),
        modes=json.dumps(program.modes),
        stays=json.dumps([asdict(rows) | {"onward": onward} for rows, onward in stays]),
        resets=json.dumps(program.resets),
        start=script.function([program.valid, *program.initial]),
        cross=script.function([program.next_stop, *program.jumped]),
        rates=script.function(program.rates),
        jacobian=script.matrix(program.rates, [*state, graph.input("time")]),
        observe=script.function(program.observed),
        watch=script.function(program.watch) if program.watch else "null",
    )


def solver_constants() -> dict[str, object]:
    """The method's coefficients and the tolerances, so that page.js holds no second copy of them."""
    constants: dict[str, object] = {"RTOL": DEFAULT_RTOL, "MARGIN": tolerances.zero_margin(DEFAULT_RTOL)}
    for module in (rodas_tableau, tolerances, event_location, carried_stops):
        constants |= {name: value for name, value in vars(module).items() if name.isupper() and name[0] != "_"}
    return constants | {"LARGEST": LARGEST, "SAMPLES": switches.SAMPLES}
