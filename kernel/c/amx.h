// BF16 products on Intel's AMX. A tile register holds 16 rows of 16 pairs or sums, so strips and panels lie as they do for vectors.
#pragma once
#include "bf16.h"

// Older versions of clang spell the name without its underscore.
#if (defined(__AMX_BF16__) || defined(__AMXBF16__)) && defined(__AVX512BF16__) && defined(__linux__)
#include <sys/syscall.h>
#include <unistd.h>

#define AMX_ROWS 16
// The rows of a strip of pairs, and the multiple to which zeros fill its depth.
#define PAIR_ROWS (2 * AMX_ROWS)
#define PAIR_STEP 16

// Linux grants the registers to a process that asks: ARCH_REQ_XCOMP_PERM for XFEATURE_XTILEDATA.
static int amx_granted;
__attribute__((constructor)) static void request_amx(void) { amx_granted = !syscall(SYS_arch_prctl, 0x1023, 18); }
INLINE int has_amx(void) { return amx_granted; }

// GCC's intrinsics do not tell it which memory they touch.
#define TILE_LOAD(op, tile, from, floats) __asm__ volatile(op " (%0,%1,4), %%tmm" #tile : : "r"(from), "r"((int64_t)(floats)) : "memory")
#define TILE_STORE(tile, to, floats) __asm__ volatile("tilestored %%tmm" #tile ", (%0,%1,4)" : : "r"(to), "r"((int64_t)(floats)) : "memory")
#define TILE_ZERO(tile) __asm__ volatile("tilezero %%tmm" #tile : :)
#define TILE_PRODUCT(sums, x, w) __asm__ volatile("tdpbf16ps %%tmm" #w ", %%tmm" #x ", %%tmm" #sums : :)

// Each thread shapes its own registers. Released ones need not be saved when it is switched out.
INLINE void begin_amx(void) {
  static const struct { uint8_t palette[16]; uint16_t bytes[16]; uint8_t rows[16]; } shape = {{1}, {[0 ... 7] = 64}, {[0 ... 7] = AMX_ROWS}};
  if (has_amx()) __asm__ volatile("ldtilecfg %0" : : "m"(shape));
}

INLINE void end_amx(void) {
  if (has_amx()) __asm__ volatile("tilerelease");
}

// Sums are tiles 0 to 3, the strip 4 and 5, the panel 6 and 7. Without `tall`, a constant, only the upper half is made.
INLINE void amx_block(int tall, const float *strip, int64_t strip_stride, const float *panel, int depth, float *out,
                      int64_t out_stride, int accumulate) {
  float *lower = out + AMX_ROWS * out_stride;
  if (accumulate) {
    TILE_LOAD("tileloadd", 0, out, out_stride);
    TILE_LOAD("tileloadd", 1, out + LANES, out_stride);
    if (tall) TILE_LOAD("tileloadd", 2, lower, out_stride);
    if (tall) TILE_LOAD("tileloadd", 3, lower + LANES, out_stride);
  } else {
    TILE_ZERO(0); TILE_ZERO(1); TILE_ZERO(2); TILE_ZERO(3);
  }
  for (int k = 0; k < depth; k += PAIR_STEP, panel += PAIR_STEP * TILE_COLUMNS) {
    // The hint keeps the panel, which passes once, from pushing the strip out of L1.
    TILE_LOAD("tileloaddt1", 6, panel, TILE_COLUMNS);
    TILE_LOAD("tileloadd", 4, strip + k, strip_stride);
    TILE_PRODUCT(0, 4, 6);
    TILE_LOAD("tileloaddt1", 7, panel + LANES, TILE_COLUMNS);
    TILE_PRODUCT(1, 4, 7);
    if (!tall) continue;
    TILE_LOAD("tileloadd", 5, strip + AMX_ROWS * strip_stride + k, strip_stride);
    TILE_PRODUCT(2, 5, 6);
    TILE_PRODUCT(3, 5, 7);
  }
  TILE_STORE(0, out, out_stride);
  TILE_STORE(1, out + LANES, out_stride);
  if (tall) TILE_STORE(2, lower, out_stride);
  if (tall) TILE_STORE(3, lower + LANES, out_stride);
}

INLINE void amx_strip(const float *strip, int64_t strip_stride, const float *panels, int depth, float *out, int64_t out_stride,
                      int rows, int columns, int accumulate) {
  float edge[PAIR_ROWS][TILE_COLUMNS] __attribute__((aligned(64)));
  for (int c = 0; c < columns; c += TILE_COLUMNS) {
    const int width = min(TILE_COLUMNS, columns - c), whole = width == TILE_COLUMNS && rows % AMX_ROWS == 0;
    float *to = whole ? out + c : edge[0];
    const int64_t stride = whole ? out_stride : TILE_COLUMNS;
    for (int r = 0; r < rows && !whole && accumulate; r++) memcpy(edge[r], out + r * out_stride + c, width * sizeof(float));
    if (rows > AMX_ROWS) amx_block(1, strip, strip_stride, panels + c * depth, depth, to, stride, accumulate);
    else amx_block(0, strip, strip_stride, panels + c * depth, depth, to, stride, accumulate);
    for (int r = 0; r < rows && !whole; r++) memcpy(out + r * out_stride + c, edge[r], width * sizeof(float));
  }
}

#else
#define PAIR_ROWS TILE_ROWS
#define PAIR_STEP 1
INLINE int has_amx(void) { return 0; }
INLINE void begin_amx(void) {}
INLINE void end_amx(void) {}
INLINE void amx_strip(const float *strip, int64_t strip_stride, const float *panels, int depth, float *out, int64_t out_stride,
                      int rows, int columns, int accumulate) { __builtin_trap(); }
#endif

// The pairs that `values` take in a strip or a panel.
INLINE int pair_depth(int values) { return ceil_div(values, 2 * PAIR_STEP) * PAIR_STEP; }
