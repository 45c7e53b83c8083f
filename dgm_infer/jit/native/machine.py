"""A small machine in C that runs a `Schedule` on a cache line of chains at a time.

Each thread takes its chains through a whole trajectory, so no step waits for Python or for another
thread, and a layer's outputs stay in the cache. Its source does not depend on the model, so it is
compiled once.
"""

import re
from array import array
from collections.abc import Sequence
from string import Template

import torch
from torch import Tensor

from dgm_infer.jit.native.compiler import TYPES, VECTORISED, build
from dgm_infer.jit.native.instructions import EXPRESSIONS, INSTRUCTIONS, Schedule
from dgm_infer.jit.native.lowering import Function, Lowered, lower
from dgm_infer.jit.native.program import Unsupported

LINE = 64  # Bytes.
# Past these, a model's values or its weights fall out of the cache, and torch's products win.
LONGEST, MOST_WEIGHTS = 100_000, 2**21
SOURCE = Template("""
#include <math.h>
#include <stdint.h>
#define SIMD __attribute__((simd("notinbranch"), const))
#define VECTOR(name) SIMD double name(double); SIMD float name##f(float);
#define VECTOR2(name) SIMD double name(double, double); SIMD float name##f(float, float);
VECTOR(exp) VECTOR(log) VECTOR(sin) VECTOR(cos) VECTOR2(pow)
#if __GLIBC_PREREQ(2, 35)
VECTOR(tanh) VECTOR(expm1) VECTOR(log1p) VECTOR(erf) VECTOR(erfc) VECTOR(sinh) VECTOR(cosh)
VECTOR(tan) VECTOR(atan) VECTOR(asinh) VECTOR2(atan2)
#endif
#include <tgmath.h>
#ifdef __AVX512F__
enum { REGISTER = 64, COLUMNS = 12 };
#else
enum { REGISTER = 32, COLUMNS = 6 };
#endif
typedef $real real;
enum { LANES = $line / sizeof(real), PARTS = $line / REGISTER };
enum { $instructions };
typedef real part __attribute__((vector_size(REGISTER), may_alias));
typedef struct __attribute__((aligned($line))) { real at[LANES]; } slot;
typedef struct { real *data; int64_t width, sharers; } tensor;
typedef struct {
  const int32_t *start[4];
  const real *numbers;
  slot *memory;
  int64_t slots;
  tensor tensors[];
} job;
#define EACH _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define UNROLLED(i, n) _Pragma("GCC unroll 12") for (int i = 0; i < n; i++)

int columns(void) { return COLUMNS; }

/* The sums of a block of columns stay in twelve registers. */
static void multiply(const part *in, int rows, const real *w, slot *m, const int32_t *out) {
  part sums[COLUMNS][PARTS] = {0};
  _Pragma("GCC unroll 4") for (int k = 0; k < rows; k++, in += PARTS, w += COLUMNS)
    UNROLLED(j, COLUMNS) UNROLLED(p, PARTS) sums[j][p] += w[j] * in[p];
  UNROLLED(j, COLUMNS) UNROLLED(p, PARTS) ((part *)&m[out[j]])[p] = sums[j][p];
}

/* Both take `n` values and then the indices. No index can lead outside the memory. */
static int within(real index, int size) { return index >= 0 && index < size ? index : 0; }

static void gather(const slot *in, int n, int width, slot *m, const int32_t *out) {
  for (int k = 0; k < width; k++)
    for (int l = 0; l < LANES; l++) m[out[k]].at[l] = in[within(in[n + k].at[l], n)].at[l];
}

static void scatter(const slot *in, int n, int width, slot *m, const int32_t *out) {
  for (int k = 0; k < width; k++) m[out[k]] = (slot){0};
  for (int k = 0; k < n; k++)
    for (int l = 0; l < LANES; l++) m[out[within(in[n + k].at[l], width)]].at[l] += in[k].at[l];
}

static void execute(const job *job, int which, slot *m, slot *staged, int64_t first, int count) {
  for (const int32_t *code = job->start[which];;) {
    int instruction = *code++, n = *code++;
    switch (instruction) {
    case END: return;
    case LOAD: case STORE: {
      tensor t = job->tensors[*code++];
      real *rows[LANES]; /* Spare lanes repeat the last chain. */
      for (int l = 0; l < LANES; l++)
        rows[l] = t.data + (first + (l < count ? l : count - 1)) / t.sharers * t.width;
      for (; n--; code += 2) {
        real *at = m[code[1]].at;
        if (instruction == STORE) for (int l = 0; l < count; l++) rows[l][code[0]] = at[l];
        else if (rows[0] == rows[LANES - 1]) { real a = rows[0][code[0]]; EACH at[l] = a; }
        else for (int l = 0; l < LANES; l++) at[l] = rows[l][code[0]];
      }
      break;
    }
    case CARRY:
      for (int k = 0; k < n; k++) staged[k] = m[code[2 * k + 1]];
      for (int k = 0; k < n; k++, code += 2) m[code[0]] = staged[k];
      break;
    case CONSTANT:
      for (const real *w = job->numbers + *code++; n--; code++, w++) EACH m[*code].at[l] = *w;
      break;
    case PRODUCT: case GATHER: case SCATTER_ADD: {
      int width = *code++;
      const real *w = job->numbers + *code++;
      for (int k = 0; k < n; k++) staged[k] = m[*code++];
      if (instruction == GATHER) gather(staged, n - width, width, m, code);
      else if (instruction == SCATTER_ADD) scatter(staged, n / 2, width, m, code);
      else for (int j = 0; j < width; j += COLUMNS)
        multiply((part *)staged, n, w + n * j, m, code + j);
      code += width;
      break;
    }
    $cases
    }
  }
}

int omp_get_thread_num(void);
void run(int64_t chains, int64_t repeats, int64_t threads, int64_t staged, const job *job) {
  #pragma omp parallel for num_threads(threads) schedule(dynamic) if(threads > 1)
  for (int64_t first = 0; first < chains; first += LANES) {
    slot *m = job->memory + omp_get_thread_num() * (job->slots + staged), *s = m + job->slots;
    int count = chains - first < LANES ? chains - first : LANES;
    execute(job, 0, m, s, first, count);
    for (int64_t done = 0; done < repeats; done++) {
      if (done) execute(job, 2, m, s, first, count);
      execute(job, 1, m, s, first, count);
    }
    execute(job, 3, m, s, first, count);
  }
}
""")
CASE = Template("""case $name:
      for (; n--; code += $words) {
        real *out = m[code[0]].at, $slots;
        EACH { real $entries; out[l] = $expression; }
      }
      break;""")
