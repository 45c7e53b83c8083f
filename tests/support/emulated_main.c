/* Follows machine.c or loop.c, and makes one call of its `run`. See emulation.py.
 * It reads four arguments, two sizes, a table of pairs (entry, is it an offset?), and the memory. */
#include <stdio.h>
#include <stdlib.h>
#ifndef __ARM_NEON
#error "this is meant for ARM"
#endif

static void receive(void *to, size_t bytes) {
  if (fread(to, 1, bytes, stdin) != bytes) exit(1);
}

int main(int count, __attribute__((unused)) char **words) {
#ifdef OPCODES
  if (count > 1) return printf("%d", columns()) < 0;
#endif
  int64_t head[6], pair[2];
  receive(head, sizeof head);
  int64_t *table = malloc(head[4] * sizeof *table);
  char *memory = aligned_alloc(64, head[5]);
  for (int64_t k = 0; k < head[4]; k++) {
    receive(pair, sizeof pair);
    table[k] = pair[0] + pair[1] * (int64_t)memory;
  }
  receive(memory, head[5]);
  run(head[0], head[1], head[2], head[3], (void *)table);
  return count > 1 || fwrite(memory, 1, head[5], stdout) != (size_t)head[5];
}
