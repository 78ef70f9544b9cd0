// The best experts of each token.
#pragma once
#include "weights.h"

// The columns of each row's `count` largest values, best first. Ties go to the first. An item is a row.
// Whole passes over a row vectorize, where keeping a sorted list would mispredict a branch for each insertion.
JOB(top_k, const int32_t *from; int32_t *to; int64_t columns, count) {
  const int columns = j.columns;
  int32_t keys[columns];
  EACH(r) {
    // With the sign applied to the magnitude's bits, integers order as the floats do.
    for (int c = 0; c < columns; c++) {
      const int32_t bits = j.from[r * columns + c];
      keys[c] = bits < 0 ? -(bits & INT32_MAX) : bits;
    }
    for (int slot = 0; slot < j.count; slot++) {
      int32_t best = INT32_MIN, first = columns;
      for (int c = 0; c < columns; c++) best = keys[c] > best ? keys[c] : best;
      for (int c = 0; c < columns; c++) {
        const int32_t place = keys[c] == best ? c : columns;
        first = place < first ? place : first;
      }
      keys[j.to[r * j.count + slot] = first] = INT32_MIN;
    }
  }
}
