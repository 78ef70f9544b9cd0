// out = x · wᵀ for a few rows of x, as in decoding. Packing w would cost more than multiplying by it, so each row of w
// is read once, straight from memory.
#pragma once
#include "dequantize.h"

#define FEW_ROWS 4
// BF16 widens for almost nothing, so a band that is in the cache serves further rows, FEW_ROWS at a time.
#define MOST_DIRECT_ROWS (LANES == 16 ? 16 : FEW_ROWS)
// Rows of w that go together. Four streams draw the most from memory, but AVX2's registers hold only eight sums.
#define MAX_BAND 4
#define BAND_FOR(rows) (LANES == 8 && (rows) > 2 ? 2 : MAX_BAND)
#define STRETCH 512
#define PREFETCH_BYTES (LANES == 8 ? 256 : 1024)

typedef uint16_t half_vec __attribute__((vector_size(2 * LANES), aligned(2), may_alias));

INLINE vec load_bf16(const char *from) {
#if defined(__AVX512F__)
  return (vec)_mm512_slli_epi32(_mm512_cvtepu16_epi32(_mm256_loadu_si256((const __m256i *)from)), 16);
#elif defined(__AVX2__)
  return (vec)_mm256_slli_epi32(_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i *)from)), 16);
#else
  return (vec)(__builtin_convertvector(*(const half_vec *)from, ivec) << 16);
#endif
}

// By halves. A lane at a time, as in `lane_sum`, takes as long as the products of an expert's short row.
INLINE float pairwise_sum(vec value) {
  UNROLL for (int round = 1; round < LANES; round *= 2) value = SHUFFLE(value, value, ZIP_LOW) + SHUFFLE(value, value, ZIP_HIGH);
  return value[0];
}

// `rows` and `direct` are constants at each call. Direct means BF16 in whole vectors, widened in registers.
INLINE void dot_band(int rows, int direct, matrix w, const int64_t *band, matrix x, float *out, int64_t out_stride) {
  const int64_t depth = x.of->size[0], stride = w.of->stride[1];
  const int height = BAND_FOR(rows);
  float spare[MAX_BAND][STRETCH] __attribute__((aligned(64)));
  const char *lines[MAX_BAND];
  vec sums[FEW_ROWS][MAX_BAND];
  UNROLL for (int b = 0; b < height; b++) {
    lines[b] = w.data + band[b] * stride;
    UNROLL for (int r = 0; r < rows; r++) sums[r][b] = (vec){0};
  }
  for (int64_t k = 0; k < depth; k += STRETCH) {
    const int length = min(STRETCH, depth - k);
    const float *widened[MAX_BAND];
    for (int b = 0; b < height && !direct; b++) {
      widened[b] = w.quant ? dequantize_run(w.quant, (const uint8_t *)lines[b], band[b], k, length, spare[b])
                            : widen(w.of, lines[b] + k * w.of->stride[0], length, spare[b]);
    }
    for (int i = 0; i < length; i += LANES) {
      UNROLL for (int b = 0; b < height; b++) {
        if (direct) __builtin_prefetch(lines[b] + 2 * (k + i) + PREFETCH_BYTES);
        const vec weights = direct ? load_bf16(lines[b] + 2 * (k + i)) : load(widened[b] + i);
        UNROLL for (int r = 0; r < rows; r++) sums[r][b] += weights * load((const float *)(x.data + r * x.of->stride[1]) + k + i);
      }
    }
  }
  UNROLL for (int r = 0; r < rows; r++) {
    UNROLL for (int b = 0; b < height; b++) out[r * out_stride + band[b]] = pairwise_sum(sums[r][b]);
  }
}

INLINE int takes_matvec(const tensor *w, const tensor *x) {
  const int most = w->type == TYPE_BF16 ? MOST_DIRECT_ROWS : FEW_ROWS;
  return x->size[1] <= most && x->size[0] % LANES == 0 && x->stride[0] == sizeof(float) && w->stride[0] < w->stride[1];
}

static void multiply_few(matrix w, span columns, matrix x, float *out, int64_t out_stride) {
  const int total = x.of->size[1], height = BAND_FOR(total);
  // The rows of a band lie far apart, so that each walks one long stream, which memory serves faster than short ones.
  const int64_t gap = ceil_div(columns.end - columns.start, height);
  for (int64_t first = columns.start; first < columns.start + gap; first++) {
    int64_t band[MAX_BAND];
    for (int b = 0; b < MAX_BAND; b++) band[b] = min(first + b * gap, columns.end - 1);
    for (int done = 0; done < total; done += FEW_ROWS) {
      const matrix some = {x.of, x.data + done * x.of->stride[1]};
      UNROLL for (int rows = 1; rows <= FEW_ROWS; rows++) {
        if (rows != min(FEW_ROWS, total - done)) continue;
        if (w.of->type == TYPE_BF16) dot_band(rows, 1, w, band, some, out + done * out_stride, out_stride);
        else dot_band(rows, 0, w, band, some, out + done * out_stride, out_stride);
      }
    }
  }
}
