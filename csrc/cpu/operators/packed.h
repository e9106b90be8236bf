// What all the solves with one sparse A0 share: see PackedMatrix in cpu/solve.h.
#pragma once

#include <mutex>
#include <optional>
#include <tuple>

#include "cpu/operators/compact.h"
#include "cpu/solve.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// Work this long, in multiplications, repays the barriers between threads that share its rows.
inline constexpr Index kSharedWork = 60'000;

class PackedSparse final : public PackedMatrix {
 public:
  PackedSparse(const Problem& problem, const Matrix& matrix, const PackedSparse* previous,
               int threads)
      : dtype_(problem.dtype), n_(problem.n), nnz_(matrix.nnz), count_(count_of(problem, matrix)) {
    if (previous && previous->n_ == n_ && previous->nnz_ == nnz_ &&
        previous->pattern().equals(matrix, n_)) {
      analysis_ = previous->analysis_;
      return;
    }
    CompactPattern pattern(matrix, n_, nnz_ >= kSharedWork ? threads : 1);
    std::vector<Index> bands = find_bands(pattern, n_, nnz_);
    analysis_ = std::make_shared<Analysis>(Analysis{std::move(pattern), std::move(bands)});
  }

  // The first few matrices of the batch fit too.
  bool fits(const Problem& problem, const Matrix& matrix) const override {
    return matrix.format == Matrix::csr && problem.dtype == dtype_ && problem.n == n_ &&
           matrix.nnz == nnz_ && count_of(problem, matrix) <= count_;
  }

  bool shares_pattern(const PackedMatrix& previous) const override {
    return analysis_ == static_cast<const PackedSparse&>(previous).analysis_;
  }

  const CompactPattern& pattern() const { return analysis_->pattern; }
  bool has_bands() const { return !analysis_->bands.empty() && !is_complex(dtype_); }

  // Each matrix is copied by the first solve that has it in its batch.
  template <class Real>
  const BandedMatrix<Real>& banded(const Problem& problem, const Matrix& matrix,
                                   int threads) const {
    const std::lock_guard<std::mutex> lock(filling_);
    auto& copy = std::get<std::optional<BandedMatrix<Real>>>(banded_);
    if (!copy) copy.emplace(analysis_->bands, n_, count_);
    const Index missing = greater<Index>(count_of(problem, matrix) - filled_, 0);
    if (missing * nnz_ < kSharedWork) threads = 1;
    const Index parts = missing < 4 * Index(threads) ? threads : 1;
    parallel_for(missing * parts, threads, [&](Index task) {
      const Index entry = filled_ + task / parts;
      const Real* values = static_cast<const Real*>(matrix.values) + entry * matrix.batch_stride;
      copy->fill(pattern(), values, share(n_, task % parts, parts, 16), entry);
    });
    filled_ += missing;
    return *copy;
  }

 private:
  // What depends on the pattern alone.
  struct Analysis {
    CompactPattern pattern;
    std::vector<Index> bands;
  };

  static Index count_of(const Problem& problem, const Matrix& matrix) {
    return matrix.batch_stride ? problem.matrices : 1;
  }

  DType dtype_;
  Index n_, nnz_, count_;
  std::shared_ptr<const Analysis> analysis_;
  mutable std::mutex filling_;
  mutable Index filled_ = 0;
  mutable std::tuple<std::optional<BandedMatrix<float>>, std::optional<BandedMatrix<double>>>
      banded_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
