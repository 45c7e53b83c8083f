/* Whole steps of mcmc/constrained/leapfrog.py, on a cache line of chains at a time.
 * constrained.py defines what machine.c needs, and then includes this file. The model is three
 * programs of the machine. A chain that has failed rides along, and never affects another. */
#include "machine.c"
#include "manifold.h"

enum { NONE, NON_FINITE, DIVERGING, PROJECTION_FAILED, NOT_REVERSIBLE }; /* As in `Failure`. */
enum { QUASI_NEWTON, NEWTON, SOLVERS };
/* The splitting, entry by entry: its kick, free flow and last momentum are linear in two things. */
enum {
  KICK_GRADIENT, KICK_POSITION, FLOW_POSITION, FLOW_MOMENTUM, ARRIVAL_START, ARRIVAL_END, TERMS
};
enum { POSITION, MOMENTUM, GRADIENT, BLOCK, FAILURE, STATE, SPLITTING = STATE, TOLERANCES, TENSORS };

/* `ports` has the slots of its inputs `u`, of any directions, and then of its output. */
typedef struct { const Job *job; const int32_t *ports; int64_t scratch_slots; } Routine;
typedef struct {
  int64_t d, m, exact, is_low_rank, is_forward, inner_steps, first_solver, iterations[SOLVERS];
  int64_t patience, workspace_slots;
  const REAL *limits; /* For a move to be negligible, and for a reverse step to have returned. */
  Lanes *workspace;
  Routine residual;  /* u to r(u). */
  Routine pass;      /* u and a direction to a column or a row of A. */
  Routine curvature; /* u, a, b and w to the gradient of aᵀ A b + w Σ log noise. */
  Tensor tensors[TENSORS]; /* Those of the state are overwritten. */
} Task;

typedef struct {
  const Task *task;
  Geometry geometry;
  int thread, failure[LANES];
  Lanes *position, *momentum, *gradient, *splitting, *tolerances;
  Lanes *start, *aim, *back, *residual, *moves, *lengths, *other, *matrix, *spare;
} Line;

static Slot *slots_of(const Line *line, const Routine *routine) {
  return routine->job->memory + line->thread * (routine->job->slots + routine->scratch_slots);
}

static void run_section(const Line *line, const Routine *routine, int section) {
  Slot *slots = slots_of(line, routine);
  execute(routine->job, section, slots, slots + routine->job->slots, 0, LANES);
}

static Lanes *port(const Line *line, const Routine *routine, int number) {
  return (Lanes *)(slots_of(line, routine) + routine->ports[number]);
}

static void prepare(const Line *line, const Routine *routine, const Lanes *u) {
  FOR(i, line->task->d) *port(line, routine, i) = u[i];
  run_section(line, routine, PREPARE);
}

static void constraint(const Line *line, const Lanes *position) {
  const Routine *routine = &line->task->residual;
  const Shape *s = &line->geometry.shape;
  prepare(line, routine, position);
  run_section(line, routine, COMPUTE);
  FOR(i, s->m) line->residual[i] = *port(line, routine, s->d + i);
  FOR(i, s->m - s->exact) line->residual[s->exact + i] += position[s->d + i];
}

static int entry_of(const Shape *s, int row, int column) {
  return s->is_low_rank ? column * s->l + row : row * s->l + column;
}

static void linearise(const Line *line, const Lanes *position, Lanes *vectors) {
  const Routine *routine = &line->task->pass;
  const Shape *s = &line->geometry.shape;
  int is_forward = line->task->is_forward;
  int passes = is_forward ? s->d : s->m, entries = is_forward ? s->m : s->d;
  prepare(line, routine, position);
  FOR(pass, passes) {
    FOR(i, passes) *port(line, routine, s->d + i) = ZERO + (REAL)(i == pass);
    run_section(line, routine, COMPUTE);
    FOR(i, entries) vectors[is_forward ? entry_of(s, i, pass) : entry_of(s, pass, i)] =
        *port(line, routine, s->d + passes + i);
  }
}

/* The gradient of log |J Jᵀ| / 2 + Σ log noise. It follows `Manifold._point`. */
static void find_force(const Line *line) {
  const Routine *routine = &line->task->curvature;
  const Geometry *g = &line->geometry;
  const Shape *s = &g->shape;
  int units = s->d + (s->is_low_rank ? s->m : 0), weights = s->d + (s->is_low_rank ? 0 : s->m);
  prepare(line, routine, line->position);
  FOR(i, s->d) line->gradient[i] = ZERO;
  FOR(pass, s->k) {
    FOR(i, s->k) *port(line, routine, units + i) = g->scratch[i] = ZERO + (REAL)(i == pass);
    solve(g, g->scratch);
    combine(s, g->vectors, g->scratch, line->spare);
    FOR(i, s->l) *port(line, routine, weights + i) = line->spare[i];
    *port(line, routine, 2 * s->d + s->m) = ZERO + (REAL)!pass;
    run_section(line, routine, COMPUTE);
    FOR(i, s->d) line->gradient[i] += *port(line, routine, 2 * s->d + s->m + 1 + i);
  }
  REAL *numbers = (REAL *)line->gradient;
  FOR(i, s->d * LANES) numbers[i] = numbers[i] - numbers[i] == 0 ? numbers[i] : 0;
}

