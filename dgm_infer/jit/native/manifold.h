/* The linear algebra of a dense Jacobian J = [A, E], on a cache line of chains at a time.
 * It follows geometry/dense.py and geometry/low_rank.py. Include machine.c first. */

typedef REAL Lanes __attribute__((vector_size(LINE_BYTES), may_alias));

/* A has `m` rows and `d` columns, and the first `exact` rows have no noise variable. It is held as
 * `k` vectors of length `l`: its columns if it is low-rank, which needs d < m, or else its rows. */
typedef struct { int d, m, n, exact, is_low_rank, k, l; } Shape;
typedef struct {
  Shape shape;
  Lanes *vectors; /* k × l */
  Lanes *factor;  /* k × k: the Gram matrix's Cholesky factor, with the inverse of its diagonal. */
  Lanes *scratch; /* m */
} Geometry;

#define FOR(i, count) for (int i = 0; i < (count); i++)
#define ZERO ((Lanes){0})

static void copy(Lanes *to, const Lanes *from, int count) { FOR(i, count) to[i] = from[i]; }

static void dot(const Lanes *a, const Lanes *b, int count, Lanes *out) {
  Lanes sums[4] = {ZERO};
  int i = 0;
  for (; i + 4 <= count; i += 4) UNROLLED(j, 4) sums[j] += a[i + j] * b[i + j];
  for (; i < count; i++) sums[0] += a[i] * b[i];
  *out = (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* out[i] = vectors[i] · x, for the first `count` of some vectors of length `l`. */
static void dots(const Lanes *vectors, int count, int l, const Lanes *x, Lanes *out) {
  int i = 0;
  for (; i + 8 <= count; i += 8) {
    Lanes sums[8] = {ZERO};
    FOR(j, l) UNROLLED(r, 8) sums[r] += vectors[(i + r) * l + j] * x[j];
    UNROLLED(r, 8) out[i + r] = sums[r];
  }
  for (; i < count; i++) dot(vectors + i * l, x, l, out + i);
}

/* out = Σ weights[i] × vectors[i]. */
static void combine(const Shape *s, const Lanes *vectors, const Lanes *weights, Lanes *out) {
  int i = 0, l = s->l;
  FOR(j, l) out[j] = ZERO;
  for (; i + 4 <= s->k; i += 4) {
    const Lanes *v = vectors + i * l;
    Lanes a = weights[i], b = weights[i + 1], c = weights[i + 2], d = weights[i + 3];
    FOR(j, l) out[j] += (a * v[j] + b * v[l + j]) + (c * v[2 * l + j] + d * v[3 * l + j]);
  }
  for (; i < s->k; i++) FOR(j, l) out[j] += weights[i] * vectors[i * l + j];
}

static int has_unit_diagonal(const Shape *s, int i) { return s->is_low_rank || i >= s->exact; }

/* Factorises the Gram matrix. A chain in which that is singular gets NaN. */
static void factorise(Geometry *g) {
  const Shape *s = &g->shape;
  FOR(i, s->k) {
    Lanes *row = g->factor + i * s->k, known;
    dots(g->vectors, i + 1, s->l, g->vectors + i * s->l, row);
    row[i] += (REAL)has_unit_diagonal(s, i);
    FOR(j, i + 1) {
      dot(row, g->factor + j * s->k, j, &known);
      row[j] -= known;
      if (j < i) row[j] *= g->factor[j * s->k + j];
    }
    REAL *pivot = (REAL *)(row + i);
    IN_ALL_LANES pivot[lane] = pivot[lane] > 0 ? 1 / sqrt(pivot[lane]) : NAN;
  }
}

/* Multiplies `x` by the inverse of the Gram matrix. */
static void solve(const Geometry *g, Lanes *x) {
  int k = g->shape.k;
  Lanes known;
  FOR(i, k) {
    dot(g->factor + i * k, x, i, &known);
    x[i] = (x[i] - known) * g->factor[i * k + i];
  }
  for (int i = k; i--;) {
    Lanes value = x[i] *= g->factor[i * k + i];
    FOR(j, i) x[j] -= g->factor[i * k + j] * value;
  }
}

/* As `solve`, with the vectors `other` on one side of the product, in the k × k space `matrix`.
 * That product is near a Gram matrix, so the elimination has no pivoting. */
static void solve_oblique(const Geometry *g, const Lanes *other, Lanes *matrix, Lanes *x) {
  const Shape *s = &g->shape;
  const Lanes *left = s->is_low_rank ? g->vectors : other;
  const Lanes *right = s->is_low_rank ? other : g->vectors;
  int k = s->k;
  FOR(i, k) {
    dots(right, k, s->l, left + i * s->l, matrix + i * k);
    matrix[i * k + i] += (REAL)has_unit_diagonal(s, i);
  }
  FOR(i, k) for (int below = i + 1; below < k; below++) {
    Lanes ratio = matrix[below * k + i] / matrix[i * k + i];
    for (int j = i + 1; j < k; j++) matrix[below * k + j] -= ratio * matrix[i * k + j];
    x[below] -= ratio * x[i];
  }
  for (int i = k; i--;) {
    Lanes known;
    dot(matrix + i * k + i + 1, x + i + 1, k - i - 1, &known);
    x[i] = (x[i] - known) / matrix[i * k + i];
  }
}

/* Jᵀ (J' Jᵀ)⁻¹ r, where J' is that of the vectors `other`, or without those is J itself. */
static void normal_move(const Geometry *g, const Lanes *other, Lanes *matrix, const Lanes *r,
                        Lanes *out) {
  const Shape *s = &g->shape;
  Lanes *x = s->is_low_rank ? out : g->scratch, *noise = out + s->d;
  if (s->is_low_rank) dots(g->vectors, s->k, s->l, r, x);
  else copy(x, r, s->m);
  if (other) solve_oblique(g, other, matrix, x);
  else solve(g, x);
  if (s->is_low_rank) {
    combine(s, other ? other : g->vectors, x, noise);
    FOR(i, s->m) noise[i] = r[i] - noise[i];
  } else {
    combine(s, g->vectors, x, out);
    copy(noise, x + s->exact, s->m - s->exact);
  }
}

/* Projects `v` onto the null space of J. `spare` has room for n + m entries. */
static void make_tangent(const Geometry *g, Lanes *v, Lanes *spare) {
  const Shape *s = &g->shape;
  Lanes *noise = v + s->d, *change = spare + s->n;
  if (s->is_low_rank) {
    dots(g->vectors, s->k, s->l, noise, spare);
    FOR(i, s->d) v[i] -= spare[i];
    solve(g, v);
    combine(s, g->vectors, v, noise);
    FOR(i, s->m) noise[i] = -noise[i];
    return;
  }
  FOR(pass, 2) { /* The second removes the error due to the squared condition number. */
    dots(g->vectors, s->k, s->l, v, change);
    FOR(i, s->m - s->exact) change[s->exact + i] += noise[i];
    normal_move(g, 0, 0, change, spare);
    FOR(i, s->n) v[i] -= spare[i];
  }
}
