/* Runs the bytecode of instructions.py on a cache line of chains at a time, one in each lane.
 * machine.py defines REAL, LINE_BYTES and OPCODES, and then includes this file. */
#include "primitives.h"
#include "threads.h"

/* The sums for one block of a matrix's columns stay in registers: 12 of them, or 24 of NEON's. */
#if defined(__AVX512F__)
enum { REGISTER_BYTES = 64, COLUMNS = 12 };
#elif defined(__AVX__)
enum { REGISTER_BYTES = 32, COLUMNS = 6 };
#elif defined(__aarch64__)
enum { REGISTER_BYTES = 16, COLUMNS = 6 };
#else
enum { REGISTER_BYTES = 16, COLUMNS = 3 };
#endif
enum { LANES = LINE_BYTES / sizeof(REAL), REGISTERS = LINE_BYTES / REGISTER_BYTES };
enum { LOAD_INPUTS, PREPARE, COMPUTE, CARRY_OUTPUTS, STORE_OUTPUTS, SECTIONS };
typedef enum { OPCODES } Opcode;
typedef REAL Register __attribute__((vector_size(REGISTER_BYTES), may_alias));
typedef struct __attribute__((aligned(LINE_BYTES))) { REAL at[LANES]; } Slot;
typedef struct { REAL *data; int64_t width, chains_per_row; } Tensor;
typedef struct {
  const int32_t *sections[SECTIONS];
  const REAL *constants;
  Slot *memory; /* For each thread: `slots` for values, then scratch space. */
  int64_t slots;
  Tensor tensors[]; /* The inputs, then the outputs. */
} Job;

#define FOR_LANES(count) for (int lane = 0; lane < (count); lane++)
#define IN_ALL_LANES _Pragma("omp simd") FOR_LANES(LANES)

int columns(void) { return COLUMNS; }

/* The product of `rows` values with one block of weights, into the slots that `out` lists. */
static void multiply(const Register *in, int rows, const REAL *weights, Slot *slots,
                     const int32_t *out) {
  Register sums[COLUMNS][REGISTERS] = {0};
  _Pragma("GCC unroll 4") for (int k = 0; k < rows; k++, in += REGISTERS, weights += COLUMNS)
    UNROLLED(j, COLUMNS) UNROLLED(r, REGISTERS) sums[j][r] += weights[j] * in[r];
  UNROLLED(j, COLUMNS) UNROLLED(r, REGISTERS) ((Register *)&slots[out[j]])[r] = sums[j][r];
}

/* In `gather` and `scatter`, `in` has `n` values and then indices. A bad index counts as zero. */
static int within(REAL index, int size) { return index >= 0 && index < size ? index : 0; }

static void gather(const Slot *in, int n, int width, Slot *slots, const int32_t *out) {
  for (int k = 0; k < width; k++)
    FOR_LANES(LANES) slots[out[k]].at[lane] = in[within(in[n + k].at[lane], n)].at[lane];
}

static void scatter(const Slot *in, int n, int width, Slot *slots, const int32_t *out) {
  for (int k = 0; k < width; k++) slots[out[k]] = (Slot){0};
  for (int k = 0; k < n; k++)
    FOR_LANES(LANES) slots[out[within(in[n + k].at[lane], width)]].at[lane] += in[k].at[lane];
}

/* An elementwise instruction has `n` rows: the slot of a result, then those of its operands. */
#define OPERAND_SLOT(name, position) *name##_lanes = slots[code[position]].at
#define ELEMENTWISE_CASE(name, arity, expression) \
  case OP_##name: \
    for (; n--; code += 1 + arity) { \
      REAL *out = slots[code[0]].at, OPERANDS_##arity(OPERAND_SLOT); \
      IN_ALL_LANES { REAL OPERANDS_##arity(IN_THIS_LANE); out[lane] = expression; } \
    } \
    break;

/* Runs one section of the bytecode on `count` chains, starting from chain `first`. */
static void execute(const Job *job, int section, Slot *slots, Slot *scratch, int64_t first,
                    int count) {
  for (const int32_t *code = job->sections[section];;) {
    Opcode opcode = *code++;
    int n = *code++;
    switch (opcode) {
    case OP_end: return;
    case OP_load: case OP_store: { /* A tensor's number, then `n` pairs (entry, slot). */
      Tensor tensor = job->tensors[*code++];
      REAL *rows[LANES];
      FOR_LANES(LANES) {
        int64_t chain = first + (lane < count ? lane : count - 1); /* Spare lanes repeat one. */
        rows[lane] = tensor.data + chain / tensor.chains_per_row * tensor.width;
      }
      for (; n--; code += 2) {
        REAL *at = slots[code[1]].at;
        if (opcode == OP_store) FOR_LANES(count) rows[lane][code[0]] = at[lane];
        else if (rows[0] == rows[LANES - 1]) {
          REAL shared = rows[0][code[0]];
          IN_ALL_LANES at[lane] = shared;
        } else FOR_LANES(LANES) at[lane] = rows[lane][code[0]];
      }
      break;
    }
    case OP_carry: /* `n` pairs (target, source). All are read first, since they may swap. */
      for (int k = 0; k < n; k++) scratch[k] = slots[code[2 * k + 1]];
      for (int k = 0; k < n; k++, code += 2) slots[code[0]] = scratch[k];
      break;
    case OP_constant: /* An offset into the constants, then `n` slots. */
      for (const REAL *value = job->constants + *code++; n--; code++, value++) {
        IN_ALL_LANES slots[*code].at[lane] = *value;
      }
      break;
    case OP_product: case OP_gather: case OP_scatter_add: {
      /* A width, an offset into the constants, `n` operands' slots, and `width` results'. */
      int width = *code++;
      const REAL *weights = job->constants + *code++;
      for (int k = 0; k < n; k++) scratch[k] = slots[*code++];
      if (opcode == OP_gather) gather(scratch, n - width, width, slots, code);
      else if (opcode == OP_scatter_add) scatter(scratch, n / 2, width, slots, code);
      else for (int j = 0; j < width; j += COLUMNS)
        multiply((Register *)scratch, n, weights + n * j, slots, code + j);
      code += width;
      break;
    }
    ELEMENTWISE_CASE(fma, 3, a * b + c)
    FOR_EACH_PRIMITIVE(ELEMENTWISE_CASE)
    }
  }
}

typedef struct { const Job *job; int64_t chains, repeats, scratch_slots; } Call;

static void run_line(const void *context, int64_t first, int thread) {
  const Call *call = context;
  const Job *job = call->job;
  Slot *slots = job->memory + thread * (job->slots + call->scratch_slots);
  Slot *scratch = slots + job->slots;
  int count = call->chains - first < LANES ? call->chains - first : LANES;
  execute(job, LOAD_INPUTS, slots, scratch, first, count);
  execute(job, PREPARE, slots, scratch, first, count);
  for (int64_t done = 0; done < call->repeats; done++) {
    if (done) execute(job, CARRY_OUTPUTS, slots, scratch, first, count);
    execute(job, COMPUTE, slots, scratch, first, count);
  }
  execute(job, STORE_OUTPUTS, slots, scratch, first, count);
}

void run(int64_t chains, int64_t repeats, int64_t threads, int64_t scratch_slots, const Job *job) {
  share_out(run_line, &(Call){job, chains, repeats, scratch_slots}, chains, LANES, threads);
}
