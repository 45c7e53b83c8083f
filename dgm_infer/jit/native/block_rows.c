/* `chain_rule` of geometry/blocked.py and its pull-back, one chain at a time.
 * geometry/blocked_compiled.py defines these, and then includes this file:
 *   STORED   the type of the entries of all tensors, each of which is contiguous
 *   X        the entries of a state */
#include <stdint.h>
#include "threads.h"

#define EACH(i, count) for (int64_t i = 0; i < (count); i++)
enum { WORTH_THREADS = 5000 }; /* Rows times intervals, in all chains together. */

/* A block has `m` rows and `R` intervals. `k` shared inputs give `V` values, of which the first `Z`
 * are θ and the last `X` are the first state. `on_y` is the cotangent of `y`. */
typedef struct {
  int64_t blocks, m, R, Z, V, k;
  const STORED *by_state, *by_theta, *to_start, *to_theta, *slopes, *entering;
  STORED *carried, *shared, *by_values; /* The last has `Z + X` entries for each row. */
  const STORED *on_carried, *on_shared;
  STORED *on_by_state, *on_by_theta, *on_to_start, *on_to_theta, *on_slopes; /* They start at 0. */
} Call;

/* Where the slopes of a row's `z`th value start, counting θ and then the first state. */
static inline int64_t slopes_of(const Call *c, int64_t chain, int64_t z) {
  return (chain * c->V + (z < c->Z ? z : c->V - X + z - c->Z)) * c->k;
}

static void chain_rule(const void *context, int64_t chain, __attribute__((unused)) int thread) {
  const Call c = *(const Call *)context;
  EACH(b, c.blocks) EACH(i, c.m) {
    int64_t block = chain * c.blocks + b, row = block * c.m + i;
    double by_start[X] = {0}, by_end[X];
    STORED *restrict by_values = c.by_values + row * (c.Z + X);
    STORED *restrict carried = c.carried + row * c.R * X;
    for (int64_t r = c.R - 1; r >= 0; r--) {
      const STORED *slope = c.to_start + (block * c.R + r) * X * X;
      EACH(x, X) {
        by_end[x] = by_start[x] + c.by_state[row * X + x] * c.entering[(b * c.R + r) * c.m + i];
        carried[r * X + x] = by_end[x], by_start[x] = 0;
      }
      EACH(x, X) EACH(y, X) by_start[y] += by_end[x] * slope[x * X + y];
    }
    EACH(z, c.Z) {
      double sum = c.by_theta[row * c.Z + z];
      EACH(e, c.R * X) sum += (double)carried[e] * c.to_theta[(block * c.R * X + e) * c.Z + z];
      by_values[z] = sum;
    }
    EACH(x, X) by_values[c.Z + x] = b == 0 ? by_start[x] : 0; /* The others start at anchors. */
    EACH(u, c.k) {
      double sum = 0;
      EACH(z, c.Z + (b ? 0 : X)) sum += (double)by_values[z] * c.slopes[slopes_of(&c, chain, z) + u];
      c.shared[row * c.k + u] = sum;
    }
  }
}

static void pull_back(const void *context, int64_t chain, __attribute__((unused)) int thread) {
  const Call c = *(const Call *)context;
  EACH(b, c.blocks) EACH(i, c.m) {
    int64_t block = chain * c.blocks + b, row = block * c.m + i;
    double on_values[c.Z + X], *on_start = on_values + c.Z, on_end[X];
    EACH(z, c.Z + X) on_values[z] = 0;
    EACH(z, c.Z + (b ? 0 : X)) EACH(u, c.k) {
      int64_t slope = slopes_of(&c, chain, z) + u;
      on_values[z] += c.on_shared[row * c.k + u] * c.slopes[slope];
      c.on_slopes[slope] += c.on_shared[row * c.k + u] * c.by_values[row * (c.Z + X) + z];
    }
    EACH(z, c.Z) c.on_by_theta[row * c.Z + z] = on_values[z];
    EACH(r, c.R) {
      EACH(x, X) {
        int64_t own = (row * c.R + r) * X + x, end = (block * c.R + r) * X + x;
        on_end[x] = c.on_carried[own];
        EACH(y, X) {
          on_end[x] += c.to_start[end * X + y] * on_start[y];
          c.on_to_start[end * X + y] += c.carried[own] * on_start[y];
        }
        EACH(z, c.Z) {
          on_end[x] += c.to_theta[end * c.Z + z] * on_values[z];
          c.on_to_theta[end * c.Z + z] += c.carried[own] * on_values[z];
        }
      }
      EACH(x, X) {
        on_start[x] = on_end[x];
        c.on_by_state[row * X + x] += c.entering[(b * c.R + r) * c.m + i] * on_end[x];
      }
    }
  }
}

void run(int64_t is_pull_back, int64_t chains, __attribute__((unused)) int64_t spare,
         int64_t threads, const Call *call) {
  if (chains * call->blocks * call->m * call->R < WORTH_THREADS) threads = 1;
  share_out(is_pull_back ? pull_back : chain_rule, call, chains, 1, threads);
}