FEW_WEIGHTS, MANY_CHAINS = 2**19, 32
WORTH_THREADS = 100_000  # Steps of a whole line.


def _source(dtype: torch.dtype) -> str:
    cases = []
    for name, expression in EXPRESSIONS.items():
        letters = sorted(set(re.findall(r"\b[abc]\b", expression)))
        cases.append(
            CASE.substitute(
                name=name.upper(),
                words=1 + len(letters),
                slots=", ".join(
                    f"*{x.upper()} = m[code[{k}]].at" for k, x in enumerate(letters, 1)
                ),
                entries=", ".join(f"{x} = {x.upper()}[l]" for x in letters),
                expression=expression,
            )
        )
    instructions = ", ".join(map(str.upper, INSTRUCTIONS))
    return SOURCE.substitute(
        real=TYPES[dtype], line=LINE, instructions=instructions, cases="\n".join(cases)
    )


class Machine:
    """A function of one chain, for any number of chains.

    Each argument has a row for each chain, or one for each of some equal blocks of chains.
    """

    def __init__(self, lowered: Lowered, carried: int, dtype: torch.dtype) -> None:
        library = build(_source(dtype), VECTORISED)
        self._run, self._dtype = library.run, dtype
        self._schedule = Schedule(lowered, carried, library.columns(), dtype)
        self._work = len(lowered.steps) + self._schedule.weights // 4
        self._widths = [x.size for x in (*lowered.inputs, *lowered.outputs)]
        self._shapes = [x.shape[1:] for x in lowered.outputs]
        self._read = [any(x in self._schedule for x in each.flat) for each in lowered.inputs]

    @classmethod
    def of(cls, function: Function, examples: Sequence[Tensor], carried: int) -> "Machine":
        """`examples` have one row, as the outputs then must. Raises `Unsupported` with a reason."""
        dtype = examples[0].dtype
        if dtype not in TYPES or not all(x.is_cpu for x in examples):
            raise Unsupported("it is not in float32 or float64 on the CPU")
        lowered = lower(function, examples, LONGEST, dtype)
        if any(x.shape[:1] != (1,) for x in lowered.outputs):
            raise Unsupported("an output has no row for each chain")
        machine = cls(lowered, carried, dtype)
        if machine._schedule.weights > MOST_WEIGHTS:
            raise Unsupported(f"its products read over {MOST_WEIGHTS:,} weights")
        return machine

    def suits(self, chains: int) -> bool:
        """A line takes as long for one chain as when it is full, which shows in a large model."""
        return chains >= MANY_CHAINS or self._schedule.weights <= FEW_WEIGHTS

    def __call__(self, repeats: int, *arguments: Tensor) -> list[Tensor]:
        """The outputs, all in the machine's dtype, after carrying `repeats - 1` times."""
        schedule, like = self._schedule, arguments[0].to(self._dtype)
        chains, lanes = len(like), LINE // self._dtype.itemsize
        lines = -(-chains // lanes)
        is_long = lines * repeats * self._work > WORTH_THREADS
        threads = min(lines, torch.get_num_threads()) if is_long else 1
        memory = like.new_empty(threads, schedule.slots + schedule.staged, lanes)
        outputs = [like.new_empty(chains, *shape) for shape in self._shapes]
        pairs = zip(arguments, self._read, strict=True)
        tensors = [x.to(self._dtype).contiguous() if read else x for x, read in pairs] + outputs
        job = array("q", [schedule.code.data_ptr() + 4 * start for start in schedule.starts[:4]])
        job.extend((schedule.numbers.data_ptr(), memory.data_ptr(), schedule.slots))
        for tensor, width in zip(tensors, self._widths, strict=True):
            rows = tensor.shape[0]
            # C would not notice.
            if tensor.numel() != rows * width or chains % rows or not tensor.is_cpu:
                raise RuntimeError(f"a fused step of {chains} chains was given {tensor.shape}")
            job.extend((tensor.data_ptr(), width, chains // rows))
        self._run(chains, repeats, threads, schedule.staged, job.buffer_info()[0])
        return outputs
