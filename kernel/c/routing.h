// Routes tokens among all of a layer's experts, in F64, as model/moe/token-router.ts does.
#pragma once
#include "weights.h"

enum { SOFTMAX, SIGMOID, SQRT_SOFTPLUS };

typedef uint64_t ulongs __attribute__((vector_size(8 * HALF)));

#define BINS 16
#define CLOSED (-__builtin_inf())

INLINE doubles choose_doubles(longs mask, doubles a, doubles b) { return (doubles)((mask & (longs)a) | (~mask & (longs)b)); }
INLINE doubles every(double x) { return x - (doubles){0}; }
// b, where a is NaN.
INLINE doubles larger(doubles a, doubles b) { return choose_doubles(a > b, a, b); }

// For x ≤ 0, with a floor at −700: 2ⁿ·eʳ, where |r| ≤ ln 2 / 2. Adding 1.5·2⁵² leaves n in the low bits.
INLINE doubles exp_of_negative(doubles x) {
  x = larger(x, every(-700));
  const doubles shifted = x * 0x1.71547652b82fep0 + 0x1.8p52, n = shifted - 0x1.8p52;
  const doubles r = x - n * 0x1.62e42feep-1 - n * 0x1.a39ef35793c76p-33;
  double term = 1.0 / 479001600;
  doubles sum = every(term);
  UNROLL for (int power = 12; power > 0; power--) sum = sum * r + (term *= power);
  return (doubles)((longs)sum + ((longs)shifted << 52));
}

// For 0 ≤ x ≤ 1: 2·atanh(x / (2 + x)), by its series.
INLINE doubles log_of_one_plus(doubles x) {
  const doubles s = x / (2 + x);
  doubles sum = {0};
  UNROLL for (int n = 15; n >= 0; n--) sum = sum * (s * s) + 1.0 / (2 * n + 1);
  return 2 * s * sum;
}

INLINE doubles own_score(doubles logit, int scoring) {
  const doubles tail = exp_of_negative(-larger(logit, -logit));
  if (scoring == SIGMOID) return choose_doubles(logit < 0, tail, every(1)) / (1 + tail);
  doubles score = larger(logit, every(0)) + log_of_one_plus(tail);
  UNROLL for (int i = 0; i < HALF; i++) score[i] = __builtin_sqrt(score[i]);
  return score;
}

// The places of the `count` highest merits, best first. Ties go to the first. `padded` is whole BINS, with CLOSED past `size`.
// The count-th highest of the bins' maxima bounds them from below. That leaves few to rank.
INLINE void select_best(const double *merits, int size, int padded, int count, int32_t *best) {
  doubles maxima[BINS / HALF], bound = every(CLOSED);
  UNROLL for (int v = 0; v < BINS / HALF; v++) maxima[v] = bound;
  for (int at = 0; at < padded; at += BINS) {
    UNROLL for (int v = 0; v < BINS / HALF; v++) maxima[v] = larger(*(const doubles *)(merits + at + v * HALF), maxima[v]);
  }
  UNROLL for (int v = 0; v < BINS / HALF; v++) {
    longs no_lower = {0};
    UNROLL for (int bin = 0; bin < BINS; bin++) no_lower -= every(maxima[bin / HALF][bin % HALF]) >= maxima[v];
    bound = larger(choose_doubles(no_lower >= count, maxima[v], bound), bound);
  }
  double least = CLOSED, left[size + HALF];
  UNROLL for (int i = 0; i < HALF; i++) least = bound[i] > least ? bound[i] : least;
  int32_t places[size], found = 0;
  for (int first = 0; first < size; first += 64) {
    longs marks = {0}, bits;
    UNROLL for (int i = 0; i < HALF; i++) bits[i] = 1 << i;
    for (int at = first; at < min(first + 64, padded); at += HALF, bits = (longs)((ulongs)bits << HALF)) marks |= (*(const doubles *)(merits + at) >= least) & bits;
    uint64_t marked = 0;
    UNROLL for (int i = 0; i < HALF; i++) marked |= marks[i];
    for (marked &= UINT64_MAX >> (64 - min(64, size - first)); marked; marked &= marked - 1) {
      places[found] = first + __builtin_ctzll(marked);
      left[found] = merits[places[found]], found++;
    }
  }
  *(doubles *)(left + found) = every(CLOSED);
  for (int first = 0; first < found; first += HALF) {
    const doubles own = *(const doubles *)(left + first);
    longs ranks = {0}, order;
    UNROLL for (int i = 0; i < HALF; i++) order[i] = first + i;
    for (int other = 0; other < found; other++) ranks -= (every(left[other]) > own) | ((every(left[other]) == own) & (order > other));
    UNROLL for (int i = 0; i < HALF; i++) best[min(ranks[i], count)] = places[min(first + i, found - 1)];
  }
}

