// A = L D L^T for a real matrix whose entries all lie close to the diagonal. It needs no ordering
// and no indices, and the last few unknowns stay in registers.
#include <algorithm>
#include <atomic>

#include "core/driver/numbers.h"
#include "cpu/operators/sparse.h"
#include "cpu/partial.h"
#include "cpu/preconditioners/cholesky/cholesky.h"

namespace ttcg {
namespace {

constexpr Index kWidestBand = 4;  // diagonals on each side

template <class Real, int Reach>
class Band final : public Preconditioner {
  struct Row {
    double left[Reach];  // of L, from the diagonal outwards
    double inverse;      // of D
  };

 public:
  Band(const Problem& problem, const Matrix& matrix)
      : dtype_(problem.dtype),
        n_(problem.n),
        matrices_(problem.matrices),
        count_(matrix.batch_stride ? matrices_ : 1),
        rows_(count_ * n_) {
    is_exact = true;
  }

  bool factorise(const Matrix& matrix, int threads) {
    std::atomic<bool> sound{true};
    parallel_for(count_, int(lesser<Index>(threads, count_)), [&](Index entry) {
      const Real* values = static_cast<const Real*>(matrix.values) + entry * matrix.batch_stride;
      with_pattern(matrix, n_, n_, [&](auto pattern) {
        if (!eliminate(pattern, values, rows_.get() + entry * n_)) sound = false;
      });
    });
    return sound;
  }

  bool fits(const Problem& problem) const override {
    return problem.dtype == dtype_ && problem.n == n_ && problem.matrices == matrices_;
  }

  Index scratch_bytes(int, bool) const override { return 0; }

  void apply(Index matrix, const void* in, void* out, void*, int) const override {
    const FlushSubnormals flush;
    const Row* rows = rows_.get() + (count_ > 1 ? matrix * n_ : 0);
    const Real* b = static_cast<const Real*>(in);
    Real* x = static_cast<Real*>(out);
    double last[Reach] = {}, pending[Reach] = {};
    for (Index i = 0; i < n_; ++i) {
      double found = b[i];
      for (int k = Reach - 1; k >= 0; --k) found -= rows[i].left[k] * last[k];
      for (int k = Reach - 1; k > 0; --k) last[k] = last[k - 1];
      x[i] = Real((last[0] = found) * rows[i].inverse);
    }
    for (Index i = n_ - 1; i >= 0; --i) {
      const double found = x[i] + pending[0];
      x[i] = Real(found);
      for (int k = 0; k < Reach; ++k) {
        pending[k] = (k + 1 < Reach ? pending[k + 1] : 0) - rows[i].left[k] * found;
      }
    }
  }

 private:
  template <class Integer>
  bool eliminate(const Pattern<Integer> pattern, const Real* values, Row* rows) const {
    const double noise = pivot_noise<double>(n_);
    Row before[Reach] = {};
    bool sound = true;
    for (Index i = 0; i < n_; ++i) {
      double entries[Reach + 2] = {};  // from the diagonal leftwards; the last takes all others
      sound &= pattern.along(i, [&](Index entry, Index column) {
        entries[lesser<std::uint64_t>(i - column, Reach + 1)] += values[entry];
      });
      Row own;
      double scaled[Reach], pivot = entries[0];
      for (int k = Reach - 1; k >= 0; --k) {
        scaled[k] = entries[k + 1];
        for (int j = Reach - 1; j > k; --j) scaled[k] -= scaled[j] * before[k].left[j - k - 1];
        own.left[k] = scaled[k] * before[k].inverse;
        pivot -= scaled[k] * own.left[k];
      }
      own.inverse = 1 / pivot;
      sound &= pivot > noise * std::fabs(entries[0]) && is_finite(own.inverse);
      for (int k = Reach - 1; k > 0; --k) before[k] = before[k - 1];
      rows[i] = before[0] = own;
    }
    return sound;
  }

  const DType dtype_;
  const Index n_, matrices_, count_;
  Buffer<Row> rows_;
};

// Stops counting once it is over the widest band.
Index reach_of(const Matrix& matrix, Index n) {
  return with_pattern(matrix, n, n, [&](auto pattern) {
    Index reach = 0;
    for (Index row = 0; row < n && reach <= kWidestBand; ++row) {
      require_well_formed(pattern.along(
          row, [&](Index, Index column) { reach = greater(reach, std::abs(row - column)); }));
    }
    return reach;
  });
}

template <class Real, int Reach = 1>
std::unique_ptr<Preconditioner> make(const Problem& problem, const Matrix& matrix, Index reach,
                                     int threads) {
  if constexpr (Reach < kWidestBand) {
    if (reach > Reach) return make<Real, Reach + 1>(problem, matrix, reach, threads);
  }
  auto band = std::make_unique<Band<Real, Reach>>(problem, matrix);
  return band->factorise(matrix, threads) ? std::move(band) : nullptr;
}

}  // namespace

template <>
std::unique_ptr<Preconditioner> make_band<Isa::TTCG_TARGET>(const Problem& problem,
                                                            const Matrix& matrix, int threads) {
  if (is_complex(problem.dtype)) return nullptr;
  const Index reach = reach_of(matrix, problem.n);
  if (reach > kWidestBand) return nullptr;
  return is_double(problem.dtype) ? make<double>(problem, matrix, reach, threads)
                                  : make<float>(problem, matrix, reach, threads);
}

}  // namespace ttcg
