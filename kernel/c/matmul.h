// out = x · wᵀ with F32 sums. Either side may be transposed, and a batch of w may serve several of x.
// Each sum runs in one fixed order, so the result does not depend on the number of threads.
#pragma once
#include "amx.h"
#include "matvec.h"

// A slab of w, DEPTH × SLAB_COLUMNS, stays in the L2 cache; a strip of x, DEPTH × TILE_ROWS, in L1.
#define DEPTH 256
#define SLAB_COLUMNS (LANES == 16 ? 512 : 256)
#define STRIP_WIDTH ((TILE_ROWS + LANES - 1) / LANES * LANES)
// A cache line more, so that the rows of a strip of pairs do not compete for the same sets.
#define PAIR_STRIDE (DEPTH + 16)

static _Thread_local float slab[DEPTH * SLAB_COLUMNS] __attribute__((aligned(64)));
static const float zeros[2 * DEPTH];

// `count` neighbouring values of a stored row, from number `first` on. A transposed matrix has these as its columns.
INLINE const float *read_line(matrix m, int transposed, int64_t line, int64_t first, int count, float *restrict spare) {
  const char *start = m.data + line * m.of->stride[!transposed];
  if (m.quant) return dequantize_run(m.quant, (const uint8_t *)start, line, first, count, spare);
  return widen(m.of, start + first * m.of->stride[transposed], count, spare);
}

INLINE int is_transposed(const tensor *t) { return t->stride[0] > t->stride[1]; }

// panel[i][r] = lines[r][i]
static void interleave(const float *const lines[LANES], int depth, int width, float *restrict panel) {
  int i = 0;
  for (; i + LANES <= depth; i += LANES) {
    vec square[LANES];
    UNROLL for (int r = 0; r < LANES; r++) square[r] = load(lines[r] + i);
    transpose(square);
    UNROLL for (int r = 0; r < LANES; r++) store(panel + (i + r) * width, square[r]);
  }
  for (; i < depth; i++) {
    for (int r = 0; r < LANES; r++) memcpy(panel + i * width + r, lines[r] + i, sizeof(float));
  }
}

// Writes rows [row, row + rows) × columns [k, k + depth) as panel[k][row], `width` wide. Rows past the end are zero.
INLINE void pack(matrix m, int64_t row, int rows, int64_t k, int depth, int width, float *restrict panel) {
  float spare[LANES][DEPTH] __attribute__((aligned(64)));
  if (is_transposed(m.of)) { // a strip of x, which lies as the panel does. A whole one needs no zeros
    const char *start = m.data + row * m.of->stride[1] + k * m.of->stride[0];
    for (int i = 0; i < depth; i++, start += m.of->stride[0], panel += width) {
      __builtin_prefetch(start + 8 * m.of->stride[0]);
      const float *values = read_line(m, 1, k + i, row, rows, spare[0]);
      if (rows == TILE_ROWS) memcpy(panel, values, TILE_ROWS * sizeof(float));
      else for (int r = 0; r < width; r++) panel[r] = r < rows ? values[r] : 0;
    }
    return;
  }
  for (int first = 0; first < width; first += LANES) {
    const float *lines[LANES];
    for (int r = 0; r < LANES; r++) lines[r] = first + r < rows ? read_line(m, 0, row + first + r, k, depth, spare[r]) : zeros;
    interleave(lines, depth, width, panel + first);
  }
}

INLINE void prefetch_line(matrix transposed, int64_t line, int64_t first, int count) {
  const size_t *stride = transposed.of->stride;
  for (size_t at = 0; !transposed.quant && at < count * stride[1]; at += 64) __builtin_prefetch(transposed.data + line * stride[0] + first * stride[1] + at);
}

