"""A loop as C, in which each instruction works on eight of the batch at once."""

import math
from collections.abc import Iterable
from string import Template

from dgm_infer.jit.native.lowering import Lowered
from dgm_infer.jit.native.program import INPUT, PRIMITIVES, Scalar

OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
# The last group repeats its last member, so a draw's result never depends on its place.
SOURCE = Template("""
#include <math.h>
#include <stdint.h>
#define EACH for (int l = 0; l < 8; l++)
#define INLINE static inline __attribute__((always_inline))
typedef $stored stored;
typedef double lanes __attribute__((vector_size(64)));
#ifdef VECTOR_MATH
#define VECTOR __attribute__((simd("notinbranch"), const))
VECTOR double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif
INLINE lanes all(double a) { return (lanes){a, a, a, a, a, a, a, a}; }
INLINE lanes load(stored **p, int64_t k) {
  return (lanes){p[0][k], p[1][k], p[2][k], p[3][k], p[4][k], p[5][k], p[6][k], p[7][k]};
}
INLINE void store(stored **p, int64_t k, lanes a) {
  p[0][k] = a[0], p[1][k] = a[1], p[2][k] = a[2], p[3][k] = a[3];
  p[4][k] = a[4], p[5][k] = a[5], p[6][k] = a[6], p[7][k] = a[7];
}
$helpers
/* `table` has the address and three strides of each array. */
void run(int64_t outer, int64_t inner, int64_t steps, int64_t threads, const int64_t *table) {
  int64_t count = outer * inner;
  #pragma omp parallel for num_threads(threads) if(count * steps * $length > 50000)
  for (int64_t first = 0; first < count; first += 8) {
    stored *p[$arrays][8];
    EACH {
      int64_t lane = first + l < count ? first + l : count - 1, i = lane / inner, j = lane % inner;
      for (int a = 0; a < $arrays; a++)
        p[a][l] = (stored *)table[4 * a] + i * table[4 * a + 1] + j * table[4 * a + 2];
    }
    $before
    for (int64_t taken = 0; taken < steps; taken++) {
      int64_t step = $step;
      $body
    }
    $after
  }
}
""")
HELPER = Template("""static __attribute__((noinline, const)) lanes each_$name($parameters) {
  lanes out;
  EACH { double $entries; out[l] = $expression; }
  return out;
}""")


def loop_source(lowered: Lowered, carried: int, fixed: int, reverse: bool, stored: str) -> str:
    """The first inputs and outputs are `carried`, and the next inputs `fixed` over the steps."""
    inputs, outputs, steps = lowered
    names = {scalar: f"x{k}" for k, scalar in enumerate(steps)}
    carry = [scalar for array in inputs[:carried] for scalar in array.flat]
    names |= {scalar: f"c{k}" for k, scalar in enumerate(carry)}
    before, body, after, varying = list[str](), list[str](), list[str](), set(carry)
    for a, array in enumerate(inputs):
        moves = a >= carried + fixed
        for k, scalar in enumerate(array.flat):
            if scalar in names:
                line = f"lanes {names[scalar]} = load(p[{a}], {_offset(a, k, moves)});"
                (body if moves else before).append(line)
                varying.update([scalar] * moves)
    for scalar in steps:
        if scalar.operation != INPUT:
            moves = not varying.isdisjoint(scalar.arguments)
            (body if moves else before).append(f"lanes {names[scalar]} = {_value(scalar, names)};")
            varying.update([scalar] * moves)
    for a, array in enumerate(outputs):
        is_series, place = a >= carried, len(inputs) + a
        for k, scalar in enumerate((array if is_series else inputs[a]).flat):
            line = f"store(p[{place}], {_offset(place, k, is_series)}, {names[scalar]});"
            (body if is_series else after).append(line)
    following = [scalar for array in outputs[:carried] for scalar in array.flat]
    body += [f"lanes next{k} = {names[scalar]};" for k, scalar in enumerate(following)]
    body += [f"c{k} = next{k};" for k in range(len(carry))]
    return SOURCE.substitute(
        stored=stored,
        helpers="\n".join(_helpers(steps)),
        arrays=len(inputs) + len(outputs),
        length=len(steps) + sum(array.size for array in outputs),
        step="steps - 1 - taken" if reverse else "taken",
        before="\n".join(before),
        body="\n".join(body),
        after="\n".join(after),
    )


def _offset(array: int, entry: int, is_series: bool) -> str:
    return f"step * table[{4 * array + 3}] + {entry}" if is_series else str(entry)


def _value(scalar: Scalar, names: dict[Scalar, str]) -> str:
    if (value := scalar.value) is not None:
        special = repr(value).upper().replace("INF", "INFINITY")
        return f"all({value.hex() if math.isfinite(value) else special})"
    arguments = [names[each] for each in scalar.arguments]
    if scalar.operation in OPERATORS:
        return f" {OPERATORS[scalar.operation]} ".join(arguments)
    return f"each_{scalar.operation}({', '.join(arguments)})"


def _helpers(steps: list[Scalar]) -> Iterable[str]:
    counts = {x.operation: len(x.arguments) for x in steps if x.arguments}
    for name in sorted(counts.keys() - OPERATORS):
        letters = "abc"[: counts[name]]
        yield HELPER.substitute(
            name=name,
            parameters=", ".join(f"lanes {x.upper()}" for x in letters),
            entries=", ".join(f"{x} = {x.upper()}[l]" for x in letters),
            expression=PRIMITIVES[name].expression,
        )
