/* One vector type that hides the instruction set, with a problem in each lane. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef INTRINSIC
#include <immintrin.h>
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline)) TARGET
#define FUNCTION static __attribute__((noinline)) TARGET
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
/* Fully unrolled, so that small arrays live in registers. */
#ifdef __clang__ /* given a count, it would unroll before inlining has made the lengths constant */
#pragma clang diagnostic ignored "-Wpass-failed" /* where it never does, the loop stays rolled */
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 15")
#endif
#define SPAN(i, from, to) UNROLLED for (int i = (from); i < (to); i++)
#define EACH(i, count) SPAN(i, 0, count)
/* Never unrolled: for lengths known only at run time, where unrolling only slows the build.
 * `to` is read once. */
#define RANGE(i, from, to) \
    _Pragma("GCC unroll 1") for (int i = (from), i##_end = (to); i < i##_end; i++)

INLINE vec splat(double value) { return value - (vec){0}; }
INLINE vec choose(mask where, vec yes, vec no) {
    return (vec)((where & (mask)yes) | (~where & (mask)no));
}
INLINE vec magnitude(vec a) { return (vec)((mask)a & INT64_MAX); }

/* `smaller` and `larger` return b where a is NaN. */
#ifdef INTRINSIC
INLINE vec smaller(vec a, vec b) { return INTRINSIC(min)(a, b); }
INLINE vec larger(vec a, vec b) { return INTRINSIC(max)(a, b); }
INLINE vec root(vec a) { return INTRINSIC(sqrt)(a); }
#else
INLINE vec smaller(vec a, vec b) { return choose(a < b, a, b); }
INLINE vec larger(vec a, vec b) { return choose(a > b, a, b); }
INLINE vec root(vec a) {
    EACH_LANE a[lane] = __builtin_sqrt(a[lane]);
    return a;
}
#endif

/* One bit for each lane that is true. A mask is what a comparison gives: -1 or 0 in each lane. */
INLINE unsigned lane_bits(mask where) {
#if defined(INTRINSIC) && LANES == 8
    return _mm512_movepi64_mask((__m512i)where);
#elif defined(INTRINSIC)
    return INTRINSIC(movemask)((vec)where);
#else
    unsigned found = 0;
    EACH_LANE found |= (where[lane] != 0) << lane;
    return found;
#endif
}

INLINE int any(mask where) { return lane_bits(where) != 0; }

enum { ALL_LANES = (1 << LANES) - 1 };

/* The first lane whose bit is set, of which there must be one. */
INLINE int first_lane(unsigned lanes) { return __builtin_ctz(lanes); }

#define FOR_LANES_IN(lanes) \
    for (unsigned rest = (lanes), lane; rest && (lane = first_lane(rest), 1); rest &= rest - 1)

/* exp(x) for -700 < x <= 0, to a relative 1e-10: 2^k times a Chebyshev fit of the rest. */
INLINE vec exponential(vec x) {
    static const double c[] = {
        0.9999999999595287, 0.9999999999797725, 0.5000000107789764, 0.166666668911487,
        0.04166621816241058, 0.008333266078270025, 0.001394858827351552, 0.000199158775119195};
    const double rounder = 0x1.8p52 + 1023; /* adding it leaves k's exponent in the low bits */
    vec shifted = x * M_LOG2E + rounder;
    vec r = x - (shifted - rounder) * M_LN2, r2 = r * r;
    vec low = (c[3] * r + c[2]) * r2 + (c[1] * r + c[0]);
    vec high = (c[7] * r + c[6]) * r2 + (c[5] * r + c[4]);
    return (high * (r2 * r2) + low) * (vec)((bits)shifted << 52);
}

/* ln(x) for normal x > 0, to 1e-14: with x = 2^k m, ln(m) = 2 artanh((m - 1)/(m + 1)). */
INLINE vec logarithm(vec x) {
    static const double c[] = {
        1.99999999999995, 0.6666666667958627, 0.3999999488029863, 0.2857216749421809,
        0.2217419320455382, 0.1960891103421518};
    bits exponent = ((bits)x + ((bits)splat(1) - (bits)splat(M_SQRT1_2))) >> 52;
    vec m = (vec)((bits)x - ((exponent - 1023) << 52));
    vec k = (vec)(exponent | (bits)splat(0x1p52)) - (0x1p52 + 1023);
    vec s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2;
    vec series = ((c[5] * s2 + c[4]) * s4 + (c[3] * s2 + c[2])) * s4 + (c[1] * s2 + c[0]);
    return series * s + k * M_LN2;
}

/* Neighbouring values; lanes beyond `count` repeat the first. */
INLINE vec load(const double *from, int count) {
    vec value;
    if (count == LANES) memcpy(&value, from, sizeof value);
    else EACH_LANE value[lane] = from[lane < count ? lane : 0];
    return value;
}

INLINE void store(double *to, int count, vec value) {
    if (count == LANES) memcpy(to, &value, sizeof value);
    else EACH_LANE if (lane < count) to[lane] = value[lane];
}

INLINE int lanes_left(int64_t first, int64_t total) {
    return total - first < LANES ? (int)(total - first) : LANES;
}

#include "dense.h"