/* The largest size of an entry of `a - b`, or NaN if one is not finite. `b` may be absent. */
static void largest_gap(const Lanes *a, const Lanes *b, int count, REAL *out) {
  Slot largest = {0}, poison = {0};
  FOR(i, count) {
    Lanes gaps = a[i];
    if (b) gaps -= b[i];
    const REAL *gap = (const REAL *)&gaps;
    IN_ALL_LANES {
      largest.at[lane] = fabs(gap[lane]) > largest.at[lane] ? fabs(gap[lane]) : largest.at[lane];
      poison.at[lane] += gap[lane] - gap[lane];
    }
  }
  FOR_LANES(LANES) out[lane] = largest.at[lane] + poison.at[lane];
}

/* Broyden's update of the `move` of this `iteration`, from the earlier moves and their lengths. */
static void update_by_broyden(const Line *line, int iteration, Lanes *move) {
  int n = line->geometry.shape.n;
  Lanes overlap;
  FOR(earlier, iteration) {
    const Lanes *last = line->moves + earlier * n;
    dot(last, move, n, &overlap);
    if (earlier + 1 < iteration) {
      overlap /= line->lengths[earlier];
      FOR(i, n) move[i] += overlap * last[n + i];
    } else {
      Lanes factor = line->lengths[earlier] / (line->lengths[earlier] - overlap);
      FOR(i, n) move[i] *= factor;
    }
  }
  dot(move, move, n, line->lengths + iteration);
}

/* One solver of manifolds/projection.py, for the chains whose `outcome` is PROJECTION_FAILED. */
static void iterate(const Line *line, int solver, Lanes *position, int *outcome) {
  const Task *task = line->task;
  int n = line->geometry.shape.n, going = 0, active[LANES];
  REAL distances[task->iterations[solver]][LANES], excess[LANES];
  FOR_LANES(LANES) going += active[lane] = outcome[lane] == PROJECTION_FAILED;
  FOR(i, going ? n : 0) FOR_LANES(LANES) if (active[lane]) position[i][lane] = line->aim[i][lane];
  for (int iteration = 0; going && iteration < task->iterations[solver]; iteration++) {
    Lanes *move = line->moves + iteration * n;
    constraint(line, position);
    if (solver == NEWTON) linearise(line, position, line->other);
    const Lanes *other = solver == NEWTON ? line->other : 0;
    normal_move(&line->geometry, other, line->matrix, line->residual, move);
    if (solver == QUASI_NEWTON) update_by_broyden(line, iteration, move);
    largest_gap(move, 0, n, distances[iteration]);
    FOR(i, task->m) line->residual[i] /= line->tolerances[i];
    largest_gap(line->residual, 0, task->m, excess);
    going = 0;
    FOR_LANES(LANES) {
      REAL distance = distances[iteration][lane], bound = INFINITY;
      if (iteration >= task->patience)
        bound = fmax(distances[iteration - task->patience][lane], task->limits[0]);
      if (active[lane] && !iteration && excess[lane] != excess[lane]) outcome[lane] = NON_FINITE;
      if (active[lane] && excess[lane] <= 1 && distance <= task->limits[0]) outcome[lane] = NONE;
      active[lane] &= outcome[lane] == PROJECTION_FAILED && distance < bound;
      going += active[lane];
    }
    FOR(i, n) {
      REAL *at = (REAL *)(position + i);
      const REAL *by = (const REAL *)(move + i);
      IN_ALL_LANES at[lane] -= active[lane] ? by[lane] : 0;
    }
  }
}

/* Drifts from `line->position` by `sign` times the momentum, and projects onto the manifold. */
static void drift(const Line *line, REAL sign, Lanes *end, int *outcome) {
  int n = line->geometry.shape.n;
  const Lanes *terms = line->splitting;
  FOR(i, n) line->aim[i] = (terms[FLOW_POSITION * n + i] - 1) * line->position[i] +
                           sign * terms[FLOW_MOMENTUM * n + i] * line->momentum[i];
  make_tangent(&line->geometry, line->aim, line->spare);
  FOR(i, n) line->aim[i] += end[i] = line->position[i];
  FOR_LANES(LANES) outcome[lane] = line->failure[lane] ? NONE : PROJECTION_FAILED;
  for (int solver = line->task->first_solver; solver < SOLVERS; solver++)
    iterate(line, solver, end, outcome);
}

static void kick(const Line *line) {
  const Shape *s = &line->geometry.shape;
  FOR(i, s->d) line->momentum[i] -= line->splitting[KICK_GRADIENT * s->n + i] * line->gradient[i];
  FOR(i, s->n) line->momentum[i] -= line->splitting[KICK_POSITION * s->n + i] * line->position[i];
  make_tangent(&line->geometry, line->momentum, line->spare);
}

