// Quantizes and dequantizes whole matrices: weight = (value of its code − zero point) · scale.
#pragma once
#include "dequantize.h"
#include "weights.h"

// An item is a row, of which only `columns` are made. If it is whole, of E4M3 and in order, `e4m3_group` is the size of its groups.
JOB(dequantize, const uint8_t *from; float *to; const float *table, *scales, *zeros; const int32_t *columns, *group_of;
    int64_t count, groups, row_bytes, bits, e4m3_group) {
  EACH(r) {
    const uint8_t *codes = j.from + r * j.row_bytes;
    if (j.e4m3_group) for (int64_t start = 0; start < j.count; start += j.e4m3_group) {
      const float scale = j.scales[r * j.groups + j.group_of[start]];
      for (int64_t k = start; k < min(j.count, start + j.e4m3_group); k++) j.to[r * j.count + k] = from_e4m3(codes[k]) * scale;
    } else for (int64_t k = 0; k < j.count; k++) {
      const int64_t c = j.columns[k], group = r * j.groups + j.group_of[k];
      const float value = j.table[j.bits == 8 ? codes[c] : codes[c >> 1] >> 4 * (c & 1) & 15];
      j.to[r * j.count + k] = (j.zeros ? value - j.zeros[group] : value) * j.scales[group];
    }
  }
}

// The high byte of an E4M3 code's F16. Arithmetic on bytes vectorizes, where a look-up would not. As the code grows, that
// byte rises by 4 a step from code 1, by 2 from 2 and by 1 from 4, which is the least of three lines. From 8 on it rises by ½.
INLINE uint8_t least_of(uint8_t a, uint8_t b) { return a < b ? a : b; }
INLINE uint8_t high_byte_of_e4m3(uint8_t code) {
  const uint8_t size = code & 0x7f, low = least_of(size, 8), twice = low + low;
  const uint8_t subnormal = least_of(least_of(0x14 + twice + twice, 0x18 + twice), 0x1c + low);
  const uint8_t finite = subnormal + ((uint8_t)(size - low) >> 1);
  return (size == 0 ? 0 : size == 0x7f ? 0x7e : finite) | (code & 0x80);
}

// An item is a byte, for which `table` has `count` values: that of one code, or of two.
JOB(look_up_codes, const uint8_t *from; uint16_t *to; const uint16_t *table; int64_t count, is_e4m3) {
  uint8_t *restrict bytes = (uint8_t *)j.to;
  if (j.is_e4m3) EACH(i) {
    const uint8_t code = j.from[i];
    bytes[2 * i] = code & 1 && code & 0x78 ? 0x80 : 0, bytes[2 * i + 1] = high_byte_of_e4m3(code);
  } else if (j.count == 1) EACH(i) j.to[i] = j.table[j.from[i]];
  else EACH(i) memcpy(j.to + 2 * i, j.table + 2 * j.from[i], 4);
}

// The nearest scale that the format can store. It is never 0, since weights are divided by it.
INLINE float storable(double scale, int type, int power_of_two) {
  const double least = type == F16 ? 0x1p-24 : 0x1p-100, wanted = scale < least ? least : scale;
  const uint32_t bits = to_bits(wanted);
  if (power_of_two && wanted == wanted) return from_bits((bits + 0x7fffff + (wanted > from_bits(bits))) & 0x7f800000);
  return type == F16 ? from_f16(to_f16(bits)) : type == BF16 ? from_bits(to_bf16(bits) << 16) : from_bits(bits);
}

// Codes as a small float: evenly spaced below `least_normal`, and with `mantissa_bits` above. Integers lie all below.
typedef struct {
  float mantissa_bits, least_normal, highest, lowest, sign_bit, offset;
} grid;

// Scaling is in F64, where a reciprocal gives the same F32 as a division.
typedef float floats __attribute__((vector_size(4 * HALF)));
typedef int32_t ints __attribute__((vector_size(4 * HALF)));
typedef uint8_t small_codes __attribute__((vector_size(HALF)));
#define SELECT(mask, a, b) (((mask) & (a)) | (~(mask) & (b)))

INLINE doubles to_doubles(floats x) {
  doubles wide;
  UNROLL for (int i = 0; i < HALF; i++) wide[i] = x[i];
  return wide;
}