// All the panels of a slab of a transposed matrix. Each stored row is read in one stretch, which memory serves faster.
static void pack_transposed(matrix m, int64_t row, int rows, int64_t k, int depth, float *restrict panels) {
  float spare[SLAB_COLUMNS] __attribute__((aligned(64)));
  for (int i = 0; i < depth; i++) {
    prefetch_line(m, k + i + 4, row, rows);
    const float *values = read_line(m, 1, k + i, row, rows, spare);
    for (int c = 0; c < rows; c += TILE_COLUMNS) {
      float *to = panels + c * depth + i * TILE_COLUMNS;
      if (c + TILE_COLUMNS > rows) memcpy(memset(to, 0, TILE_COLUMNS * sizeof(float)), values + c, (rows - c) * sizeof(float));
      else UNROLL for (int v = 0; v < TILE_COLUMNS; v += LANES) store(to + v, load(values + c + v));
    }
  }
}

// As `pack_transposed`, but as BF16 pairs.
INLINE void zip_pairs(matrix m, int64_t row, int rows, int64_t k, int depth, float *restrict panels, int panel_stride) {
  float spare[2][SLAB_COLUMNS] __attribute__((aligned(64))), edge[2][TILE_COLUMNS];
  for (int i = 0; i < depth; i += 2, panels += TILE_COLUMNS) {
    const float *lines[2];
    for (int half = 0; half < 2; half++) {
      prefetch_line(m, k + i + half + 4, row, rows);
      lines[half] = i + half < depth ? read_line(m, 1, k + i + half, row, rows, spare[half]) : zeros;
    }
    for (int c = 0; c < rows; c += TILE_COLUMNS) {
      const float *from[2] = {lines[0] + c, lines[1] + c};
      for (int half = 0; half < 2 && c + TILE_COLUMNS > rows; half++) {
        from[half] = memcpy(memset(edge[half], 0, sizeof edge[0]), from[half], (rows - c) * sizeof(float));
      }
      float *to = panels + c / TILE_COLUMNS * panel_stride;
      UNROLL for (int v = 0; v < TILE_COLUMNS; v += LANES) store(to + v, zip_to_pairs(load(from[0] + v), load(from[1] + v)));
    }
  }
}

// All the panels of a slab as BF16 pairs, `panel_stride` apart. `depth` counts values, so it is up to twice DEPTH.
static void pack_pairs(matrix m, int64_t row, int rows, int64_t k, int depth, float *restrict panels, int panel_stride) {
  float spare[2 * DEPTH] __attribute__((aligned(64))), rounded[LANES][DEPTH] __attribute__((aligned(64)));
  const int pairs = ceil_div(depth, 2), count = ceil_div(rows, TILE_COLUMNS);
  for (int p = 0; p < count; p++) {
    memset(panels + p * panel_stride + pairs * TILE_COLUMNS, 0, (pair_depth(depth) - pairs) * TILE_COLUMNS * sizeof(float));
  }
  if (is_transposed(m.of)) zip_pairs(m, row, rows, k, depth, panels, panel_stride);
  else for (int first = 0; first < count * TILE_COLUMNS; first += LANES) {
    const float *lines[LANES];
    for (int r = 0; r < LANES; r++) {
      const int64_t at = row + first + r;
      if (first + r >= rows) lines[r] = zeros;
      else if (m.of->type == TYPE_BF16 && depth % 2 == 0) lines[r] = (const float *)(m.data + at * m.of->stride[1] + 2 * k);
      else lines[r] = round_line(read_line(m, 0, at, k, depth, spare), depth, rounded[r]);
    }
    interleave(lines, pairs, TILE_COLUMNS, panels + first / TILE_COLUMNS * panel_stride + first % TILE_COLUMNS);
  }
}

