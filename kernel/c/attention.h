// Causal attention with BF16 products and an online softmax (Milakov and Gimelshein, 2018; Dao et al., 2022), so that the
// scores never leave the L1 cache. A row is one query of one head; those that share a key head go together.
#pragma once
#include "matmul.h"

#define KEY_BLOCK 256
#define MAX_HEAD_DIM 256 // A block's keys and values fit the slab.
#define TASK_ROWS (896 / PAIR_ROWS * PAIR_ROWS)
#define LOG2_E 1.44269504f

// 2^x for x ≤ 0, within 5e-5, which is far below BF16's rounding. Adding 1.5 · 2²³ leaves the nearest integer in the low bits.
INLINE vec power_of_two(vec x) {
  const vec shifted = x + 0x1.8p23f, rest = (x - (shifted - 0x1.8p23f)) * (1 / LOG2_E);
  const vec series = 1 + rest * (1 + rest * (0.5f + rest * (1 / 6.f + rest * (1 / 24.f))));
  return choose(x < -126, (vec){0}, series * (vec)((((ivec)shifted + 127) & 255) << 23));
}

// A row's largest logit so far, in bits, and the sum of its weights relative to that.
typedef struct {
  float peak, total;
} running_softmax;

// Turns the `visible` scores into weights, as pairs, and the others into 0. Gives the factor for the row's earlier sums.
INLINE float weigh(running_softmax *row, float *scores, int count, span visible, float scale, float *pairs) {
  const int padded = ceil_div(count, 2 * LANES) * 2 * LANES;
  for (int i = 0; i < min(visible.start, padded); i++) scores[i] = -__builtin_inff();
  for (int i = visible.end > 0 ? visible.end : 0; i < padded; i++) scores[i] = -__builtin_inff();
  vec peaks = load(scores), totals = {0};
  for (int i = LANES; i < padded; i += LANES) peaks = choose(load(scores + i) > peaks, load(scores + i), peaks);
  float peak = row->peak;
  UNROLL for (int i = 0; i < LANES; i++) peak = peaks[i] * scale > peak ? peaks[i] * scale : peak;
  for (int i = 0; i < padded; i += 2 * LANES) {
    const vec low = power_of_two(load(scores + i) * scale - peak), high = power_of_two(load(scores + i + LANES) * scale - peak);
    totals += low + high;
    store(pairs + i / 2, round_to_pairs(low, high));
  }
  const float decay = power_of_two((vec){row->peak - peak})[0];
  *row = (running_softmax){peak, row->total * decay + lane_sum(totals)};
  return decay;
}

static void attend_rows(tensor *out, int64_t key_head, span rows) {
  const tensor *q = out->input[0], *k = out->input[1], *v = out->input[2], *sinks = out->input[5];
  const int32_t *first_visible = (const int32_t *)out->input[3]->data;
  const float scale = *(const float *)out->input[4]->data * LOG2_E;
  const int64_t served = q->size[1] / k->size[1], earlier = k->size[2] - q->size[2];
  const int key_dim = k->size[0], key_pairs = pair_depth(key_dim), value_dim = v->size[0];
  const tensor key_layout = {.stride = {sizeof(float), k->stride[2]}}, value_layout = {.stride = {v->stride[2], sizeof(float)}};
  const matrix keys = {&key_layout, k->data + key_head * k->stride[1]}, values = {&value_layout, v->data + key_head * v->stride[1]};
  float *key_panels = slab, *value_panels = slab + KEY_BLOCK * MAX_HEAD_DIM / 2;
  float strip[PAIR_ROWS * PAIR_STRIDE] __attribute__((aligned(64))), products[PAIR_ROWS][PAIR_STRIDE] __attribute__((aligned(64)));
  struct { running_softmax softmax; const float *query; float *sums; span visible; } state[TASK_ROWS];

  const int count = rows.end - rows.start;
  for (int r = 0; r < count; r++) {
    const int64_t token = (rows.start + r) / served, head = key_head * served + (rows.start + r) % served;
    state[r].softmax = sinks ? (running_softmax){((const float *)sinks->data)[head] * LOG2_E, 1} : (running_softmax){-__FLT_MAX__, 0};
    state[r].query = (const float *)(q->data + token * q->stride[2] + head * q->stride[1]);
    state[r].sums = memset(out->data + token * out->stride[2] + head * out->stride[1], 0, value_dim * sizeof(float));
    state[r].visible = (span){first_visible[token], earlier + token + 1};
  }
  const int64_t end = earlier + (rows.end - 1) / served + 1;
  for (int64_t start = first_visible[rows.start / served] / KEY_BLOCK * KEY_BLOCK; start < end; start += KEY_BLOCK) {
    const int block = min(KEY_BLOCK, end - start);
    pack_pairs(keys, start, block, 0, key_dim, key_panels, TILE_COLUMNS * key_pairs);
    pack_pairs(values, 0, value_dim, start, block, value_panels, TILE_COLUMNS * KEY_BLOCK / 2);
    for (int first = 0; first < count; first += PAIR_ROWS) {
      const int height = min(PAIR_ROWS, count - first), seen = min(block, state[first + height - 1].visible.end - start);
      if (seen <= 0 || state[first].visible.start >= start + block) continue;
      float decays[PAIR_ROWS];
      for (int r = 0; r < height; r++) round_line(state[first + r].query, key_dim, strip + r * PAIR_STRIDE);
      multiply_pairs(strip, key_panels, key_pairs, products[0], PAIR_STRIDE, height, ceil_div(seen, TILE_COLUMNS) * TILE_COLUMNS, 0);
      for (int r = 0; r < height; r++) {
        const span visible = {state[first + r].visible.start - start, min(seen, state[first + r].visible.end - start)};
        decays[r] = weigh(&state[first + r].softmax, products[r], seen, visible, scale, strip + r * PAIR_STRIDE);
      }
      for (int c = 0; c < value_dim; c += TILE_COLUMNS) {
        multiply_pairs(strip, value_panels + c * KEY_BLOCK / 2, pair_depth(seen), products[0] + c, PAIR_STRIDE, height, TILE_COLUMNS, 0);
      }
      for (int r = 0; r < height; r++) {
        float *restrict sums = state[first + r].sums;
        for (int i = 0; i < value_dim; i++) sums[i] = sums[i] * decays[r] + products[r][i];
      }
    }
  }
  for (int r = 0; r < count; r++) {
    const float inverse = 1 / state[r].softmax.total;
    for (int i = 0; i < value_dim; i++) state[r].sums[i] *= inverse;
  }
}

// Inputs: q [queries, heads, d], k and v [keys, key heads, d] that end at the last query, each query's first visible key,
// a positive scale, and optionally each head's sink.
EXPORT void moe_attention_bf16(tensor *out, int thread, int threads, void *unused) {
  (void)unused;
  const int64_t key_heads = out->input[1]->size[1], rows = out->size[2] * out->size[1] / key_heads;
  // Later queries see more keys, so neighbours in the order of tasks cost about the same.
  const int64_t parts = ceil_div(rows, min(TASK_ROWS, ceil_div(rows * key_heads, 4 * threads * PAIR_ROWS) * PAIR_ROWS));
  begin_amx();
  for (int64_t task = thread; task < parts * key_heads; task += threads) {
    attend_rows(out, task % key_heads, share(rows, PAIR_ROWS, task / key_heads, parts));
  }
  end_amx();
}
