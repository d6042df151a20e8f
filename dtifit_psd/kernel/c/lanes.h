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
typedef float singles __attribute__((vector_size(4 * LANES)));
typedef int32_t integers __attribute__((vector_size(4 * LANES)));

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

/* GCC would convert half a vector at a time. */
#if defined(INTRINSIC) && LANES == 8
INLINE vec from_singles(singles a) { return _mm512_cvtps_pd(a); }
INLINE vec from_integers(integers a) { return _mm512_cvtepi32_pd((__m256i)a); }
#elif defined(INTRINSIC) && LANES == 4
INLINE vec from_singles(singles a) { return _mm256_cvtps_pd(a); }
INLINE vec from_integers(integers a) { return _mm256_cvtepi32_pd((__m128i)a); }
#else
INLINE vec from_singles(singles a) { return __builtin_convertvector(a, vec); }
INLINE vec from_integers(integers a) { return __builtin_convertvector(a, vec); }
#endif
INLINE singles to_singles(vec a) { return __builtin_convertvector(a, singles); }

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

/* For a loop that walks along more rows at once than the processor can follow by itself. */
enum { READ_AHEAD = 128 }; /* bytes; chosen */
INLINE void read_ahead(const void *from) {
    __builtin_prefetch((const void *)((uintptr_t)from + READ_AHEAD));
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

#include "elementary.h"
#include "dense.h"