// `paired` and `height` are constants at each call, so that the sums stay in registers. A strip of pairs lies row by row.
INLINE void tile(int paired, int height, const float *strip, const float *panel, int depth, float *out, int64_t out_stride,
                 int rows, int columns, int accumulate) {
  vec sums[TILE_ROWS][TILE_VECTORS];
  UNROLL for (int r = 0; r < height; r++) {
    UNROLL for (int v = 0; v < TILE_VECTORS; v++) {
      sums[r][v] = (vec){0};
      __builtin_prefetch(out + r * out_stride + v * LANES, 1);
    }
  }
  for (int k = 0; k < depth; k++, strip += paired ? 1 : STRIP_WIDTH, panel += TILE_COLUMNS) {
    vec w[TILE_VECTORS];
    UNROLL for (int v = 0; v < TILE_VECTORS; v++) w[v] = load(panel + v * LANES);
    UNROLL for (int r = 0; r < height; r++) {
      UNROLL for (int v = 0; v < TILE_VECTORS; v++) {
        if (paired) sums[r][v] = add_pair_products(sums[r][v], w[v], strip[r * PAIR_STRIDE]);
        else sums[r][v] += strip[r] * w[v];
      }
    }
  }
  UNROLL for (int r = 0; r < height; r++) {
    if (r >= rows) break;
    float *line = out + r * out_stride;
    if (columns == TILE_COLUMNS) {
      UNROLL for (int v = 0; v < TILE_VECTORS; v++) {
        if (accumulate) sums[r][v] += load(line + v * LANES);
        store(line + v * LANES, sums[r][v]);
      }
    } else {
      float edge[TILE_COLUMNS];
      UNROLL for (int v = 0; v < TILE_VECTORS; v++) store(edge + v * LANES, sums[r][v]);
      for (int c = 0; c < columns; c++) line[c] = accumulate ? line[c] + edge[c] : edge[c];
    }
  }
}

INLINE void multiply_strip(int paired, const float *strip, const float *panels, int depth, float *out, int64_t out_stride,
                           int rows, int columns, int accumulate) {
  for (int c = 0; c < columns; c += TILE_COLUMNS) {
    const float *panel = panels + c * depth;
    int width = min(TILE_COLUMNS, columns - c);
    if (rows <= 2 && !paired) tile(0, 2, strip, panel, depth, out + c, out_stride, rows, width, accumulate);
    else if (rows <= 4) tile(paired, 4, strip, panel, depth, out + c, out_stride, rows, width, accumulate);
    else if (TILE_ROWS > 8 && rows <= 8) tile(paired, min(8, TILE_ROWS), strip, panel, depth, out + c, out_stride, rows, width, accumulate);
    else tile(paired, TILE_ROWS, strip, panel, depth, out + c, out_stride, rows, width, accumulate);
  }
}

// `depth` is a `pair_depth`, and `rows` at most PAIR_ROWS.
__attribute__((noinline)) static void multiply_pairs(const float *strip, const float *panels, int depth, float *out,
                                                     int64_t out_stride, int rows, int columns, int accumulate) {
  if (has_amx()) amx_strip(strip, PAIR_STRIDE, panels, depth, out, out_stride, rows, columns, accumulate);
  else for (int r = 0; r < rows; r += TILE_ROWS) {
    multiply_strip(1, strip + r * PAIR_STRIDE, panels, depth, out + r * out_stride, out_stride, min(TILE_ROWS, rows - r), columns, accumulate);
  }
}

