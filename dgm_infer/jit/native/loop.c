/* A loop over steps, in which each operation works in double precision on eight lanes at once.
 * loop.py defines these for one model, and then includes this file:
 *   STORED, ARRAYS   the type of the entries of the inputs and outputs, and how many those are
 *   STEP_COST        the operations in one step
 *   IS_REVERSED      whether the last step comes first
 *   BEFORE_LOOP, LOOP_BODY, AFTER_LOOP   the statements */
#define REAL double
#include "primitives.h"
#include "threads.h"

/* Only static functions take `Lanes`, so how they are passed without AVX-512 does not matter. */
#pragma GCC diagnostic ignored "-Wpsabi"
enum { LANES = 8, WORTH_THREADS = 50000 };
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef struct { STORED *data; int64_t outer_stride, inner_stride, step_stride; } Array;

INLINE Lanes broadcast(double a) { return (Lanes){a, a, a, a, a, a, a, a}; }

/* Entry `k` of each lane, where `p` points to each lane's first entry. */
INLINE Lanes load(STORED **p, int64_t k) {
  return (Lanes){p[0][k], p[1][k], p[2][k], p[3][k], p[4][k], p[5][k], p[6][k], p[7][k]};
}

INLINE void store(STORED **p, int64_t k, Lanes a) {
  p[0][k] = a[0], p[1][k] = a[1], p[2][k] = a[2], p[3][k] = a[3];
  p[4][k] = a[4], p[5][k] = a[5], p[6][k] = a[6], p[7][k] = a[7];
}

#define PARAMETER(name, position) Lanes name##_lanes
#define LANEWISE_FUNCTION(name, arity, expression) \
  static __attribute__((noinline, const, unused)) Lanes each_##name(OPERANDS_##arity(PARAMETER)) { \
    Lanes out; \
    for (int lane = 0; lane < LANES; lane++) { \
      double OPERANDS_##arity(IN_THIS_LANE); \
      out[lane] = expression; \
    } \
    return out; \
  }
FOR_EACH_PRIMITIVE(LANEWISE_FUNCTION)

/* The batch is `(outer, inner)`. `arrays` has the inputs, then the outputs. */
typedef struct { int64_t count, inner, steps; const Array *arrays; } Call;

static void run_lanes(const void *context, int64_t first, __attribute__((unused)) int thread) {
  const Call *call = context;
  const Array *arrays = call->arrays;
  STORED *rows[ARRAYS][LANES];
  for (int lane = 0; lane < LANES; lane++) {
    /* Spare lanes repeat the last member, so a result never depends on its place in the batch. */
    int64_t member = first + lane < call->count ? first + lane : call->count - 1;
    int64_t i = member / call->inner, j = member % call->inner;
    for (int a = 0; a < ARRAYS; a++)
      rows[a][lane] = arrays[a].data + i * arrays[a].outer_stride + j * arrays[a].inner_stride;
  }
  BEFORE_LOOP
  for (int64_t taken = 0, steps = call->steps; taken < steps; taken++) {
    __attribute__((unused)) int64_t step = IS_REVERSED ? steps - 1 - taken : taken;
    LOOP_BODY
  }
  AFTER_LOOP
}

void run(int64_t outer, int64_t inner, int64_t steps, int64_t threads, const Array *arrays) {
  int64_t count = outer * inner;
  if (count * steps * STEP_COST <= WORTH_THREADS) threads = 1;
  share_out(run_lanes, &(Call){count, inner, steps, arrays}, count, LANES, threads);
}
