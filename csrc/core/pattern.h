// A caller's CSR index arrays, which are never trusted: every read of them is checked.
#pragma once

#include "core/problem.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <class Integer>
struct Pattern {
  const Integer *crow, *col;
  Index rows, columns, nnz;

  // Calls visit(entry, column) along a row, or along one of `lanes` interleaved shares of it.
  // Stops, and returns false, at a malformed index.
  template <class Visit>
  TTCG_INLINE bool along(Index row, const Visit& visit, int lane = 0, int lanes = 1) const {
    const Index begin = crow[row], end = crow[row + 1];
    if (begin < 0 || end < begin || end > nnz) return false;
    for (Index entry = begin + lane; entry < end; entry += lanes) {
      const Index column = col[entry];
      if (std::uint64_t(column) >= std::uint64_t(columns)) return false;
      visit(entry, column);
    }
    return true;
  }

  TTCG_INLINE bool covers_all_entries() const { return crow[0] == 0 && crow[rows] == nnz; }
};

// Calls `function` with the pattern in its own index type.
template <class Function>
TTCG_INLINE auto with_pattern(const Matrix& matrix, Index rows, Index columns,
                              const Function& function) {
  if (matrix.wide_indices) {
    return function(Pattern<std::int64_t>{static_cast<const std::int64_t*>(matrix.crow),
                                          static_cast<const std::int64_t*>(matrix.col), rows,
                                          columns, matrix.nnz});
  }
  return function(Pattern<std::int32_t>{static_cast<const std::int32_t*>(matrix.crow),
                                        static_cast<const std::int32_t*>(matrix.col), rows, columns,
                                        matrix.nnz});
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
