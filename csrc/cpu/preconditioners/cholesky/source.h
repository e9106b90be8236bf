// Reads the matrix that is to be factored, whatever its format and dtype.
#pragma once

#include <atomic>

#include "core/driver/numbers.h"
#include "cpu/operators/sparse.h"
#include "cpu/preconditioners/cholesky/cholesky.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// One matrix of the batch, as a real one.
class Source {
 public:
  Source(const Factorisation& call, Index entry)
      : matrix_(call.matrix),
        dtype_(call.dtype),
        size_(call.factors.structure->size()),
        offset_(entry * matrix_.batch_stride) {}

  // Calls use(along), where along(row, columns, visit) calls visit(column, value) on a row, or at
  // least on its part in those columns. It returns false at a malformed index.
  template <class Use>
  TTCG_INLINE void with_rows(const Use& use) const {
    if (dtype_ == DType::float64) return with_rows<double, 1>(use);
    if (dtype_ == DType::float32) return with_rows<float, 1>(use);
    dtype_ == DType::complex128 ? with_rows<double, 2>(use) : with_rows<float, 2>(use);
  }

  bool is_dense() const { return matrix_.format == Matrix::dense; }

 private:
  template <class Real, int Parts, class Use>
  TTCG_INLINE void with_rows(const Use& use) const {
    const Real* values = static_cast<const Real*>(matrix_.values) + offset_ * Parts;
    const Index n = size_ / Parts;
    // The transpose of a Hermitian matrix is its conjugate.
    const Real sign = matrix_.conjugated != matrix_.transposed ? -1 : 1;
    const auto split = [=](Index row, Index entry, Index column, const auto& visit) {
      const Index part = row % Parts;
      visit(column * Parts + part, values[entry * Parts]);
      if (Parts == 2) visit(column * 2 + 1 - part, (part ? sign : -sign) * values[entry * 2 + 1]);
    };
    if (is_dense()) {
      return use([=](Index row, Range columns, const auto& visit) {
        for (Index j = columns.begin / Parts; j < divide_up(columns.end, Parts); ++j) {
          split(row, row / Parts * n + j, j, visit);
        }
        return true;
      });
    }
    with_pattern(matrix_, n, n, [&](auto pattern) {
      use([=](Index row, Range, const auto& visit) {
        return pattern.along(row / Parts,
                             [&](Index entry, Index j) { split(row, entry, j, visit); });
      });
    });
  }

  const Matrix matrix_;
  const DType dtype_;
  const Index size_, offset_;
};

// Returns whether the diagonal is positive and finite.
inline bool find_scales(const Source& source, Index size, double* scales, int threads) {
  std::atomic<bool> positive{true}, well_formed{true};
  parallel_for(threads, threads, [&](Index part) {
    const Range rows = share(size, part, threads);
    source.with_rows([&](const auto& along) {
      for (Index row = rows.begin; row < rows.end; ++row) {
        double sum = 0;
        const auto add = [&](Index column, double value) { sum += column == row ? value : 0; };
        if (!along(row, {row, row + 1}, add)) well_formed = false;
        const bool sound = sum > 0 && is_finite(sum);
        if (!sound) positive = false;
        scales[row] = sound ? 1 / std::sqrt(sum) : 1;
      }
    });
  });
  require_well_formed(well_formed);
  return positive;
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
