/* exp, expm1, log, log1p, tanh and erf for numbers of type REAL, without calls or branches, so that
 * any compiler can vectorise them. They replace those of <tgmath.h>, to within four units in the
 * last place, and give NaN and infinity where those do. */

#define SHORT_REAL (sizeof(REAL) == 4)
#define BY_WIDTH(if_float, if_double) ((REAL)(SHORT_REAL ? (if_float) : (if_double)))
enum { FRACTION_BITS = SHORT_REAL ? 23 : 52, EXPONENT_BIAS = SHORT_REAL ? 127 : 1023 };
typedef __typeof__(__builtin_choose_expr(SHORT_REAL, (uint32_t)0, (uint64_t)0)) Bits;

/* Adding ROUNDER to a number rounds it to an integer, which is then in the sum's lowest bits. */
#define ROUNDER BY_WIDTH(0x1.8p23, 0x1.8p52)
/* log 2, as a part whose products with an exponent are exact, and the rest. */
#define LOG_2_HIGH BY_WIDTH(0x1.62e4p-1, 0x1.62e42feep-1)
#define LOG_2_LOW BY_WIDTH(0x1.7f7d1cf79abcap-20, 0x1.a39ef35793c76p-33)

INLINE Bits bits_of(REAL x) { Bits bits; __builtin_memcpy(&bits, &x, sizeof x); return bits; }
INLINE REAL real_of(Bits bits) { REAL x; __builtin_memcpy(&x, &bits, sizeof x); return x; }
INLINE REAL rounded(REAL x) { return (x + ROUNDER) - ROUNDER; }

INLINE REAL power_of_two(REAL exponent) {
  return real_of((bits_of(exponent + ROUNDER) + EXPONENT_BIAS) << FRACTION_BITS);
}

/* Taylor's series of exp(r) - 1, for |r| <= log(2) / 2. */
INLINE REAL expm1_near_zero(REAL r) {
  static const REAL terms[] = {
      1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
      1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
  enum { TERMS = SHORT_REAL ? 6 : 12 };
  REAL sum = terms[TERMS - 1];
  UNROLLED(k, TERMS - 1) sum = sum * r + terms[TERMS - 2 - k];
  return r + r * r * sum;
}

/* exp(x) = (1 + fraction) low high. Two powers of two reach further than one. */
typedef struct { REAL fraction, low, high; } Exponential;

INLINE Exponential exponential(REAL x) {
  const REAL limit = BY_WIDTH(110, 750);
  x = x > limit ? limit : x;
  x = x < -limit ? -limit : x;
  REAL exponent = rounded(x * (REAL)M_LOG2E), half = rounded(exponent / 2);
  REAL remainder = (x - exponent * LOG_2_HIGH) - exponent * LOG_2_LOW;
  return (Exponential){expm1_near_zero(remainder), power_of_two(half),
                       power_of_two(exponent - half)};
}

INLINE REAL inline_exp(REAL x) {
  Exponential e = exponential(x);
  return (1 + e.fraction) * e.low * e.high;
}

INLINE REAL inline_expm1(REAL x) {
  Exponential e = exponential(x);
  REAL scale = e.low * e.high;
  REAL near = e.fraction * scale + (scale - 1), far = (1 + e.fraction) * e.low * e.high;
  return x > 40 ? far : near;
}

/* With x = m 2^k and m near 1, log m = 2 atanh(s) for s = (m - 1) / (m + 1). */
INLINE REAL inline_log(REAL x) {
  enum { TERMS = SHORT_REAL ? 4 : 10 };
  const REAL smallest_normal = BY_WIDTH(0x1p-126, 0x1p-1022);
  REAL normal = x * (x < smallest_normal ? (REAL)0x1p60 : 1);
  Bits biased = (bits_of(normal) + bits_of(1) - bits_of(M_SQRT1_2)) >> FRACTION_BITS;
  REAL m = real_of(bits_of(normal) - ((biased - EXPONENT_BIAS) << FRACTION_BITS));
  REAL k = real_of(bits_of(ROUNDER) + biased) - (ROUNDER + EXPONENT_BIAS);
  k -= x < smallest_normal ? (REAL)60 : 0;
  REAL f = m - 1, s = f / (m + 1), series = 0;
  UNROLLED(j, TERMS) series = (series + (REAL)2 / (2 * (TERMS - j) + 1)) * (s * s);
  REAL value = k * LOG_2_HIGH + (f - s * (f - series) + k * LOG_2_LOW);
  value = x < (REAL)INFINITY ? value : x;
  value = x == 0 ? -(REAL)INFINITY : value;
  return x < 0 ? (REAL)NAN : value;
}

INLINE REAL inline_log1p(REAL x) {
  REAL sum = 1 + x, lost = (x - (sum - 1)) / sum; /* What rounding the sum took from its log. */
  return inline_log(sum) + (lost == lost ? lost : 0);
}

INLINE REAL inline_tanh(REAL x) {
  REAL decay = inline_expm1(-2 * fabs(x));
  return copysign(decay / (decay + 2), x);
}

/* In float, erf x = 1 - exp(-x P(x)), with P fitted by least squares on [0, 4]. */
INLINE REAL inline_erf(REAL x) {
  static const REAL terms[] = {1.18337923e-06, -2.12217142e-05, 0.000166819778, -0.000739047365,
                               0.00179713252,  -0.000251387426, -0.0191183675,  0.102771406,
                               0.636619826,    1.12837917};
  if (!SHORT_REAL) return erf(x);
  REAL size = fabs(x) > 4 ? 4 : fabs(x), sum = 0;
  UNROLLED(k, 10) sum = sum * size + terms[k];
  return copysign(inline_expm1(-size * sum), x);
}

#undef exp
#undef expm1
#undef log
#undef log1p
#undef tanh
#undef erf
#define exp inline_exp
#define expm1 inline_expm1
#define log inline_log
#define log1p inline_log1p
#define tanh inline_tanh
#define erf inline_erf
