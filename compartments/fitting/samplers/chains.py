"""What every sampler is given, and what it gives back. A new sampler is a function from a Task to Chains."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from compartments.fitting.log_posterior import Density
from compartments.fitting.samplers.reparameterization import Chart, straighten

_LOOKS = (0.2, 0.5)  # the shares of warm-up at which chains that move together are searched for a ridge
_LOOKED_AT = 40  # iterations, evenly spaced


@dataclass(frozen=True, eq=False)
class Task:
    """Sample `density`, with a chain from each row of `starts`. `root @ root.T` is a guess at its covariance."""

    density: Density
    starts: np.ndarray
    root: np.ndarray
    warmup: int
    draws: int
    rng: np.random.Generator
    advance: Callable[[int], object]  # to be told of each iteration of each chain
    options: Mapping[str, Any]  # the user's settings for this sampler alone


@dataclass(frozen=True, eq=False)
class Chains:
    """The iterations after warm-up, as chains by iterations by names. There are fewer if it was interrupted."""

    points: np.ndarray
    heights: np.ndarray
    diverging: np.ndarray | None = None


LogDensity = Callable[[np.ndarray], np.ndarray]
Steps = Iterator[tuple[np.ndarray, np.ndarray]]


def record(task: Task, steps: Callable[[Task, LogDensity], Steps]) -> Chains:
    """Run chains that move together. `steps` yields their positions and log densities at each iteration.

    If warm-up shows a curved ridge, `steps` is started again from where the chains are, on a straightened density.
    """
    count, size = task.starts.shape
    points, heights = np.empty((count, task.draws, size)), np.empty((count, task.draws))
    chart, moving = Chart(task.density.scale, np.zeros(size), np.eye(size)), steps(task, task.density)
    looks = [int(share * task.warmup) for share in _LOOKS] if task.warmup * _LOOKS[0] >= 2 * _LOOKED_AT else []
    seen: list[np.ndarray] = []
    done = 0
    try:
        for iteration in range(task.warmup + task.draws):
            positions, now = next(moving)
            if iteration >= task.warmup:
                points[:, done], heights[:, done] = _points(chart, positions), now
                done += 1
            elif looks and (looks[0] - iteration) % (looks[0] // (2 * _LOOKED_AT)) == 0:
                seen = [*seen[1 - _LOOKED_AT :], _points(chart, positions).copy()]
            if looks and iteration == looks[0]:
                looks.pop(0)
                learnt = straighten(chart, np.stack(seen, axis=1).reshape(-1, size))
                if learnt.shears and learnt is not chart:
                    chart, left = learnt, task.warmup - iteration - 1
                    rest = replace(task, starts=chart.positions(seen[-1]), root=np.eye(size), warmup=left)
                    moving = steps(rest, partial(_height, task.density, chart))
            task.advance(count)
    except KeyboardInterrupt:
        pass
    return Chains(points[:, :done], heights[:, :done])


def _points(chart: Chart, positions: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return chart.point(positions)[0]


def _height(density: Density, chart: Chart, positions: np.ndarray) -> np.ndarray:
    return density(_points(chart, positions))
