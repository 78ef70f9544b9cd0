// The CPU kernel. The functions here, in matmul.h and in attention.h are ggml custom operations, which every thread of its pool calls.
#include "attention.h"
#include "blocks.h"
#include "byte-planes.h"
#include "codebooks.h"
#include "matmul.h"
#include "packing.h"
#include "quantize.h"
#include "routing.h"
#include "set-errors.h"
#include "statistics.h"

EXPORT const char *moe_isa(void) { return ISA; }
EXPORT int moe_has_bf16(void) { return has_bf16_products(); }
EXPORT int moe_has_amx(void) { return has_amx(); }

INLINE float *row_of(const tensor *t, int64_t row) { return (float *)(t->data + row * t->stride[1]); }

// out[r] = ⟨a[r], b[r]⟩. ggml would write all the products out, and add them on one thread.
EXPORT void moe_row_dot(tensor *out, int thread, int threads, void *unused) {
  (void)unused;
  const int64_t width = out->input[0]->size[0];
  const span rows = share(out->size[1], 1, thread, threads);
  for (int64_t r = rows.start; r < rows.end; r++) {
    const float *a = row_of(out->input[0], r), *b = row_of(out->input[1], r);
    vec sums = {0};
    int64_t i = 0;
    for (; i + LANES <= width; i += LANES) sums += load(a + i) * load(b + i);
    float total = lane_sum(sums);
    for (; i < width; i++) total += a[i] * b[i];
    *row_of(out, r) = total;
  }
}

// out[r] = max |x[r]|. Without their signs, floats order as their bits do, and an integer maximum vectorizes.
EXPORT void moe_row_peak(tensor *out, int thread, int threads, void *unused) {
  (void)unused;
  const span rows = share(out->size[1], 1, thread, threads);
  for (int64_t r = rows.start; r < rows.end; r++) {
    const float *x = row_of(out->input[0], r);
    uint32_t peak = 0;
    for (int64_t i = 0; i < out->input[0]->size[0]; i++) {
      uint32_t magnitude = to_bits(x[i]) & 0x7fffffff;
      peak = magnitude > peak ? magnitude : peak;
    }
    *row_of(out, r) = from_bits(peak);
  }
}

// target[rows[r]] += weights[r] · values[r], in place, for distinct rows. ggml would take four passes.
EXPORT void moe_add_rows(tensor *out, int thread, int threads, void *unused) {
  (void)unused;
  const tensor *target = out->input[0], *values = out->input[2];
  const int32_t *rows = (const int32_t *)out->input[1]->data;
  const span mine = share(values->size[1], 1, thread, threads);
  for (int64_t r = mine.start; r < mine.end; r++) {
    float *restrict to = row_of(target, rows[r]);
    const float *from = row_of(values, r), weight = *row_of(out->input[3], r);
    for (int64_t i = 0; i < values->size[0]; i++) to[i] += weight * from[i];
  }
}
