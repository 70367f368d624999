// The page's own script: linear algebra, runs, R0, charts and controls, in that order.
// It reads SETTINGS, SOLVER, PROGRAM and NEXT_GENERATION, which to_page writes above it.
"use strict";

// Linear algebra. A matrix is a list of rows.

const indices = (count) => Array.from({ length: count }, (_, i) => i);
const greatest = (numbers) => numbers.reduce((a, b) => Math.max(a, b), -Infinity);
const dot = (a, b) => a.reduce((sum, entry, i) => sum + entry * b[i], 0);
const among = (matrix, kept) => kept.map((i) => kept.map((j) => matrix[i][j]));
const transposed = (square) => square.map((_, j) => square.map((row) => row[j]));
const clamp = (x, low, high) => Math.min(Math.max(x, low), high);

/** How many of the sorted `entries` are at most x. The model's functions call it too. */
function countUpTo(entries, x) {
  let [low, high] = [0, entries.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (entries[middle] <= x) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** One of the model's sparse matrices, written out in full. With a `limit`, only the entries below it are kept. */
function dense({ shape: [rows, columns], places }, entries, limit = null) {
  const matrix = indices(rows).map(() => new Float64Array(columns));
  for (let k = 0; k < places.length; k++) {
    if (limit === null || Math.abs(entries[k]) < limit) matrix[places[k][0]][places[k][1]] = entries[k];
  }
  return matrix;
}

/** Factors a square matrix in place as LU, and gives a function that solves for a right-hand side. */
function factor(matrix, { pivoting }) {
  const size = matrix.length;
  const order = indices(size);
  for (let k = 0; k < size; k++) {
    for (let i = k + 1; pivoting && i < size; i++) {
      if (Math.abs(matrix[i][k]) > Math.abs(matrix[k][k])) {
        [matrix[i], matrix[k], order[i], order[k]] = [matrix[k], matrix[i], order[k], order[i]];
      }
    }
    const pivotRow = matrix[k];
    for (let i = k + 1; i < size; i++) {
      const row = matrix[i];
      if (row[k] === 0) continue;
      const multiple = (row[k] /= pivotRow[k]);
      for (let j = k + 1; j < size; j++) row[j] -= multiple * pivotRow[j];
    }
  }
  return (side) => {
    const x = order.map((i) => side[i]);
    for (let i = 0; i < size; i++) {
      for (let j = 0; j < i; j++) x[i] -= matrix[i][j] * x[j];
    }
    for (let i = size - 1; i >= 0; i--) {
      for (let j = i + 1; j < size; j++) x[i] -= matrix[i][j] * x[j];
      x[i] /= matrix[i][i];
    }
    return x;
  };
}

/** Gelfand's formula, by repeated squaring. Unlike the power method, it serves cyclic and reducible matrices. */
function spectralRadius(matrix) {
  const SQUARINGS = 50;
  let logRadius = 0;
  for (let k = 0; k <= SQUARINGS; k++) {
    const norm = greatest(matrix.map((row) => greatest(row.map(Math.abs))));
    if (norm <= 0) return 0;
    logRadius += Math.log(norm) / 2 ** k;
    const scaled = matrix.map((row) => row.map((entry) => entry / norm));
    matrix = scaled.map((row) => combination(row, scaled, new Array(row.length).fill(0)));
  }
  return Math.exp(logRadius);
}

/** `start`, plus each of `vectors` times its weight. */
function combination(weights, vectors, start) {
  const sum = start.slice();
  weights.forEach((weight, k) => {
    const vector = vectors[k];
    if (weight !== 0) for (let i = 0; i < sum.length; i++) sum[i] += weight * vector[i];
  });
  return sum;
}

// Runs. This is the package's stiff solver, Rodas5P, with its rules for stops, switches, floors and stays.
// simulation/solvers/ gives the reasons for them, in integrator.py, rodas_step.py and event_location.py.

/** Why there is no run, or no R0, at some values. */
class Refusal extends Error {}

const LONGEST_RUN = 5000; // milliseconds
const CHECKED = 0.4; // the fraction of a step at which the dense output's error is estimated
const STEEPEST_FALL = 100; // of the Jacobian's diagonal within a step
const RMS_ROWS = 10;
const SHORTEST_STEP = 1e-15; // as a share of the time
// The elementary step-size controller (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4)
const [SAFETY, LEAST_FACTOR, GREATEST_FACTOR] = [0.85, 0.1, 6];

/** One of the model's functions at time 0. */
const evaluated = (bind, values, state) => bind(values, 0, 0)(0, state);

/** The weights of the stages in the dense output at the fraction x of a step, and in its slope. */
function denseWeights(x) {
  const { B, H1, H2, H3 } = SOLVER;
  return B.map((b, k) => x * (b + (1 - x) * (H1[k] + x * (H2[k] + x * H3[k]))));
}

function denseSlopes(x) {
  const { B, H1, H2, H3 } = SOLVER;
  return B.map((b, k) => b + (1 - 2 * x) * H1[k] + x * (2 - 3 * x) * H2[k] + x * x * (3 - 4 * x) * H3[k]);
}

/** The method's eight stages, and a ninth that turns the dense output's residual into a second error. */
const STAGES = [
  ...SOLVER.NODES.map((node, k) => ({ node, a: SOLVER.A[k], c: SOLVER.C[k], d: SOLVER.D[k] })),
  { node: CHECKED, a: denseWeights(CHECKED), c: denseSlopes(CHECKED).map((slope) => -slope), d: 0 },
];

/** The model's functions between two stops. The Jacobian's last column is by time. */
function stretchOf(values, clock, before, recall) {
  const bound = (bind) => {
    const compute = bind(values, clock, before);
    return (time, state) => compute(time, recall(time, state));
  };
  const entries = bound(PROGRAM.jacobian.entries);
  function jacobian(time, state) {
    const matrix = dense(PROGRAM.jacobian, entries(time, state), SOLVER.LARGEST); // the rest is left to error control
    if (PROGRAM.stays.length) {
      const drift = recall(time, state.map(() => 0), slopeOf); // the past changes with time too
      for (const row of matrix) row[state.length] += dot(drift, row);
    }
    return matrix;
  }
  const watch = PROGRAM.watch && PROGRAM.watch(values, clock, before);
  return { rates: bound(PROGRAM.rates), observe: bound(PROGRAM.observe), jacobian, watch };
}

/** One step: its error as a share of the tolerance, and the rise of the state over any fraction of it. */
function rodasStep(stretch, time, state, step, floors) {
  const size = state.length;
  const zeros = new Array(size).fill(0);
  const jacobian = stretch.jacobian(time, state);
  const shift = 1 / (SOLVER.GAMMA * step);
  const matrix = jacobian.map((row, i) => {
    const entries = new Float64Array(size);
    for (let j = 0; j < size; j++) entries[j] = (i === j ? shift : 0) - row[j];
    return entries;
  });
  // With pivoting, round-off could put something in an empty compartment, and so seed an epidemic.
  const solve = factor(matrix, { pivoting: false });
  const stages = [];
  for (const { node, a, c, d } of STAGES) {
    const rates = stretch.rates(time + node * step, combination(a, stages, state));
    const earlier = combination(c, stages, zeros);
    stages.push(solve(rates.map((rate, i) => rate + earlier[i] / step + d * step * jacobian[i][size])));
  }
  const end = combination(SOLVER.B, stages, state);
  const finalJacobian = stretch.jacobian(time + step, end);
  let squares = 0;
  for (let i = 0; i < size; i++) {
    const scale = SOLVER.RTOL * (Math.max(Math.abs(state[i]), Math.abs(end[i])) + floors[i]);
    const hasFallen = Math.abs(jacobian[i][i]) > STEEPEST_FALL * (shift + Math.abs(finalJacobian[i][i]));
    squares += hasFallen ? Infinity : (stages[7][i] / scale) ** 2 + (stages[8][i] / scale) ** 2;
  }
  const error = Math.sqrt(squares / Math.min(size, RMS_ROWS));
  return { error: Number.isNaN(error) ? Infinity : error, rise: (x) => combination(denseWeights(x), stages, zeros) };
}

/** The first time between `low` and `high` at which a switch flips, or null. `stateAt` gives the state at a time. */
function firstEvent(watch, stateAt, low, high, instant, span) {
  const { SAMPLES, FINEST_WINDOW, COARSEST_WINDOW, COARSENING, SECANT_WEIGHT } = SOLVER;
  const rows = PROGRAM.infected.length + PROGRAM.modes;
  let [end, least, isBracketed] = [high, FINEST_WINDOW * span, false];
  for (;;) {
    const width = end - low;
    const moments = indices(SAMPLES).map((k) => end - width * (1 - k / (SAMPLES - 1)));
    const [crossing, doubt] = watch(low, moments.flatMap((moment) => [...stateAt(moment).slice(0, rows), moment]));
    least = Math.min(COARSENING * least, COARSEST_WINDOW * span);
    if (crossing <= 1) {
      if (width <= instant) return end;
      [high, isBracketed] = [end, true];
      end = low + width * (0.5 + SECANT_WEIGHT * (crossing - 0.5));
    } else if (doubt && width > Math.max(least, instant)) {
      end = low + width / 2;
    } else if (end >= high) {
      return null;
    } else {
      if (width > COARSEST_WINDOW * span) least = FINEST_WINDOW * span;
      [low, end] = [end, isBracketed ? high : Math.min(end + 2 * width, high)];
    }
  }
}

/** Follows the sizes that a run reaches. They set each row's floor, and show when the run must be given up. */
class Sizes {
  constructor(state) {
    this.most = state.slice();
    this.unit = Math.min(PROGRAM.infected.reduce((sum, _, i) => sum + state[i], 0), 1) || 1;
    this.isLost = false;
  }

  floors(state, slack) {
    const usual = SOLVER.FLOOR * this.unit;
    const floors = this.most.map((most, i) => (PROGRAM.infected[i] && most > 1e6 * usual ? SOLVER.DEEP_FLOOR : usual));
    // These two start again from nothing, and need be no more exact than the compartment that they serve.
    for (const { entered, recent, occupants } of PROGRAM.stays) {
      floors[entered] = floors[recent] = Math.max(state[occupants], floors[occupants]);
    }
    return floors.map((floor) => floor + slack * this.unit);
  }

  follow(time, state) {
    const refuse = (what) => {
      throw new Refusal(`at time ${shown(time)} ${what}`);
    };
    let infection = 0;
    SETTINGS.compartments.forEach((name, i) => {
      const level = state[i];
      this.most[i] = Math.max(this.most[i], level);
      if (!(level < SOLVER.LARGEST)) refuse(`${name} has no finite value`);
      if (level < -SOLVER.MARGIN * Math.max(this.most[i], 1e-3 * this.unit)) refuse(`${name} falls below zero`);
      if (PROGRAM.infected[i]) infection = Math.max(infection, Math.abs(level));
    });
    this.isLost = (this.isLost && infection < SOLVER.FLOOR) || (infection > 0 && infection < SOLVER.LOST);
    if (this.isLost && infection > SOLVER.RETURNED) refuse("the infection returns from a level too small to follow");
  }
}

// A step is remembered as the polynomial through these Chebyshev points of [-1, 1], highest power first.
const POINTS = indices(6).map((k) => Math.cos((Math.PI * (k + 0.5)) / 6));
const polynomialThrough = factor(POINTS.map((x) => POINTS.map((_, k) => x ** (5 - k))), { pivoting: true });
const valueOf = (polynomial, x) => polynomial.reduce((sum, coefficient) => sum * x + coefficient, 0);
const slopeOf = (polynomial, x, radius) =>
  valueOf(polynomial.slice(0, -1).map((coefficient, k) => coefficient * (polynomial.length - 1 - k)), x) / radius;

/** The past of each fixed stay, and the stops that it carries forward. See equations/memory.py and history.py. */
class History {
  /** `state` is that after the first stop. */
  constructor(state) {
    const { stays } = PROGRAM;
    this.lengths = stays.map((rows) => state[rows.length]);
    if (!this.lengths.every((length) => length * SOLVER.MAX_STOPS > SETTINGS.times[SETTINGS.times.length - 1])) {
      throw new Refusal("a fixed stay is too short for this page to follow");
    }
    this.longestStep = 0.99 * Math.min(...this.lengths); // so that the past that a step reads is known
    this.carried = stays.map(() => []);
    this.renewals = stays.map(() => 0);
    const beforeStart = (rows) => [[state[rows.past_inflow]], [state[rows.past_exposure], state[rows.exposure]]];
    this.edges = [-Infinity];
    this.pieces = [{ middle: 0, radius: 1, polynomials: stays.map(beforeStart) }];
  }

  remember(began, ended, stateAt, rates) {
    const radius = (ended - began) / 2;
    if (!PROGRAM.stays.length || radius < SETTINGS.instant / 10) return;
    const moments = POINTS.map((x) => began + radius * (1 + x));
    const states = moments.map(stateAt);
    const changes = moments.map((moment, k) => rates(moment, states[k]));
    const polynomials = PROGRAM.stays.map((rows) => [
      polynomialThrough(changes.map((change) => change[rows.entered])),
      polynomialThrough(states.map((state) => state[rows.exposure])),
    ]);
    this.edges.push(began);
    this.pieces.push({ middle: began + radius, radius, polynomials });
  }

  /** A function that fills the past into a state, at a time in the stretch from `clock` to `stop`. */
  recaller(clock, stop) {
    return (time, state, read = valueOf) => {
      const filled = state.slice();
      const within = Math.max(Math.min(time, stop - SETTINGS.instant), clock);
      PROGRAM.stays.forEach((rows, k) => {
        const { middle, radius, polynomials } = this.pieces[countUpTo(this.edges, within - this.lengths[k]) - 1];
        const x = (time - this.lengths[k] - middle) / radius;
        [filled[rows.past_inflow], filled[rows.past_exposure]] = polynomials[k].map((each) => read(each, x, radius));
      });
      return filled;
    };
  }

  /** The state at a stop, with its past and those who are due, and the stop's order for each stay. */
  arrive(time, clock, state) {
    const filled = this.recaller(clock, time)(time, state);
    let orders = PROGRAM.stays.map(() => SOLVER.SMOOTH);
    PROGRAM.stays.forEach((rows, k) => {
      while (this.carried[k][0]?.time <= clock) {
        const { order, due } = this.carried[k].shift();
        filled[rows.due] += due;
        orders = orders.map((known, other) => Math.min(known, due || other === rows.onward ? order : order + 1));
      }
    });
    return [filled, orders];
  }

  /** Notes a stop after its pulses, and renews the rows that are due for it. Gives the next stop that a stay needs. */
  depart(time, clock, state, orders) {
    const stops = PROGRAM.stays.map((rows, k) => {
      const [length, carried, order] = [this.lengths[k], this.carried[k], orders?.[k] ?? 0];
      if (order <= SOLVER.HIGHEST_ORDER) carried.push({ time: time + length, order, due: state[rows.entered] });
      if (this.renewals[k] * length <= clock) {
        if (this.renewals[k] > 0) state[rows.occupants] = state[rows.recent];
        state[rows.recent] = 0;
        this.renewals[k] += 1;
      }
      state[rows.past_inflow] = state[rows.past_exposure] = state[rows.due] = 0;
      return Math.min(carried[0]?.time ?? Infinity, this.renewals[k] * length);
    });
    return Math.min(...stops);
  }
}

/** One run in progress. A stop is a time at which a rate jumps or bends, a pulse acts, or a switch flips. */
class Run {
  constructor(values) {
    const [isValid, ...state] = evaluated(PROGRAM.start, values, []);
    if (!isValid) throw new Refusal("a parameter or an initial value that follows from them is out of its bounds");
    const end = SETTINGS.times[SETTINGS.times.length - 1];
    Object.assign(this, { values, state, end, time: 0, clock: -SETTINGS.instant, proposed: end / 200 });
    Object.assign(this, { sizes: new Sizes(state), history: null, ownStop: 0, isEvent: false, outputs: [] });
  }

  /** Passes a stop, and sets up the stretch to the next one. */
  cross() {
    const { values, time, end, clock: before } = this;
    const clock = time + SETTINGS.instant;
    const isOwn = this.isEvent || this.ownStop <= clock; // and not only carried forward by a stay
    const [arrived, orders] = this.history?.arrive(time, clock, this.state) ?? [this.state];
    const [ownStop, ...state] = PROGRAM.cross(values, clock, before)(time, arrived);
    if (state.some(Number.isNaN)) throw new Refusal(`at time ${shown(time)} a pulse or a condition has no value`);
    const history = this.history ?? new History(state);
    const next = Math.min(ownStop, history.depart(time, clock, state, isOwn ? null : orders));
    const stop = next < end - SETTINGS.instant ? next : end;
    const recall = history.recaller(clock, stop);
    Object.assign(this, { clock, state, history, ownStop, stop, recall });
    this.stretch = stretchOf(values, clock, before, recall);
  }

  /** Tries one step. If it is too long, nothing changes but the length of the next. */
  step() {
    const { time, state, end, stretch, sizes } = this;
    const { instant } = SETTINGS;
    const proposed = Math.min(this.proposed, this.history.longestStep);
    const isLanding = time + 1.01 * proposed >= this.stop - instant;
    const step = isLanding ? this.stop - time : proposed;
    // No step meets a relative tolerance where a flow into an empty compartment begins, so short ones get slack.
    const slack = proposed < 1e-6 * end ? SOLVER.ONSET_ATOL * Math.min(end / proposed, 1 / SOLVER.RTOL) : 0;
    const { error, rise } = rodasStep(stretch, time, state, step, sizes.floors(state, slack));
    const next = step * clamp(SAFETY * error ** (-1 / 5), LEAST_FACTOR, GREATEST_FACTOR);
    this.proposed = error <= 1 && isLanding ? Math.max(proposed, next) : next;
    if (error > 1) {
      if (next > SHORTEST_STEP * (time + instant)) return;
      throw new Refusal(`at time ${shown(time)} a rate has no value, or grows without limit`);
    }
    const riseTo = (moment) => rise(clamp((moment - time) / step, 0, 1));
    const stateAt = (moment) => combination([1], [riseTo(moment)], state);
    const filledAt = (moment) => this.recall(moment, stateAt(moment));
    const reach = isLanding ? this.stop : time + step;
    const event = stretch.watch && firstEvent(stretch.watch, filledAt, time, reach, instant, end);
    this.isEvent = event !== null;
    if (this.isEvent) this.stop = event;
    this.time = event ?? reach;
    this.history.remember(time, this.time, stateAt, stretch.rates);
    // What is due at a stop is written by the step after it, so that it follows any pulse.
    while (SETTINGS.times[this.outputs.length] <= Math.min(this.time, this.stop - instant)) {
      const moment = SETTINGS.times[this.outputs.length];
      this.outputs.push(observed(stretch, moment, stateAt(moment)));
      for (const row of PROGRAM.resets) state[row] = -riseTo(moment)[row];
    }
    this.state = combination([1], [this.isEvent ? riseTo(event) : rise(1)], state);
    sizes.follow(this.time, this.state);
  }
}

/** The outputs at each of SETTINGS.times, as a row for each time. */
function simulate(values) {
  const deadline = Date.now() + LONGEST_RUN;
  const run = new Run(values);
  for (run.cross(); run.clock < run.end; run.cross()) {
    while (run.time < run.stop) {
      if (Date.now() > deadline) throw new Refusal(`it takes too long, and has only reached time ${shown(run.time)}`);
      run.step();
    }
  }
  const last = SETTINGS.times.slice(run.outputs.length).map((time) => observed(run.stretch, time, run.state));
  return [...run.outputs, ...last];
}

function observed(stretch, time, state) {
  return stretch.observe(time, state).map((value, k) => {
    if (Number.isNaN(value)) throw new Refusal(`${SETTINGS.outputs[k]} has no value at time ${shown(time)}`);
    return Math.abs(value) < SOLVER.LARGEST ? value : value * Infinity;
  });
}

// R0, by the next-generation matrix of van den Driessche and Watmough (2002). r0_source.py says how it is checked.

const NEWTON_STEPS = 50;
const ROUND_OFF = 1e-12;
const SINGULAR = 1e13; // mean visits to a compartment

const matrixAt = (sparse, values, state) => dense(sparse, evaluated(sparse.entries, values, state));

/** The steady state without infection, of the same kind as at the starting values. */
function diseaseFreeState(values) {
  const { guess, unknowns, equations, slopes } = NEXT_GENERATION;
  const state = evaluated(guess, values, []);
  for (let k = 0; k < NEWTON_STEPS; k++) {
    const changes = factor(matrixAt(slopes, values, state), { pivoting: true })(evaluated(equations, values, state));
    unknowns.forEach((row, i) => (state[row] -= changes[i]));
    const nothing = 1e-15 * greatest(state);
    if (unknowns.every((row, i) => Math.abs(changes[i]) <= 1e-11 * Math.abs(state[row]) + nothing)) {
      const levels = state.map((level) => (Math.abs(level) < nothing ? 0 : level));
      if (isCertified(values, levels)) return levels;
      break;
    }
  }
  throw new Refusal("Without infection the model no longer rests as it did.");
}

/** Whether a state is not negative, is at rest in the whole model, and is stable while infection is absent. */
function isCertified(values, state) {
  const { rates, turnover, jacobian, resting, stable } = NEXT_GENERATION;
  if (!state.every((level) => level >= 0 && level < SOLVER.LARGEST)) return false;
  const [net, gross] = [rates, turnover].map((bind) => evaluated(bind, values, state));
  const slopes = matrixAt(jacobian, values, state);
  const terms = slopes.map((row) => dot(row.map((slope) => Math.abs(slope) || 0), state));
  if (!resting.every((i) => Math.abs(net[i]) <= ROUND_OFF * (gross[i] + terms[i]))) return false;
  // Cayley's transform takes the eigenvalues with a positive real part, and only those, outside the unit circle.
  const block = among(slopes, stable);
  const fastest = 2 * greatest([0, ...block.map((row) => greatest(row.map(Math.abs)))]) || 1;
  const shifted = (sign) => block.map((row, i) => row.map((slope, j) => (i === j ? fastest : 0) + sign * slope));
  const solve = factor(shifted(-1), { pivoting: true });
  return spectralRadius(transposed(shifted(1)).map(solve)) < 1 + ROUND_OFF;
}

/** The spectral radius of FV⁻¹, where the conditions on F and V hold. */
function nextGenerationRadius(values) {
  const state = diseaseFreeState(values);
  let [F, V] = [NEXT_GENERATION.F, NEXT_GENERATION.V].map((sparse) => matrixAt(sparse, values, state));
  const all = indices(F.length);
  const isSound = (i, j) =>
    Math.abs(F[i][j]) + Math.abs(V[i][j]) < SOLVER.LARGEST && F[i][j] >= 0 && (i === j || V[i][j] <= 0);
  if (!all.every((i) => all.every((j) => isSound(i, j)))) {
    throw new Refusal("A flow of the infected is negative, or has no value.");
  }
  // A compartment that neither infects nor leads to one that does is left out, since it need never empty.
  const leading = new Set(all.filter((j) => F.some((row) => row[j] !== 0)));
  for (const i of leading) all.filter((j) => V[i][j] !== 0).forEach((j) => leading.add(j));
  [F, V] = [F, V].map((matrix) => among(matrix, [...leading]));
  const solve = factor(V.map((row) => row.slice()), { pivoting: false });
  const stays = solve(V.map(() => 1));
  if (!stays.every((stay, i) => stay > 0 && stay * V[i][i] < SINGULAR)) {
    throw new Refusal("Some of the infected would stay so for ever.");
  }
  const entered = indices(F.length).filter((i) => F[i].some((entry) => entry !== 0));
  const sojourns = entered.map((j) => solve(V.map((_, i) => Number(i === j))));
  return spectralRadius(entered.map((i) => sojourns.map((times) => dot(F[i], times))));
}

/** What `compute` gives as `result`, or the `reason` of its refusal. */
function attempt(compute) {
  try {
    return { result: compute() };
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return { reason: error.message };
  }
}

const START = SETTINGS.sliders.map((slider) => slider.value);
const movedIn = (values) => indices(values.length).filter((k) => values[k] !== START[k]);

/** The package's numbers that this script contradicts. */
const FAILED_CHECKS = (NEXT_GENERATION?.checks ?? []).filter(({ values, r0 }) => {
  const { result } = attempt(() => nextGenerationRadius(values));
  return result !== undefined && !(Math.abs(result - r0) <= 1e-9 * result);
});

function reproductionNumber(values) {
  if (SETTINGS.r0 === null) throw new Refusal("The section on R₀ says why.");
  if (movedIn(values).length === 0) return SETTINGS.r0.value;
  if (!evaluated(PROGRAM.start, values, [])[0]) throw new Refusal("A value is out of its bounds.");
  // A rate of exactly zero makes another kind of model. So a failure at a slider's zero counts only there.
  const applies = (check) => {
    const [k, ...others] = movedIn(check.values);
    return others.length > 0 || check.values[k] !== 0 || values[k] === 0;
  };
  if (NEXT_GENERATION === null || FAILED_CHECKS.some(applies)) {
    throw new Refusal("This page cannot work it out for these values.");
  }
  return nextGenerationRadius(values);
}

// Charts

const DECADES = 8; // the most that a log scale shows
const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

/** A number for reading: 1,235, 0.01235 or 1.235×10⁻⁷. */
function shown(number, digits = 4) {
  const size = Math.abs(number);
  if (!Number.isFinite(number) || size === 0 || (size >= 1e-3 && size < 1e7)) {
    const precision = size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
    return (number + 0).toLocaleString("en", precision);
  }
  const [mantissa, exponent] = number.toExponential(digits - 1).split("e");
  const power = exponent.replace("+", "").replace("-", "⁻").replace(/\d/g, (digit) => SUPERSCRIPTS[digit]);
  return `${Number(mantissa) === 1 ? "" : `${Number(mantissa)}×`}10${power}`;
}

/** About `count` round numbers, from at most `low` to at least `high`. */
function roundTicks(low, high, count) {
  const rough = (high - low) / count;
  const step = [1, 2, 5, 10].map((m) => m * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough);
  const first = Math.floor(low / step + 1e-6);
  return indices(Math.ceil(high / step - 1e-6) - first + 1).map((k) => (first + k) * step);
}

/** A vertical axis for these numbers: its ticks, and the share of its height at which a number lies. */
function verticalAxis(numbers, isLogarithmic) {
  const usable = numbers.filter((number) => Number.isFinite(number) && (number > 0 || !isLogarithmic));
  const [least, most] = usable.length ? [-greatest(usable.map((number) => -number)), greatest(usable)] : [1, 1];
  if (!isLogarithmic) {
    const ticks = roundTicks(Math.min(least, 0), Math.max(most, 0) || 1, 6);
    return { ticks, share: (number) => (number - ticks[0]) / (ticks[ticks.length - 1] - ticks[0]) };
  }
  const top = Math.ceil(Math.log10(most) - 1e-6);
  const bottom = clamp(Math.floor(Math.log10(least)), top - DECADES, top - 1);
  const ticks = indices(top - bottom + 1).map((k) => Number(`1e${bottom + k}`));
  return { ticks, share: (number) => (Math.log10(Math.max(number, 0)) - bottom) / (top - bottom) };
}

/** Adds an SVG element. What users wrote goes in as text, never as markup. */
function add(parent, tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

/** A label such as I_h or μ_v(0), as text with a subscript. Any other is left as it is. */
function withSubscript(label) {
  const [, base, subscript, rest = ""] = label.match(/^(\p{L})_([\p{L}\p{N}_]+)(\(0\))?$/u) ?? [];
  if (!base) return [label];
  return [base, Object.assign(document.createElement("sub"), { textContent: subscript.replace(/_/g, ",") }), rest];
}

const strokeOf = (curve) => ({ fill: "none", stroke: curve.colour, "stroke-dasharray": curve.dashes });

/** One panel of curves. Its legend gives their values at the time that is pointed at. */
class Chart {
  constructor(element, curves, pointAt) {
    this.curves = curves;
    this.svg = element.querySelector("svg");
    const entry = () => element.querySelector(".legend").appendChild(document.createElement("span"));
    this.readouts = curves.map((curve) => {
      const item = entry();
      const key = add(item, "svg", { viewBox: "0 0 24 10", "aria-hidden": true });
      add(key, "path", { d: "M0 5H24", "stroke-width": 3, ...strokeOf(curve) });
      item.append(...withSubscript(curve.label), " ");
      return item.appendChild(document.createElement("b"));
    });
    this.listen(pointAt, element.querySelector(".legend"));
  }

  listen(pointAt, legend) {
    const { times } = SETTINGS;
    const last = times.length - 1;
    const follow = (event) => {
      const x = event.clientX - this.svg.getBoundingClientRect().left;
      const distances = times.map((time) => -Math.abs(this.x(time) - x));
      pointAt(distances.indexOf(greatest(distances)));
    };
    this.svg.addEventListener("pointermove", follow);
    this.svg.addEventListener("pointerdown", follow);
    this.svg.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && pointAt(null));
    this.svg.addEventListener("focus", () => legend.setAttribute("aria-live", "polite"));
    this.svg.addEventListener("blur", () => legend.removeAttribute("aria-live"));
    this.svg.addEventListener("keydown", (event) => {
      const stride = event.shiftKey ? 10 : 1;
      const move = { ArrowLeft: -stride, ArrowRight: stride, Home: -Infinity, End: Infinity }[event.key];
      if (move === undefined) return;
      event.preventDefault();
      pointAt(clamp((this.position ?? 0) + move, 0, last));
    });
  }

  draw(run, firstRun, isLogarithmic) {
    const { svg, curves } = this;
    const { times } = SETTINGS;
    const { width, height } = svg.getBoundingClientRect();
    const em = parseFloat(getComputedStyle(svg).fontSize);
    const series = (rows, curve) => (rows ?? []).map((row) => row[curve.column]);
    const numbers = curves.flatMap((c) => [...series(run, c), ...series(firstRun, c), ...c.data.map(([, y]) => y)]);
    const axis = verticalAxis(numbers, isLogarithmic);
    const labels = axis.ticks.map((tick) => shown(tick));
    const left = (0.8 + 0.5 * greatest(labels.map((label) => label.length))) * em;
    const [right, top, bottom] = [width - 1.2 * em, 1.3 * em, height - 2.6 * em];
    const [start, end] = [times[0], times[times.length - 1]];
    const x = (time) => left + ((right - left) * (time - start)) / (end - start);
    const y = (number) => bottom - (bottom - top) * clamp(axis.share(number), -10, 10);

    svg.replaceChildren();
    axis.ticks.forEach((tick, k) => {
      add(svg, "path", { d: `M${left} ${y(tick)}H${right}`, stroke: k ? "#e6e6e6" : "#555" });
      add(svg, "text", { x: left - 0.4 * em, y: y(tick) + 0.28 * em, "text-anchor": "end" }, labels[k]);
    });
    const count = clamp((right - left) / (3.5 * em), 2, 10);
    for (const tick of roundTicks(start, end, count).filter((time) => time >= start && time <= end)) {
      add(svg, "path", { d: `M${x(tick)} ${bottom}v${0.3 * em}`, stroke: "#555" });
      add(svg, "text", { x: x(tick), y: bottom + 1.2 * em, "text-anchor": "middle" }, shown(tick));
    }
    add(svg, "text", { x: (left + right) / 2, y: height - 0.3 * em, "text-anchor": "middle" }, SETTINGS.timeLabel);

    const area = add(svg, "svg", { width, height: Math.max(bottom + 0.2 * em, 0) }); // which clips at the axis
    const line = (rows, curve, style) => {
      const points = series(rows, curve).map((number, k) => `${x(times[k]).toFixed(1)},${y(number).toFixed(1)}`);
      add(area, "polyline", { points: points.join(" "), "stroke-linejoin": "round", ...strokeOf(curve), ...style });
    };
    for (const curve of curves) line(firstRun, curve, { class: "first", "stroke-width": 0.11 * em, opacity: 0.3 });
    for (const curve of curves) line(run, curve, { class: "run", "stroke-width": 0.16 * em });
    for (const { data, colour } of curves) {
      for (const [time, number] of data) {
        const style = { r: 0.22 * em, fill: "white", stroke: colour, "stroke-width": 0.13 * em };
        add(area, "circle", { cx: x(time), cy: y(number), ...style });
      }
    }
    Object.assign(this, { run, x, y, top, bottom, width, em, cursor: add(svg, "g", {}) });
    this.point(this.position ?? null);
  }

  /** Marks the time at this position in SETTINGS.times, or none. */
  point(position) {
    const { cursor, top, bottom, em } = this;
    const row = this.run?.[position];
    this.position = position;
    this.curves.forEach((curve, k) => (this.readouts[k].textContent = row ? shown(row[curve.column]) : ""));
    cursor.replaceChildren();
    if (!row) return;
    const time = SETTINGS.times[position];
    const x = this.x(time);
    add(cursor, "path", { d: `M${x} ${top}V${bottom}`, stroke: "#888" });
    const place = { x: Math.min(x, this.width - 2.5 * em), y: top - 0.4 * em, "text-anchor": "middle" };
    add(cursor, "text", place, `Time ${shown(time)}`);
    for (const { column, colour } of this.curves) {
      const y = this.y(row[column]);
      if (y <= bottom + 1) add(cursor, "circle", { cx: x, cy: y, r: 0.25 * em, fill: colour });
    }
  }
}

// Controls

const LOG_POSITIONS = 200;
const LOG_KEY = "log-scale"; // which no parameter can be called

/** How a slider's whole positions and its values correspond. The values are round, but for the two ends. */
function scaleOf({ low, high, step, isLogarithmic }) {
  if (isLogarithmic) {
    const growth = Math.log(high / low) / LOG_POSITIONS;
    const valueAt = (position) => Number((low * Math.exp(growth * position)).toPrecision(3));
    return { min: 0, max: LOG_POSITIONS, valueAt, positionOf: (value) => Math.log(value / low) / growth };
  }
  const valueAt = (position) => Number((position * step).toPrecision(12));
  const [min, max] = [Math.floor(low / step + 1e-9), Math.ceil(high / step - 1e-9)];
  return { min, max, valueAt, positionOf: (value) => value / step };
}

function download(run) {
  const lines = run.map((row, k) => [SETTINGS.times[k], ...row].join(","));
  // The byte-order mark tells Excel that the text is UTF-8.
  const file = new Blob(["\ufeff", SETTINGS.csvHeader, lines.join("\r\n"), "\r\n"], { type: "text/csv" });
  const link = document.createElement("a");
  Object.assign(link, { href: URL.createObjectURL(file), download: SETTINGS.csvName });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function startPage() {
  const byId = (id) => document.getElementById(id);
  const { sliders } = SETTINGS;
  const scales = sliders.map(scaleOf);
  const first = attempt(() => simulate(START));
  const charts = [...document.querySelectorAll(".chart")].map(
    (element, k) => new Chart(element, SETTINGS.panels[k].curves, (at) => charts.forEach((chart) => chart.point(at))),
  );
  let [values, run, isWaiting] = [[...START], first.result, false];

  const draw = () => charts.forEach((chart) => chart.draw(run, first.result, byId("log").checked));

  function update(remark = "") {
    const outcome = movedIn(values).length ? attempt(() => simulate(values)) : first;
    run = outcome.result;
    byId("message").textContent = run ? remark : `There is no run at these values: ${outcome.reason}.`;
    byId("download").disabled = !run;
    const { result: r0, reason } = attempt(() => reproductionNumber(values));
    byId("r0").textContent = reason ? "No R₀ to show" : `${SETTINGS.r0.label} = ${shown(r0)}`;
    byId("r0").dataset.value = r0 ?? "";
    byId("verdict").textContent = reason ?? (r0 > 1 ? SETTINGS.r0.above : SETTINGS.r0.below);
    draw();
  }

  /** A slider may move many times while one run is made, so only its last place is run. */
  function updateSoon() {
    if (isWaiting) return;
    isWaiting = true;
    requestAnimationFrame(() => {
      isWaiting = false;
      update();
    });
  }

  function setValue(k, value, { moveSlider }) {
    values[k] = clamp(value, sliders[k].low, sliders[k].high);
    const size = Math.abs(values[k]);
    const isPlain = size === 0 || (size >= 1e-3 && size < 1e8);
    const rounded = Number(values[k].toPrecision(isPlain ? 6 : 4));
    byId(`number-${k}`).value = isPlain ? rounded : rounded.toExponential();
    byId(`range-${k}`).setAttribute("aria-valuetext", shown(values[k]));
    if (moveSlider) byId(`range-${k}`).value = Math.round(scales[k].positionOf(values[k]));
  }

  const rangeOf = ({ label, low, high }) => `On this page ${label} goes from ${shown(low)} to ${shown(high)}.`;

  function writeAddress() {
    const pairs = movedIn(values).map((k) => [sliders[k].name, values[k]]);
    if (byId("log").checked) pairs.push([LOG_KEY, "on"]);
    history.replaceState(null, "", `${location.href.split("#")[0]}#${new URLSearchParams(pairs)}`);
  }

  function readAddress() {
    const given = new URLSearchParams(location.hash.slice(1));
    const remarks = [];
    sliders.forEach((slider, k) => {
      const value = given.has(slider.name) ? Number(given.get(slider.name) || NaN) : slider.value;
      setValue(k, Number.isNaN(value) ? slider.value : value, { moveSlider: true });
      if (values[k] !== value) remarks.push(`The address has a value that was not used. ${rangeOf(slider)}`);
    });
    byId("log").checked = given.has(LOG_KEY);
    update(remarks.join(" "));
  }

  sliders.forEach((slider, k) => {
    const [range, number, { min, max, valueAt }] = [byId(`range-${k}`), byId(`number-${k}`), scales[k]];
    Object.assign(range, { min, max });
    range.labels[0].querySelector("b").append(...withSubscript(slider.label));
    range.addEventListener("input", () => {
      const position = range.valueAsNumber;
      const value = position === min ? slider.low : position === max ? slider.high : valueAt(position);
      setValue(k, value, { moveSlider: false });
      updateSoon();
    });
    range.addEventListener("change", writeAddress);
    number.addEventListener("change", () => {
      const typed = number.valueAsNumber;
      setValue(k, Number.isNaN(typed) ? values[k] : typed, { moveSlider: true });
      update(values[k] === typed ? "" : rangeOf(slider));
      writeAddress();
    });
  });
  byId("log").addEventListener("change", () => {
    draw();
    writeAddress();
  });
  byId("reset").addEventListener("click", () => {
    START.forEach((value, k) => setValue(k, value, { moveSlider: true }));
    update();
    writeAddress();
  });
  byId("download").addEventListener("click", () => download(run));
  window.addEventListener("hashchange", readAddress);
  window.addEventListener("resize", draw);
  readAddress();
}

if (typeof document !== "undefined") startPage();
