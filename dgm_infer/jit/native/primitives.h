/* The operations on single numbers that machine.c and loop.c share. program.py has the same ones
 * as torch functions. They work on numbers of type REAL. Truth values are 0 and 1. */
#include <math.h>
#include <stdint.h>

/* Calls X(name, number of operands, expression in a, b and c) for each operation. */
#define FOR_EACH_PRIMITIVE(X) \
  X(add, 2, a + b)      X(sub, 2, a - b)          X(mul, 2, a * b)      X(div, 2, a / b) \
  X(lt, 2, a < b)       X(le, 2, a <= b)          X(eq, 2, a == b)      X(floor, 1, floor(a)) \
  X(exp, 1, exp(a))     X(expm1, 1, expm1(a))     X(log, 1, log(a))     X(log1p, 1, log1p(a)) \
  X(sin, 1, sin(a))     X(cos, 1, cos(a))         X(tan, 1, tan(a))     X(atan, 1, atan(a)) \
  X(sinh, 1, sinh(a))   X(cosh, 1, cosh(a))       X(tanh, 1, tanh(a))   X(asinh, 1, asinh(a)) \
  X(erf, 1, erf(a))     X(erfc, 1, erfc(a))       X(sqrt, 1, sqrt(a))   X(pow, 2, pow(a, b)) \
  X(atan2, 2, atan2(a, b)) \
  X(sigmoid, 1, 1 / (1 + exp(-a))) \
  X(finite, 1, a - a == 0 ? a : 0) \
  X(where, 3, a != 0 ? b : c)

/* X(name, position) for each of an operation's operands, with commas between. */
#define OPERANDS_1(X) X(a, 1)
#define OPERANDS_2(X) X(a, 1), X(b, 2)
#define OPERANDS_3(X) X(a, 1), X(b, 2), X(c, 3)
#define IN_THIS_LANE(name, position) name = name##_lanes[lane]

#define INLINE static inline __attribute__((always_inline, unused))
#define UNROLLED(i, count) _Pragma("GCC unroll 12") for (int i = 0; i < (count); i++)
#ifdef __clang__
#pragma clang diagnostic ignored "-Wpass-failed" /* A loop that calls libm cannot be vectorised. */
#endif

/* glibc declares its vector functions only under -ffast-math, which would mishandle NaN. */
#ifdef GLIBC_VECTORS
#if defined(__clang__) || !__GLIBC_PREREQ(2, 35)
#error "glibc's vector functions need GCC, and glibc 2.35"
#endif
#define SIMD __attribute__((simd("notinbranch"), const))
#define VECTOR_1(name) SIMD double name(double); SIMD float name##f(float);
#define VECTOR_2(name) SIMD double name(double, double); SIMD float name##f(float, float);
VECTOR_1(exp) VECTOR_1(expm1) VECTOR_1(log) VECTOR_1(log1p) VECTOR_1(sin) VECTOR_1(cos)
VECTOR_1(tan) VECTOR_1(atan) VECTOR_1(sinh) VECTOR_1(cosh) VECTOR_1(tanh) VECTOR_1(asinh)
VECTOR_1(erf) VECTOR_1(erfc) VECTOR_2(pow) VECTOR_2(atan2)
#endif
#include <tgmath.h>
#ifndef GLIBC_VECTORS
#include "elementary.h"
#endif
