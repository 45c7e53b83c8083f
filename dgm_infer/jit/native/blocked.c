/* The linear algebra of geometry/blocked.py, one chain at a time. Its matrices have a few rows each,
 * for which a batched call of torch costs ten times the arithmetic. Sums are in double precision.
 * geometry/blocked_compiled.py defines these, and then includes this file:
 *   STORED   the type of the entries of all tensors, each of which is contiguous
 *   X        the entries of a state */
#include <math.h>
#include <stdint.h>
#include "threads.h"

#pragma GCC optimize("unroll-loops", "peel-loops")
#define EACH(i, count) for (int64_t i = 0; i < (count); i++)
enum { WORTH_THREADS = 20000 }; /* Shocks, in all chains together. */

/* `m` rows and `R` intervals are those of one block, and `S` shocks those of one interval. */
typedef struct { int64_t blocks, m, R, S, k, j; } Sizes;
typedef struct { Sizes sizes; STORED *tensors[]; } Call;
typedef struct { const STORED *common, *first, *carried, *response, *noise; } Jacobian;
enum { JACOBIAN = 5 }; /* How many tensors a Jacobian is. */

static inline int64_t rows_of(Sizes s) { return s.blocks * s.m; }
static inline int64_t shocks_of(Sizes s) { return s.blocks * s.R * s.S; }
static inline int64_t columns_of(Sizes s) { return s.k + s.j + shocks_of(s) + rows_of(s); }

static Jacobian jacobian_of(STORED *const *t, Sizes s, int64_t chain) {
  int64_t row = chain * rows_of(s);
  return (Jacobian){t[0] + row * s.k, t[1] + row * s.j, t[2] + row * s.R * X,
                    t[3] + chain * shocks_of(s) * X, t[4] + row};
}

static inline double dot(const STORED *a, int a_stride, const STORED *b, int b_stride, int64_t n) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  EACH(i, n) sum += (double)a[i * a_stride] * b[i * b_stride];
  return sum;
}

/* Writes block `b`'s part of `Jᵀ λ` into `out`, given that block's multipliers `λ`. */
static void normal(Jacobian J, Sizes s, int64_t b, const double *multipliers, STORED *out) {
  if (b == 0) EACH(c, s.j) {
    double sum = 0;
    EACH(i, s.m) sum += multipliers[i] * J.first[i * s.j + c];
    out[s.k + c] = sum;
  }
  EACH(r, s.R) {
    double on_end[X] = {0};
    EACH(i, s.m) EACH(x, X) on_end[x] += multipliers[i] * J.carried[((b * s.m + i) * s.R + r) * X + x];
    const STORED *restrict response = J.response + (b * s.R + r) * s.S * X;
    STORED *restrict shocks = out + s.k + s.j + (b * s.R + r) * s.S;
#pragma omp simd
    EACH(v, s.S) {
      double sum = 0;
      EACH(x, X) sum += response[v * X + x] * on_end[x];
      shocks[v] = sum;
    }
  }
  EACH(i, s.m) out[s.k + s.j + shocks_of(s) + b * s.m + i] = J.noise[b * s.m + i] * multipliers[i];
}

/* `Jᵀ (J Jᵀ)⁻¹ r`. The tensors `t` are a Jacobian, `inverse`, `solved` and `gain`. */
static void shortest_move(STORED *const *t, Sizes s, int64_t chain, const STORED *r, STORED *out) {
  int64_t row = chain * rows_of(s);
  const STORED *inverse = t[JACOBIAN] + row * s.m, *solved = t[JACOBIAN + 1] + row * s.k;
  double common[s.k + 1], multipliers[s.m];
  EACH(c, s.k) out[c] = common[c] = dot(r, 1, t[JACOBIAN + 2] + row * s.k + c, s.k, rows_of(s));
  EACH(b, s.blocks) {
    EACH(i, s.m) {
      multipliers[i] = dot(inverse + (b * s.m + i) * s.m, 1, r + b * s.m, 1, s.m);
      EACH(c, s.k) multipliers[i] -= solved[(b * s.m + i) * s.k + c] * common[c];
    }
    normal(jacobian_of(t, s, chain), s, b, multipliers, out);
  }
}

/* After the tensors of `shortest_move`: the residual, and the result. */
static void least_norm(const void *context, int64_t chain, __attribute__((unused)) int thread) {
  const Call *call = context;
  Sizes s = call->sizes;
  STORED *const *own = call->tensors + JACOBIAN + 3;
  shortest_move(call->tensors, s, chain, own[0] + chain * rows_of(s), own[1] + chain * columns_of(s));
}

