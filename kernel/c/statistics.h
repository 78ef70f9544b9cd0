// Calibration's sums over the routed tokens, where g is a gate and f an expert's output. Each job is one item.
#pragma once
#include "weights.h"

// For some rows of one expert, adds to `to` [domains, 6], in the order of SUM_NAMES. A row of domain −1 does not count.
JOB(expert_sums, const int32_t *from; double *to; const int16_t *domain_of; const float *gates, *squared_norms, *input_norms, *overlaps,
    *peaks; int64_t count) {
  for (int64_t i = 0; i < j.count; i++) {
    if (j.domain_of[j.from[i]] < 0) continue;
    double *sums = j.to + 6 * j.domain_of[j.from[i]];
    const double both = (double)j.input_norms[i] * j.squared_norms[i], length = __builtin_sqrt(j.squared_norms[i]);
    const double gated = j.gates[i] * length, cosine = both > 0 ? j.overlaps[i] / __builtin_sqrt(both) : 0;
    sums[0] += 1, sums[1] += j.gates[i], sums[2] += length, sums[3] += gated, sums[4] += gated * (1 - cosine);
    sums[5] = j.peaks[i] > sums[5] ? j.peaks[i] : sums[5];
  }
}

// to[k] += weights[i] · from[i, k] over the rows, or the same with magnitudes.
JOB(add_weighted_rows, const float *from; double *to; const double *weights; int64_t rows, width, magnitudes) {
  const uint32_t mask = j.magnitudes ? 0x7fffffff : 0xffffffff;
  for (int64_t i = 0; i < j.rows; i++) {
    const double weight = j.weights[i];
    for (int64_t k = 0; k < j.width; k++) j.to[k] += weight * from_bits(to_bits(j.from[i * j.width + k]) & mask);
  }
}

// Adds w·gᵢ‖fᵢ‖·gⱼ‖fⱼ‖ and w at the `pairIndex` of each two experts of a token, where w is the weight of its domain.
// `squared_norms` is sorted by expert, and `next` is where each expert's begin.
JOB(pair_sums, const int32_t *from; double *to; const float *gates, *squared_norms; int32_t *next; const int16_t *domain_of;
    const double *weights; int64_t tokens, top_k) {
  typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
  pair terms[j.top_k];
  int32_t starts[j.top_k];
  for (int64_t token = 0; token < j.tokens; token++) {
    const int32_t *experts = j.from + token * j.top_k;
    const double weight = j.domain_of[token] < 0 ? 0 : j.weights[j.domain_of[token]];
    for (int a = 0; a < j.top_k; a++) {
      const float *norm = j.squared_norms + j.next[experts[a]]++;
      __builtin_prefetch(norm + 16);
      terms[a] = (pair){(float)(j.gates[token * j.top_k + a] * __builtin_sqrt(*norm)), 1};
      starts[a] = experts[a] * (experts[a] + 1) / 2;
    }
    for (int a = 0; a < j.top_k; a++) {
      const pair weighted = weight * terms[a];
      for (int b = 0; b <= a; b++) {
        // The larger of the two orders is that with the higher expert first.
        const int32_t one = starts[a] + experts[b], other = starts[b] + experts[a];
        ((pair *)j.to)[one > other ? one : other] += weighted * terms[b];
      }
    }
  }
}
