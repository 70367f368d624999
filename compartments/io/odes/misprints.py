"""Signs of a misprint in equations that are valid as they stand."""

from collections import Counter
from collections.abc import Collection, Iterator

import sympy

from compartments.algebra.digraph import adjacency, reachable
from compartments.io.odes.arrows import Arrow
from compartments.io.odes.roles import USUAL_IMMUNE, Network
from compartments.io.odes.system import is_total_name


def probable_misprints(network: Network, infected: Collection[sympy.Symbol]) -> Iterator[str]:
    """A sentence for each term that has no partner, where one would be expected."""
    counters = [c for c in network.counters if not USUAL_IMMUNE.fullmatch(c.name)]
    gains = [a for a in network.arrows if a.source is None and a.target not in counters]
    losses = [a for a in network.arrows if a.target is None and not is_total_name(str(a.source))]
    repeats = Counter(loss.coefficient for loss in losses)
    singular = [loss for loss in losses if repeats[loss.coefficient] == 1]  # unlike the death rate that all share
    explained = []
    for gain in gains:
        if not network.drivers(gain.monomial) or network.has_remainder(gain) or is_total_name(str(gain.target)):
            continue
        partner = next((loss for loss in singular if _nearly_match(network, gain, loss, infected)), None)
        if partner is None and _is_orphan(network, gain, infected):
            partner = next((loss for loss in singular if loss.monomial == gain.monomial), None)
            if partner is None:
                yield f"{gain.target} gains {gain.flux}, which no compartment loses"
        if partner is not None:
            explained.append(partner)
            yield f"{partner.source} loses {partner.flux}, but {gain.target} gains {gain.flux}"
    for loss in losses:
        if loss in explained or not network.drivers(loss.monomial):
            continue
        twin = next((o for o in losses if o.flux == loss.flux and o.source != loss.source), None)
        if loss.source not in network.system.states(loss.monomial):
            if not any(gain.flux == loss.flux for gain in gains):
                yield f"{loss.source} loses {loss.flux} even when it is empty"
        elif twin is not None and loss.source in infected and not any(a.target == loss.source for a in network.arrows):
            yield f"both {twin.source} and {loss.source} lose {loss.flux}, and no compartment gains it"


def _nearly_match(network: Network, gain: Arrow, loss: Arrow, infected: Collection[sympy.Symbol]) -> bool:
    """Whether a gain and a loss differ in just their coefficient or just their monomial."""
    if gain.target == loss.source:
        return False
    is_infection = gain in network.contagions and gain.target in infected
    if gain.coefficient == loss.coefficient and not gain.coefficient.is_number:
        is_shedding = len(network.population_of[gain.target]) == 1 and not _is_orphan(network, gain, infected)
        if gain.monomial == gain.target:  # growth, which is no slip among the infected
            return gain.target not in infected
        return is_infection or not is_shedding
    # A misspelt compartment passes for a parameter, and so joins the coefficient.
    is_misspelt = loss.source == network.at_risk(gain) and loss.coefficient.has(gain.coefficient)
    return is_infection and (gain.monomial == loss.monomial or is_misspelt)


def _is_orphan(network: Network, gain: Arrow, infected: Collection[sympy.Symbol]) -> bool:
    """Whether a gain looks like one end of a transfer, and not like births or shedding."""
    if gain in network.contagions:
        return any(
            a.flux == gain.flux and a.source is None and a.target == network.at_risk(gain) for a in network.arrows
        )
    giver, taker = gain.monomial, gain.target
    if giver not in infected or giver in reachable([taker], adjacency(network.transfers)):
        return False
    deaths = [{a.coefficient for a in network.arrows if a.source == c and a.target is None} for c in (giver, taker)]
    shares_death_rate = any(not rate.is_number for rate in deaths[0] & deaths[1])
    moves_on = any(source == taker for source, _ in network.transfers)
    return network.is_reservoir(taker) and (shares_death_rate or moves_on or taker in network.counters)