/* After the tensors of `shortest_move`: the vector, the result, and room for a residual. */
static void tangent(const void *context, int64_t chain, __attribute__((unused)) int thread) {
  const Call *call = context;
  Sizes s = call->sizes;
  Jacobian J = jacobian_of(call->tensors, s, chain);
  STORED *const *own = call->tensors + JACOBIAN + 3;
  const STORED *vector = own[0] + chain * columns_of(s), *shocks = vector + s.k + s.j;
  STORED *out = own[1] + chain * columns_of(s), *residual = own[2] + chain * rows_of(s);
  STORED ends[s.R * X];
  EACH(b, s.blocks) {
    EACH(r, s.R) EACH(x, X) {
      int64_t first = (b * s.R + r) * s.S;
      ends[r * X + x] = dot(shocks + first, 1, J.response + first * X + x, X, s.S);
    }
    for (int64_t i = b * s.m; i < (b + 1) * s.m; i++)
      residual[i] = dot(J.carried + i * s.R * X, 1, ends, 1, s.R * X) +
                    dot(J.common + i * s.k, 1, vector, 1, s.k) +
                    dot(J.first + i * s.j, 1, vector + s.k, 1, s.j) +
                    (double)J.noise[i] * shocks[shocks_of(s) + i];
  }
  shortest_move(call->tensors, s, chain, residual, out);
#pragma omp simd
  EACH(i, columns_of(s)) out[i] = vector[i] - out[i];
}

/* Gauss–Jordan elimination with row exchanges. `a` is a square matrix with right-hand sides beside
 * it, which become the solutions. They are not finite if the matrix is singular. */
static void solve(int64_t n, int64_t width, double a[n][width]) {
  EACH(c, n) {
    int64_t pivot = c;
    for (int64_t i = c + 1; i < n; i++) if (fabs(a[i][c]) > fabs(a[pivot][c])) pivot = i;
    double scale = 1 / a[pivot][c];
    for (int64_t w = c; w < width; w++) {
      double entry = a[pivot][w] * scale;
      a[pivot][w] = a[c][w], a[c][w] = entry;
    }
    EACH(i, n) if (i != c) for (int64_t w = c + 1; w < width; w++) a[i][w] -= a[i][c] * a[c][w];
  }
}

/* Block `b` of `K Jᵀ`, without the common columns, in the first `m` columns of `out`. */
static void diagonal(Jacobian K, Jacobian J, Sizes s, int64_t b, int64_t width, double out[][width]) {
  int64_t top = b * s.m;
  EACH(i, s.m) EACH(l, s.m)
    out[i][l] = dot(K.first + (top + i) * s.j, 1, J.first + (top + l) * s.j, 1, s.j);
  EACH(i, s.m) out[i][i] += (double)K.noise[top + i] * J.noise[top + i];
  EACH(r, s.R) {
    int64_t first = (b * s.R + r) * s.S * X;
    const STORED *left = K.response + first, *right = J.response + first;
    double covariance[X][X] = {{0}};
    EACH(v, s.S) EACH(x, X) EACH(y, X) covariance[x][y] += (double)left[v * X + x] * right[v * X + y];
    EACH(l, s.m) {
      double column[X] = {0};
      EACH(x, X) EACH(y, X) column[x] += covariance[x][y] * J.carried[((top + l) * s.R + r) * X + y];
      EACH(i, s.m) EACH(x, X) out[i][l] += K.carried[((top + i) * s.R + r) * X + x] * column[x];
    }
  }
}

/* `Jᵀ (K Jᵀ)⁻¹ r`. The tensors are `J`, `K`, `r`, the result, and room for `k + 1` doubles a row. */
static void oblique(const void *context, int64_t chain, __attribute__((unused)) int thread) {
  const Call *call = context;
  Sizes s = call->sizes;
  Jacobian J = jacobian_of(call->tensors, s, chain), K = jacobian_of(call->tensors + JACOBIAN, s, chain);
  STORED *const *own = call->tensors + 2 * JACOBIAN;
  const STORED *residual = own[0] + chain * rows_of(s);
  STORED *out = own[1] + chain * columns_of(s);
  int64_t sides = s.k + 1; /* The common columns of `K`, and then `r`. */
  double (*found)[sides] = (void *)((double *)own[2] + chain * rows_of(s) * sides);
  double block[s.m][s.m + sides], capacitance[sides][sides], multipliers[s.m];
  EACH(c, s.k) EACH(d, sides) capacitance[c][d] = c == d;
  EACH(b, s.blocks) {
    diagonal(K, J, s, b, s.m + sides, block);
    EACH(i, s.m) {
      EACH(c, s.k) block[i][s.m + c] = K.common[(b * s.m + i) * s.k + c];
      block[i][s.m + s.k] = residual[b * s.m + i];
    }
    solve(s.m, s.m + sides, block);
    EACH(i, s.m) EACH(d, sides) {
      double entry = found[b * s.m + i][d] = block[i][s.m + d];
      EACH(c, s.k) capacitance[c][d] += J.common[(b * s.m + i) * s.k + c] * entry;
    }
  }
  solve(s.k, sides, capacitance);
  EACH(c, s.k) out[c] = capacitance[c][s.k];
  EACH(b, s.blocks) {
    EACH(i, s.m) {
      multipliers[i] = found[b * s.m + i][s.k];
      EACH(c, s.k) multipliers[i] -= found[b * s.m + i][c] * capacitance[c][s.k];
    }
    normal(J, s, b, multipliers, out);
  }
}

void run(int64_t operation, int64_t chains, __attribute__((unused)) int64_t spare, int64_t threads,
         const Call *call) {
  Work *operations[] = {least_norm, tangent, oblique};
  if (chains * shocks_of(call->sizes) < WORTH_THREADS) threads = 1;
  share_out(operations[operation], call, chains, 1, threads);
}