// Rounds up to HALF weights to nearest, ties away from zero. Gives their squared errors, and 0 in spare lanes.
INLINE doubles round_lanes(const float *from, uint8_t *to, int count, grid g, double scale, double zero) {
  const int mantissa_bits = g.mantissa_bits, shift = 23 - mantissa_bits, sign_bit = g.sign_bit;
  const int32_t least_normal = to_bits(g.least_normal), highest = to_bits(g.highest), lowest = to_bits(-g.lowest);
  const float step = g.least_normal / (1 << mantissa_bits);
  floats weights = {0};
  memcpy(&weights, from, count * sizeof(float));
  const ints bits = (ints)__builtin_convertvector(to_doubles(weights) * (1 / scale) + zero, floats);
  const ints negative = bits >> 31, limit = SELECT(negative, lowest, highest);
  const ints size = SELECT((bits & INT32_MAX) < limit, bits & INT32_MAX, limit), small = size < least_normal;
  const ints steps = (__builtin_convertvector((floats)size * (2 / step), ints) + 1) >> 1, rounded = (size + (1 << (shift - 1))) >> shift;
  const ints unsigned_code = SELECT(small, steps, rounded - (least_normal >> shift) + (1 << mantissa_bits));
  const ints code = (int)g.offset + SELECT(negative & (unsigned_code > 0), sign_bit + (sign_bit ? 1 : -1) * unsigned_code, unsigned_code);
  const small_codes bytes = __builtin_convertvector(code, small_codes);
  if (to) memcpy(to, &bytes, count);
  const ints value = SELECT(small, (ints)(__builtin_convertvector(steps, floats) * step), rounded << shift) | (bits & INT32_MIN);
  const doubles error = (to_doubles((floats)value) - zero) * scale - to_doubles(weights);
  return error * error;
}

// Gives the block's squared error. Each call passes no `to` or ignores the result, so half of the work is compiled away.
INLINE double round_block(const float *from, uint8_t *to, int64_t end, int64_t stride, int width, grid g, double scale, double zero) {
  doubles errors = {0};
  for (int64_t row = 0; row < end; row += stride) {
    int64_t at = row;
    for (; at + HALF <= row + width; at += HALF) errors += round_lanes(from + at, to ? to + at : NULL, HALF, g, scale, zero);
    if (at < row + width) errors += round_lanes(from + at, to ? to + at : NULL, row + width - at, g, scale, zero);
  }
  double error = 0;
  UNROLL for (int i = 0; i < HALF; i++) error += errors[i];
  return error;
}

// An item is a row of blocks. Each block tries every one of `targets`, and keeps the first of least error.
JOB(quantize, const float *from; uint8_t *to; float *scales, *zeros; const grid *grid; const float *targets;
    int64_t target_count, rows, columns, block_rows, group_size, scale_type, power_of_two, least_zero) {
  const grid g = *j.grid;
  const int64_t groups = ceil_div(j.columns, j.group_size);
  EACH(band) for (int64_t group = 0; group < groups; group++) {
    const int64_t first = band * j.block_rows * j.columns + group * j.group_size;
    const int64_t end = min(j.rows, (band + 1) * j.block_rows) * j.columns;
    const int width = min(j.group_size, j.columns - group * j.group_size);
    // Floats of one sign order as their bits do, with NaN above all, so that it reaches the scale.
    int32_t above = 0;
    uint32_t below = 0x80000000;
    for (int64_t at = first; at < end; at += j.columns) {
      for (int i = 0; i < width; i++) {
        const uint32_t bits = to_bits(j.from[at + i]);
        above = (int32_t)bits > above ? (int32_t)bits : above;
        below = bits > below ? bits : below;
      }
    }
    const double high = from_bits(above), low = from_bits(below);
    const double extent = j.zeros ? high - low : (uint32_t)above > (below & 0x7fffffff) ? high : -low;
    double least = 0, best_scale = 0, best_zero = 0;
    for (int64_t trial = 0; trial < j.target_count; trial++) {
      const double scale = storable(extent / j.targets[trial], j.scale_type, j.power_of_two);
      const int zero_code = -low / scale < g.highest - g.lowest ? 0.5 - low / scale : g.highest - g.lowest;
      const double zero = j.zeros ? (zero_code < j.least_zero ? j.least_zero : zero_code) + g.lowest : 0;
      const double error = j.target_count > 1 ? round_block(j.from + first, NULL, end - first, j.columns, width, g, scale, zero) : 0;
      if (trial == 0 || error < least) least = error, best_scale = scale, best_zero = zero;
    }
    round_block(j.from + first, j.to + first, end - first, j.columns, width, g, best_scale, best_zero);
    j.scales[band * groups + group] = best_scale;
    if (j.zeros) j.zeros[band * groups + group] = best_zero;
  }
}

// Two codes to a byte, the first in the low half. An item is a row.
JOB(pack_nibbles, const uint8_t *from; uint8_t *to; int64_t columns, row_bytes) {
  EACH(r) {
    const uint8_t *codes = j.from + r * j.columns;
    for (int64_t i = 0; i < j.columns / 2; i++) j.to[r * j.row_bytes + i] = codes[2 * i] | codes[2 * i + 1] << 4;
    if (j.columns % 2) j.to[r * j.row_bytes + j.columns / 2] = codes[j.columns - 1];
  }
}
