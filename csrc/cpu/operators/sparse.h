// Products with a CSR matrix on the caller's own arrays. They return false at a malformed index.
#pragma once

#include <stdexcept>

#include "core/complex.h"
#include "core/pattern.h"
#include "cpu/parallel.h"

namespace ttcg {
inline namespace TTCG_TARGET {

inline void require_well_formed(bool well_formed) {
  if (well_formed) return;
  throw std::invalid_argument(
      "malformed CSR index arrays: crow must rise from 0 to the number of stored entries, and "
      "every index in col must be at least 0 and less than the number of columns");
}

template <class Integer, class Value, class Entry>
bool multiply_sparse(const Pattern<Integer> pattern, const Value* values, bool conjugated,
                     const Entry* x, Entry* y, Range rows, bool add) {
  bool well_formed = pattern.covers_all_entries();
  for (Index row = rows.begin; row < rows.end; ++row) {
    Entry sum{};
    well_formed &= pattern.along(row, [&](Index entry, Index column) {
      sum = multiply_add(sum, conjugate(values[entry], conjugated), x[column]);
    });
    y[row] = add ? y[row] + sum : sum;
  }
  return well_formed;
}

// Scatters, so threads cannot share it.
template <class Integer, class Value, class Entry>
bool multiply_sparse_transposed(const Pattern<Integer> pattern, const Value* values,
                                bool conjugated, const Entry* x, Entry* y, bool add) {
  for (Index column = 0; column < pattern.columns && !add; ++column) y[column] = Entry{};
  bool well_formed = pattern.covers_all_entries();
  for (Index row = 0; row < pattern.rows; ++row) {
    const Entry x_row = x[row];
    well_formed &= pattern.along(row, [&](Index entry, Index column) {
      y[column] = multiply_add(y[column], conjugate(values[entry], conjugated), x_row);
    });
  }
  return well_formed;
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
