// Holds the kernel against plain loops, without Node or ggml, so that it can run under an emulator.
#include "../../kernel/c/kernel.c"
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

static const uint16_t F16_QUARTERS[] = {0xb800, 0xb400, 0, 0x3400, 0x3800};

// Quarters from -0.5 to 0.5: every sum is exact, whatever its order.
static int quarter(int row, int column) { return (row * 31 + column * 17 + row * column) % 5; }
static float value(int row, int column) { return quarter(row, column) * 0.25f - 0.5f; }

static tensor make(int type, int rows, int columns, int transposed) {
  size_t size = type == TYPE_F32 ? 4 : 2;
  tensor t = {.type = type, .size = {columns, rows, 1, 1}, .data = malloc(size * rows * columns)};
  t.stride[0] = transposed ? size * rows : size;
  t.stride[1] = transposed ? size : size * columns;
  for (int r = 0; r < rows; r++) {
    for (int c = 0; c < columns; c++) {
      float v = value(r, c);
      const void *bytes = type == TYPE_F16 ? (const void *)&F16_QUARTERS[quarter(r, c)] : (char *)&v + 4 - size;
      memcpy(t.data + r * t.stride[1] + c * t.stride[0], bytes, size);
    }
  }
  return t;
}

static int wrong_products(int bf16, int m, int n, int k, int type, int flips, int threads) {
  tensor w = make(type, n, k, flips & 1), x = make(TYPE_F32, m, k, flips & 2), out = make(TYPE_F32, m, n, 0);
  out.input[0] = &w;
  out.input[1] = &x;
  for (int thread = 0; thread < threads; thread++) (bf16 ? moe_matmul_bf16 : moe_matmul)(&out, thread, threads, NULL);
  int wrong = out.tickets != 0;
  for (int i = 0; i < m; i++) {
    for (int j = 0; j < n; j++) {
      float expected = 0;
      for (int d = 0; d < k; d++) expected += value(i, d) * value(j, d);
      wrong += row_of(&out, i)[j] != expected;
    }
  }
  return wrong;
}

// Every finite code, as a weight in a block that reaches the highest value, must come back through three threads.
static int wrong_codes(void) {
  const grid e4m3 = {3, 0x1p-6f, 448, -448, 128, 0};
  float weights[3][254], scales[3], target = 448;
  uint8_t codes[3][254];
  for (int i = 0; i < 3 * 254; i++) weights[i / 254][i % 254] = from_e4m3(i % 254 + (i % 254 >= 127)) / 4;
  moe_parallel(moe_quantize, &(quantize_job){weights[0], codes[0], scales, NULL, &e4m3, &target, 1, 3, 254, 1, 254, BF16, 0}, 3, 3);
  int wrong = 0;
  for (int i = 0; i < 3 * 254; i++) wrong += from_e4m3(codes[i / 254][i % 254]) * scales[i / 254] != weights[i / 254][i % 254];
  return wrong;
}

// With 8 significant bits, by the C library.
static double rounded(double x) {
  int exponent;
  const double mantissa = frexp(x, &exponent);
  return ldexp(rint(ldexp(mantissa, 8)), exponent - 8);
}

// Multiplying by the identity shows how each side is rounded. Steps of 2⁻¹⁰ include ties.
static int wrong_roundings(int weights, int transposed) {
  enum { N = 37 };
  tensor values = make(TYPE_F32, N, N, transposed), identity = make(TYPE_F32, N, N, 0), out = make(TYPE_F32, N, N, 0);
  for (int i = 0; i < N * N; i++) {
    *(float *)(values.data + i / N * values.stride[1] + i % N * values.stride[0]) = 1 + i * 0x1p-10f;
    ((float *)identity.data)[i] = i / N == i % N;
  }
  out.input[!weights] = &values;
  out.input[weights] = &identity;
  moe_matmul_bf16(&out, 0, 1, NULL);
  int wrong = 0;
  for (int i = 0; i < N * N; i++) wrong += (weights ? row_of(&out, i % N)[i / N] : row_of(&out, i / N)[i % N]) != rounded(1 + i * 0x1p-10);
  return wrong;
}

static tensor make_heads(int tokens, int heads, int dim, float gain) {
  tensor t = {.size = {dim, heads, tokens, 1}, .stride = {4, 4 * dim, 4 * dim * heads}, .data = malloc(4 * tokens * heads * dim)};
  for (int i = 0; i < tokens * heads * dim; i++) ((float *)t.data)[i] = rounded(gain * (rand() / (0.5 * RAND_MAX) - 1));
  return t;
}

static float *head_of(const tensor *t, int token, int head) { return (float *)(t->data + token * t->stride[2] + head * t->stride[1]); }

