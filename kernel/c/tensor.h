// The part of a ggml tensor that the kernel reads, and the widening of its values to F32.
#pragma once
#include "simd.h"

enum { TYPE_F32 = 0, TYPE_F16 = 1, TYPE_BF16 = 30 };

// ggml's function for one of its block types. `count` is of weights, in whole blocks.
typedef void (*block_dequantizer)(const void *from, float *to, int64_t count);

// Has the layout of ggml 0.4's tensor, which the pinned packages hold. Axis 0 is the innermost.
typedef struct tensor {
  int32_t type;
  void *buffer;
  int64_t size[4];
  size_t stride[4]; // in bytes
  int32_t operation[16];
  int32_t tickets; // the last of the operation's parameters, which a custom one leaves at 0
  int32_t flags;
  struct tensor *input[10];
  void *view[2];
  char *data;
} tensor;

INLINE float from_bits(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

INLINE uint32_t to_bits(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

// Masks rather than branches, so that a loop of these vectorizes.
INLINE float from_f16(uint32_t half) {
  uint32_t magnitude = half & 0x7fff;
  uint32_t normal = (magnitude << 13) + (magnitude >= 0x7c00 ? 224u << 23 : 112u << 23);
  uint32_t subnormal = -(uint32_t)(magnitude < 0x400);
  return from_bits((to_bits((float)(int32_t)magnitude * 0x1p-24f) & subnormal) | (normal & ~subnormal) | (half & 0x8000) << 16);
}

// Gives `count` neighbouring values as F32: in place if they are, otherwise in `spare`.
INLINE const float *widen(const tensor *from, const char *start, int64_t count, float *restrict spare) {
  const uint16_t *halves = (const uint16_t *)start;
  if (from->type == TYPE_F32) return (const float *)start;
  if (from->type == TYPE_BF16) {
    for (int64_t i = 0; i < count; i++) spare[i] = from_bits((uint32_t)halves[i] << 16);
  } else {
    for (int64_t i = 0; i < count; i++) spare[i] = from_f16(halves[i]);
  }
  return spare;
}