static void reversible_drift(Line *line) {
  int n = line->geometry.shape.n, outcome[LANES];
  REAL gaps[LANES];
  copy(line->start, line->position, n);
  drift(line, 1, line->back, outcome);
  FOR_LANES(LANES) if (!line->failure[lane]) line->failure[lane] = outcome[lane];
  FOR_LANES(LANES) if (!line->failure[lane])
    FOR(i, n) line->position[i][lane] = line->back[i][lane];
  linearise(line, line->position, line->geometry.vectors);
  factorise(&line->geometry);
  FOR(i, n) line->momentum[i] = line->splitting[ARRIVAL_START * n + i] * line->start[i] +
                                line->splitting[ARRIVAL_END * n + i] * line->position[i];
  make_tangent(&line->geometry, line->momentum, line->spare);
  drift(line, -1, line->back, outcome);
  largest_gap(line->back, line->start, n, gaps);
  FOR_LANES(LANES) {
    int has_returned = !outcome[lane] && gaps[lane] <= line->task->limits[1];
    if (!line->failure[lane] && !has_returned) line->failure[lane] = NOT_REVERSIBLE;
  }
}

/* Reads a tensor's rows into `values`, or writes them. Spare lanes repeat the last chain. */
static void transfer(Tensor tensor, int64_t first, int count, Lanes *values, int writes) {
  FOR_LANES(writes ? count : LANES) {
    int64_t chain = first + (lane < count ? lane : count - 1);
    REAL *row = tensor.data + chain / tensor.chains_per_row * tensor.width;
    if (writes) FOR(i, tensor.width) row[i] = values[i][lane];
    else FOR(i, tensor.width) values[i][lane] = row[i];
  }
}

static Lanes *taken(Lanes **free, int64_t count) { return (*free += count) - count; }

/* Lays a line's arrays out from `free`. Returns the end of them. */
static Lanes *lay_out(Line *line, const Task *task, Lanes *free) {
  int d = task->d, m = task->m, n = d + m - task->exact, k = task->is_low_rank ? d : m;
  int most = task->iterations[task->iterations[NEWTON] > task->iterations[QUASI_NEWTON]];
  line->task = task;
  line->geometry.shape = (Shape){d, m, n, task->exact, task->is_low_rank, k, d + m - k};
  Lanes **vectors[] = {&line->position, &line->momentum, &line->gradient, &line->start, &line->aim,
                       &line->back, &line->residual, &line->tolerances, &line->geometry.scratch};
  FOR(i, (int)(sizeof vectors / sizeof *vectors)) *vectors[i] = taken(&free, d + m);
  line->spare = taken(&free, n + m);
  line->splitting = taken(&free, TERMS * n);
  line->geometry.vectors = taken(&free, d * m);
  line->geometry.factor = taken(&free, k * k);
  line->lengths = taken(&free, most);
  line->moves = taken(&free, most * n);
  line->other = taken(&free, d * m);
  line->matrix = taken(&free, k * k);
  return free;
}

int64_t workspace_slots(const Task *task) {
  Line line;
  return lay_out(&line, task, task->workspace) - task->workspace;
}

typedef struct { const Task *task; int64_t chains, steps; } Trajectory;

static void follow(const void *context, int64_t first, int thread) {
  const Trajectory *call = context;
  const Task *task = call->task;
  int count = call->chains - first < LANES ? call->chains - first : LANES, going = 1;
  Line line = {.thread = thread};
  Lanes failure = ZERO;
  lay_out(&line, task, task->workspace + thread * task->workspace_slots);
  Lanes *arrays[TENSORS] = {line.position, line.momentum,  line.gradient,   line.geometry.vectors,
                            &failure,      line.splitting, line.tolerances};
  FOR(i, TENSORS) transfer(task->tensors[i], first, count, arrays[i], 0);
  FOR_LANES(LANES) line.failure[lane] = failure[lane];
  const Routine *routines[] = {&task->residual, &task->pass, &task->curvature};
  FOR(i, 3) {
    Slot *slots = slots_of(&line, routines[i]);
    execute(routines[i]->job, LOAD_INPUTS, slots, slots + routines[i]->job->slots, first, count);
  }
  factorise(&line.geometry);
  for (int64_t step = 0; going && step < call->steps; step++) {
    kick(&line);
    FOR(inner, task->inner_steps) reversible_drift(&line);
    find_force(&line);
    kick(&line);
    going = 0;
    FOR_LANES(LANES) going += !line.failure[lane];
  }
  FOR_LANES(LANES) failure[lane] = line.failure[lane];
  FOR(i, STATE) transfer(task->tensors[i], first, count, arrays[i], 1);
}

void take_steps(int64_t chains, int64_t steps, int64_t threads, const Task *task) {
  share_out(follow, &(Trajectory){task, chains, steps}, chains, LANES, threads);
}