// The inputs are exact in BF16, and no value passes 1. So only the weights' rounding is left: 2⁻⁸ at most.
static int wrong_attention(int queries, int keys, int key_heads, int served, int dim, int value_dim, int window, int sunk, int threads) {
  const int heads = key_heads * served;
  tensor q = make_heads(queries, heads, dim, 8), k = make_heads(keys, key_heads, dim, 1), v = make_heads(keys, key_heads, value_dim, 1);
  tensor sinks = make_heads(1, 1, heads, 4), out = make_heads(queries, heads, value_dim, 1);
  int32_t firsts[queries];
  float scale = 1 / sqrt(dim);
  for (int i = 0; i < queries; i++) firsts[i] = fmax(0, keys - queries + i + 1 - window);
  tensor *inputs[] = {&q, &k, &v, &(tensor){.data = (char *)firsts}, &(tensor){.data = (char *)&scale}, sunk ? &sinks : NULL};
  memcpy(out.input, inputs, sizeof inputs);
  for (int thread = 0; thread < threads; thread++) moe_attention_bf16(&out, thread, threads, NULL);
  int wrong = 0;
  for (int i = 0; i < queries * heads; i++) {
    const int token = i / heads, head = i % heads;
    double total = sunk ? exp(head_of(&sinks, 0, 0)[head]) : 0, sums[MAX_HEAD_DIM] = {0};
    for (int key = firsts[token]; key <= keys - queries + token; key++) {
      double score = 0;
      for (int d = 0; d < dim; d++) score += head_of(&q, token, head)[d] * head_of(&k, key, head / served)[d];
      const double weight = exp(scale * score);
      total += weight;
      for (int d = 0; d < value_dim; d++) sums[d] += weight * head_of(&v, key, head / served)[d];
    }
    for (int d = 0; d < value_dim; d++) wrong += !(fabs(head_of(&out, token, head)[d] - sums[d] / total) <= 0x1p-8);
  }
  return wrong;
}

static int wrong_in_bf16(void) {
  return wrong_products(1, 112, 70, 1060, TYPE_BF16, 0, 1) + wrong_products(1, 59, 64, 545, TYPE_F32, 1, 2) +
         wrong_roundings(0, 0) + wrong_roundings(1, 0) + wrong_roundings(1, 1) + wrong_attention(1, 1, 1, 1, 2, 2, 9, 0, 5) +
         wrong_attention(530, 530, 1, 8, 6, 4, 999, 0, 1) + wrong_attention(41, 600, 2, 3, 24, 35, 100, 1, 3) +
         wrong_attention(300, 300, 2, 1, 5, 8, 7, 0, 1) + wrong_attention(5, 260, 1, 2, 256, 256, 999, 1, 2);
}

// Each pick must be the best of those left, by libm's scores.
static int wrong_routes(int scoring, int experts, int top_k) {
  float logits[experts], gates[top_k];
  double scores[experts], total = 0;
  int32_t chosen[top_k];
  for (int e = 0; e < experts; e++) {
    const double x = logits[e] = 16 * drand48() - 12;
    total += scores[e] = scoring == SOFTMAX ? exp(x) : scoring == SIGMOID ? 1 / (1 + exp(-x)) : sqrt(log1p(exp(x)));
  }
  moe_route(&(route_job){logits, chosen, gates, NULL, NULL, (double[]){1, -1}, experts, top_k, scoring, 1, 1, 1}, (span){0, 1});
  int wrong = 0;
  for (int slot = 0; slot < top_k; slot++) {
    for (int e = 0; e < experts; e++) wrong += scores[e] > scores[chosen[slot]];
    wrong += !(fabs(gates[slot] * (scoring == SOFTMAX ? total : 1) / scores[chosen[slot]] - 1) < 0x1p-23);
    scores[chosen[slot]] = 0;
  }
  return wrong;
}

int main(void) {
  const int sizes[][3] = {{1, 1, 1}, {2, 3, 5}, {3, 70, 300}, {17, 33, 19}, {31, 530, 20}, {9, 16, 520}, {1, 71, 528}, {4, 7, 32}, {15, 131, 544}};
  const int types[] = {TYPE_F32, TYPE_F16, TYPE_BF16}, threads[] = {1, 3, 64, 7};
  int cases = 1, wrong = wrong_codes();
  for (int scoring = 0; scoring < 3; scoring++) wrong += wrong_routes(scoring, 5, 5) + wrong_routes(scoring, 70, 8) + wrong_routes(scoring, 384, 22);
  for (int s = 0; s < 9; s++) {
    for (int t = 0; t < 3; t++) {
      for (int flips = 0; flips < 4; flips++, cases++) {
        for (int bf16 = 0; bf16 <= (moe_has_bf16() && flips < 2); bf16++) {
          wrong += wrong_products(bf16, sizes[s][0], sizes[s][1], sizes[s][2], types[t], flips, threads[(flips + t) % 4]);
        }
      }
    }
  }
  if (moe_has_bf16()) wrong += wrong_in_bf16();
#if defined(AMX_ROWS)
  // Where Linux refuses the tile registers, vectors take the same strips.
  const int granted = amx_granted;
  amx_granted = 0;
  wrong += wrong_in_bf16();
  amx_granted = granted;
#endif
  printf("%s%s: %d cases, %d wrong\n", moe_isa(), moe_has_amx() ? " with AMX" : moe_has_bf16() ? " with BF16" : "", cases, wrong);
  return wrong != 0;
}