// Leaves the `chosen` groups whose one or two `best` merits add up highest.
INLINE void close_groups(double *merits, int experts, int groups, int chosen, int best) {
  const int size = experts / groups;
  double worth[groups];
  for (int g = 0; g < groups; g++) {
    double first = CLOSED, second = CLOSED;
    for (int e = g * size; e < (g + 1) * size; e++) {
      const double lower = merits[e] < first ? merits[e] : first;
      second = lower > second ? lower : second;
      first = merits[e] > first ? merits[e] : first;
    }
    worth[g] = best == 2 && second > CLOSED ? first + second : first;
  }
  for (int g = 0; g < groups; g++) {
    int rank = 0;
    for (int other = 0; other < groups; other++) rank += (worth[other] > worth[g]) | ((worth[other] == worth[g]) & (other < g));
    for (int e = g * size; rank >= chosen && e < (g + 1) * size; e++) merits[e] = CLOSED;
  }
}

// An item is a token. `gating` is the scale, and the least divisor of the gates or −1 if they are not normalized.
JOB(route, const float *from; int32_t *to; float *gates; const float *bias, *scales; const double *gating;
    int64_t experts, top_k, scoring, groups, chosen, best) {
  const int experts = j.experts, top_k = j.top_k, padded = BINS * ceil_div(experts, BINS), grouped = j.chosen < j.groups && experts > top_k;
  // Such a softmax ranks as its logits do, and its sum cancels. So it needs the exponentials of its picks alone.
  const int by_logits = j.scoring == SOFTMAX && !j.bias && !grouped && j.gating[1] >= 0 && j.gating[1] * experts <= 1;
  double scores[padded], merits[padded], bias[padded], gates[top_k + HALF];
  int32_t best[top_k + 1];
  for (int e = 0; e < padded; e++) bias[e] = e >= experts ? CLOSED : j.bias ? j.bias[e] : 0;
  memset(gates, 0, sizeof gates);
#define VECTORS(e) for (int e = 0; e < padded; e += HALF)
#define AT(values, e) (*(doubles *)((values) + (e)))
  EACH(token) {
    for (int e = 0; e < experts; e++) scores[e] = j.from[token * experts + e];
    for (int e = experts; e < padded; e++) scores[e] = CLOSED;
    double share = 1;
    if (j.scoring != SOFTMAX) VECTORS(e) AT(scores, e) = own_score(AT(scores, e), j.scoring);
    else if (!by_logits) {
      doubles tops = every(CLOSED), totals = {0};
      VECTORS(e) tops = larger(AT(scores, e), tops);
      double top = CLOSED, total = 0;
      UNROLL for (int i = 0; i < HALF; i++) top = tops[i] > top ? tops[i] : top;
      VECTORS(e) totals += AT(scores, e) = exp_of_negative(AT(scores, e) - top);
      UNROLL for (int i = 0; i < HALF; i++) total += totals[i];
      share = 1 / total;
    }
    // No merit stays NaN, so that whatever the logits, the experts chosen exist.
    VECTORS(e) AT(merits, e) = larger(AT(scores, e) * share + AT(bias, e), every(CLOSED));
    if (grouped) close_groups(merits, experts, j.groups, j.chosen, j.best);
    select_best(merits, experts, padded, top_k, best);

    double total = 0;
    for (int slot = 0; slot < top_k; slot++) gates[slot] = scores[best[slot]] * share;
    for (int slot = 0; by_logits && slot < top_k; slot += HALF) AT(gates, slot) = exp_of_negative(AT(gates, slot) - scores[best[0]]);
    for (int slot = 0; slot < top_k; slot++) total += gates[slot];
    const double factor = j.gating[1] < 0 ? j.gating[0] : j.gating[0] / (total > j.gating[1] ? total : j.gating[1]);
    for (int slot = 0; slot < top_k; slot++) {
      j.to[token * top_k + slot] = best[slot];
      j.gates[token * top_k + slot] = gates[slot] * (factor * (j.scales ? j.scales[best[slot]] : 1));
    }
  }
#undef VECTORS
#undef AT
}

// A counting sort of the slots [tokens, top_k] by expert, as one item. Gives their tokens and gates, and where each expert's end.
JOB(sort_by_expert, const int32_t *from; int32_t *to; const float *gates; float *sorted; int32_t *ends; int64_t slots, top_k, experts) {
  for (int64_t slot = 0; slot < j.slots; slot++) if ((uint32_t)j.from[slot] < j.experts) j.ends[j.from[slot]]++;
  for (int64_t e = 0, start = 0; e < j.experts; e++) start += j.ends[e], j.ends[e] = start - j.ends[e];
  for (int64_t slot = 0, token = 0; slot < j.slots; token++) {
    for (const int64_t end = slot + j.top_k; slot < end; slot++) {
      if ((uint32_t)j.from[slot] >= j.experts) continue;
      const int32_t at = j.ends[j.from[slot]]++;
      __builtin_prefetch(j.to + at + 16, 1), __builtin_prefetch(j.sorted + at + 16, 1);
      j.to[at] = token, j.sorted[at] = j.gates[slot];
    }
  }
}
