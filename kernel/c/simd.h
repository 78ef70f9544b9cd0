// Vectors and tile sizes. The compiler's vector extensions turn one source into AVX-512, AVX2 or NEON.
#pragma once
#include <stdint.h>
#include <string.h>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

// A tile's sums fill most of the registers: TILE_ROWS × TILE_VECTORS of them.
#if defined(__AVX512F__)
#define ISA "AVX-512"
#define LANES 16
#define TILE_ROWS 14
#define TILE_VECTORS 2
#define ZIP_LOW 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define ZIP_HIGH 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#elif defined(__AVX2__) && defined(__FMA__)
#define ISA "AVX2"
#define LANES 8
#define TILE_ROWS 6
#define TILE_VECTORS 2
#define ZIP_LOW 0, 8, 1, 9, 2, 10, 3, 11
#define ZIP_HIGH 4, 12, 5, 13, 6, 14, 7, 15
#elif defined(__aarch64__)
#define ISA "NEON"
#define LANES 4
#define TILE_ROWS 8
#define TILE_VECTORS 2
#define ZIP_LOW 0, 4, 1, 5
#define ZIP_HIGH 2, 6, 3, 7
#else
#error "the kernel needs AVX2, AVX-512 or NEON"
#endif

#define TILE_COLUMNS (TILE_VECTORS * LANES)
#define INLINE static inline __attribute__((always_inline))
#if defined(_WIN32)
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif
#define UNROLL _Pragma("GCC unroll 16")

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define HALF (LANES / 2)
typedef double doubles __attribute__((vector_size(8 * HALF), aligned(8), may_alias));
typedef int64_t longs __attribute__((vector_size(8 * HALF)));

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (ivec){__VA_ARGS__})
#endif

#undef min // Windows' stdlib.h has it as a macro.
INLINE int64_t min(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
INLINE vec load(const float *from) { return *(const vec *)from; }
INLINE void store(float *to, vec value) { *(vec *)to = value; }
INLINE vec choose(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }

typedef struct {
  int64_t start, end;
} span;

// Part `index` of `parts` of [0, total), cut at multiples of `unit`.
INLINE span share(int64_t total, int64_t unit, int64_t index, int64_t parts) {
  int64_t units = ceil_div(total, unit);
  return (span){units * index / parts * unit, min(total, units * (index + 1) / parts * unit)};
}

INLINE float lane_sum(vec value) {
  float total = 0;
  UNROLL for (int i = 0; i < LANES; i++) total += value[i];
  return total;
}

// log₂(LANES) rounds of zipping row i with row i + LANES/2 transpose a square.
INLINE void transpose(vec rows[LANES]) {
  UNROLL for (int round = 1; round < LANES; round *= 2) {
    vec zipped[LANES];
    UNROLL for (int i = 0; i < LANES / 2; i++) {
      zipped[2 * i] = SHUFFLE(rows[i], rows[i + LANES / 2], ZIP_LOW);
      zipped[2 * i + 1] = SHUFFLE(rows[i], rows[i + LANES / 2], ZIP_HIGH);
    }
    UNROLL for (int i = 0; i < LANES; i++) rows[i] = zipped[i];
  }
}
