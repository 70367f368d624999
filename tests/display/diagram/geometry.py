"""An independent check of a picture's geometry, by sampling its lines, and tangled models to try it on."""

import random
from itertools import combinations, pairwise

import networkx as nx
import numpy as np

from compartments import Birth, Compartment, Death, Flow, Infection, Model, Parameter, Population, Pulse


def overlap(a, b, gap=0.0):
    return a[0] < b[2] + gap and b[0] < a[2] + gap and a[1] < b[3] + gap and b[1] < a[3] + gap


def holds(outer, inner):
    return outer[0] <= inner[0] and outer[1] <= inner[1] and inner[2] <= outer[2] and inner[3] <= outer[3]


def sampled(points):
    """Points about 1 pt apart along a line, and the direction at each."""
    pieces = [(np.array(a), np.array(b), np.hypot(b[0] - a[0], b[1] - a[1])) for a, b in pairwise(points)]
    places = [np.linspace(a, b, int(length) + 2) for a, b, length in pieces]
    directions = [np.tile((b - a) / length, (int(length) + 2, 1)) for a, b, length in pieces]
    return np.vstack(places), np.vstack(directions)


def distances(places, rect):
    """How far outside a rectangle each point is. It is negative inside."""
    x, y = places.T
    return np.max([rect[0] - x, x - rect[2], rect[1] - y, y - rect[3]], axis=0)


def faults(drawing, texts=None):
    """Every overlap in a picture. `texts` are its labels' rectangles as a renderer set them, if not as planned."""
    names = [label.text.source for label in drawing.labels]
    texts = texts or [label.rect for label in drawing.labels]
    labels = list(zip(names, texts, strict=True))
    found = [f"{a} touches {b}" for (a, p), (b, q) in combinations(labels, 2) if overlap(p, q, 0.5)]
    found += [f"{a.name} touches {b.name}" for a, b in combinations(drawing.boxes, 2) if overlap(a.rect, b.rect, 8)]
    found += ["two bands overlap" for a, b in combinations(drawing.bands, 2) if overlap(a, b)]
    for box in drawing.boxes:
        touching = [(name, rect) for name, rect in labels if overlap(rect, box.rect, 1)]
        own = [name for name, rect in touching if holds(box.rect, rect)]
        if len(own) < len(touching) or bool(own) != bool(box.name) or (drawing.bands and len(own) > 1):
            found.append(f"box {box.name} meets the labels {touching}")
    for name, rect in [*labels, *((box.name, box.rect) for box in drawing.boxes)]:
        found += [f"{name} is on a band's edge" for b in drawing.bands if overlap(b, rect) and not holds(b, rect)]

    samples = [sampled(line.points) for line in drawing.lines]
    for line, (places, _) in zip(drawing.lines, samples, strict=True):
        name = f"{line.kind} {line.ends}"
        found += [f"{name} crosses {box.name}" for box in drawing.boxes if distances(places, box.rect).min() < -1.1]
        inked = np.vstack([places, *line.outline()[1]])
        found += [f"{name} touches {text}" for text, rect in labels if distances(inked, rect).min() < 0.8]
    for (a, (p, u)), (b, (q, v)) in combinations(zip(drawing.lines, samples, strict=True), 2):
        if overlap((*p.min(axis=0), *p.max(axis=0)), (*q.min(axis=0), *q.max(axis=0)), 3):
            near = np.hypot(p[:, None, 0] - q[:, 0], p[:, None, 1] - q[:, 1]) < 3
            if (near & (abs(u @ v.T) > 0.98)).any(axis=1).sum() > 3:
                found.append(f"{a.kind} {a.ends} runs along {b.kind} {b.ends}")
    return found


def traced(drawing):
    """(source, target, infector) for each arrow that a reader would reach from a box along the dashed lines."""
    dashed = [line for line in drawing.lines if line.kind == "transmission" and (any(line.ends) or not line.head)]
    places = [sampled(line.points)[0] for line in dashed]
    joined = nx.empty_graph(len(dashed))
    for dot in drawing.dots:
        nx.add_path(joined, [k for k, line in enumerate(places) if np.hypot(*(line - dot).T).min() < 1])
    found = set()
    for tree in nx.connected_components(joined):
        names = [b.name for b in drawing.boxes for k in tree if distances(places[k][:1], b.rect)[0] < 0.1]
        for k in (k for k in tree if dashed[k].head):
            arrows = [line for line in drawing.lines if line.kind != "transmission" and line.ends == dashed[k].ends]
            if min(np.hypot(*(sampled(line.points)[0] - places[k][-1]).T).min() for line in arrows) < 2.5:
                found |= {(*dashed[k].ends, name) for name in names}
    return found


def tangled_model(seed, most=7):
    """A synthetic model with flows of every kind between compartments drawn at random, and rates of any length."""
    rng = random.Random(seed)
    parameters = [Parameter(name, 0.1) for name in ("alpha", "beta_1", "k", "mu_h", "recovery_rate", "f")]

    def rate():
        a, b, c = rng.sample(parameters, 3)
        return rng.choice([a, a, b, a * b, a + b, a * (1 - b) / c, (a + b) * (b + c) * (a + c)])

    groups = [
        [Compartment(f"{'SEIXYZUVWQ'[k]}_{g}", 10, infected=k == 1 or (k > 1 and rng.random() < 0.5)) for k in range(n)]
        for g, n in enumerate(rng.randint(2, most) for _ in range(rng.randint(1, 3)))
    ]
    everyone = [c for group in groups for c in group]
    infected = [c for c in everyone if c.infected]
    flows = []
    for group in groups:
        force = sum(rng.sample(infected, min(len(infected), rng.randint(1, 3))))
        flows += [Infection(group[0], group[1], rate=rate() * force), Birth(rng.choice(group), flux=rate())]
        flows += [Flow(rng.choice(group[1:k]), group[k], rate=rate()) for k in range(2, len(group))]
        flows += [Flow(*rng.sample(group, 2), rate=rate()) for _ in range(rng.randint(0, len(group)))]
        flows += [Death(c, rate=rate()) for c in group if rng.random() < 0.7]
    flows += [Flow(*rng.sample(everyone, 2), flux=rate()) for _ in range(rng.randint(0, 2))]
    flows.append(Pulse(rng.choice(everyone[1:]), rng.choice([None, everyone[0]]), fraction=0.2, times=[5]))
    flows += [Infection(None, rng.choice(infected), flux=rate() * rng.choice(infected))] * (rng.random() < 0.3)
    return Model(f"tangle {seed}", [Population(f"group {g}", group) for g, group in enumerate(groups)], flows)