// Multiplies some rows of each x that one batch of w serves by some rows of that w.
static void multiply_slab(tensor *out, int paired, int64_t batch, span rows, span columns) {
  float strip[PAIR_STRIDE * (STRIP_WIDTH + PAIR_ROWS)] __attribute__((aligned(64)));
  const tensor *w = out->input[0], *x = out->input[1];
  const int64_t served = x->size[2] / w->size[2], step = paired ? PAIR_ROWS : TILE_ROWS;
  const quant_params codes = quant_params_of(out->input[2], out->input[3], out->input[4], out->input[5]);
  const matrix weights = {w, w->data + batch * w->stride[2], codes.scales ? &codes : NULL};

  if (!paired && takes_matvec(w, x)) {
    for (int64_t b = batch * served; b < (batch + 1) * served; b++) {
      multiply_few(weights, columns, (matrix){x, x->data + b * x->stride[2], NULL}, (float *)(out->data + b * out->stride[2]), out->size[0]);
    }
    return;
  }
  for (int64_t k = 0; k < x->size[0]; k += DEPTH << paired) {
    const int values = min(DEPTH << paired, x->size[0] - k), depth = paired ? pair_depth(values) : values, width = columns.end - columns.start;
    if (paired) pack_pairs(weights, columns.start, width, k, values, slab, TILE_COLUMNS * depth);
    else if (is_transposed(w)) pack_transposed(weights, columns.start, width, k, depth, slab);
    else for (int c = 0; c < width; c += TILE_COLUMNS) {
      pack(weights, columns.start + c, min(TILE_COLUMNS, width - c), k, depth, TILE_COLUMNS, slab + c * depth);
    }
    for (int64_t b = batch * served; b < (batch + 1) * served; b++) {
      const matrix inputs = {x, x->data + b * x->stride[2], NULL};
      for (int64_t r = rows.start; r < rows.end; r += step) {
        int height = min(step, rows.end - r);
        float *corner = (float *)(out->data + b * out->stride[2] + r * out->stride[1]) + columns.start;
        if (paired) {
          for (int i = 0; i < height; i++) round_line((const float *)(inputs.data + (r + i) * x->stride[1]) + k, values, strip + i * PAIR_STRIDE);
          multiply_pairs(strip, slab, depth, corner, out->size[0], height, width, k > 0);
        } else {
          pack(inputs, r, height, k, depth, STRIP_WIDTH, strip);
          multiply_strip(0, strip, slab, depth, corner, out->size[0], height, width, k > 0);
        }
      }
    }
  }
}

// Threads draw their tasks, so that one that is held up does less. Each draws one too many, and the last of those resets the count.
INLINE int64_t next_task(tensor *out, int64_t tasks, int threads) {
  const int32_t ticket = __atomic_fetch_add(&out->tickets, 1, __ATOMIC_RELAXED);
  if (ticket == tasks + threads - 1) out->tickets = 0;
  return ticket;
}

static void multiply(tensor *out, int paired, int threads) {
  const int64_t n = out->size[0], m = out->size[1], batches = out->input[0]->size[2];
  // Cut the longer side until every thread has as many tasks as the others, or nearly so.
  int64_t across = ceil_div(n, SLAB_COLUMNS), down = 1;
  while (batches * across * down % threads && batches * across * down < 8 * threads) {
    if (n / across >= m / down) across++;
    else down++;
  }
  // Without packing, small tasks cost no more than large ones.
  if (!paired && takes_matvec(out->input[0], out->input[1])) across = min(ceil_div(n, TILE_COLUMNS), 4 * threads), down = 1;
  const int64_t tasks = batches * across * down;
  for (int64_t task; (task = next_task(out, tasks, threads)) < tasks;) {
    span columns = share(n, TILE_COLUMNS, task % across, across);
    span rows = share(m, paired ? PAIR_ROWS : TILE_ROWS, task / across % down, down);
    if (columns.start < columns.end && rows.start < rows.end) multiply_slab(out, paired, task / across / down, rows, columns);
  }
}

// Inputs: w [batches, n, k] and x [batches × served, m, k]. If w is codes: its scales, table and group size too.
EXPORT void moe_matmul(tensor *out, int thread, int threads, void *unused) {
  (void)thread, (void)unused;
  multiply(out, 0, threads);
}

// The same with both sides rounded to BF16, where the processor `has_bf16_products`. x must not be transposed.
EXPORT void moe_matmul_bf16(tensor *out, int thread, int threads, void *unused) {
  (void)thread, (void)unused;
  begin_amx();
  multiply(out, 1, threads);
  end_amx();
}
