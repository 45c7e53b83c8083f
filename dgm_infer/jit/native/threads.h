/* Shares a batch among torch's own threads. Linking an OpenMP runtime would start a second pool
 * wherever the compiler's is not torch's, and Apple's compiler has none. */

/* `GOMP_parallel` of torch's runtime, which compiler.py stores here. Without it, one thread works. */
void (*parallel)(void (*function)(void *), void *argument, unsigned threads, unsigned flags);

/* The work on the members of a batch from `first`, as many as there are lanes. */
typedef void Work(const void *context, int64_t first, int thread);
typedef struct {
  Work *work;
  const void *context;
  int64_t count, lanes, turn, next; /* A thread takes `turn` members at a time, from `next`. */
  int threads_joined;
} Queue;

static void take_turns(void *argument) {
  Queue *queue = argument;
  int thread = __atomic_fetch_add(&queue->threads_joined, 1, __ATOMIC_RELAXED);
  for (int64_t begin;
       (begin = __atomic_fetch_add(&queue->next, queue->turn, __ATOMIC_RELAXED)) < queue->count;)
    for (int64_t first = begin; first < begin + queue->turn && first < queue->count;
         first += queue->lanes)
      queue->work(queue->context, first, thread);
}

static void share_out(Work *work, const void *context, int64_t count, int lanes, int threads) {
  enum { TURNS = 8 }; /* For each thread, so that one that is held up leaves little undone. */
  Queue queue = {work, context, count, lanes, lanes * (1 + count / (TURNS * threads * lanes)), 0, 0};
  if (parallel && threads > 1) parallel(take_turns, &queue, threads, 0);
  else take_turns(&queue);
}
