// A = L D L^H for a group of batch entries, dense or on one sparse pattern. L has a unit diagonal.
#pragma once

#include <numeric>

#include "core/driver/numbers.h"
#include "cpu/lanes/matrices.h"
#include "cpu/symbolic/structure.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// The entries of a sparse L below its diagonal, one by one, by columns and by rows.
struct LanePattern {
  struct InRow {
    int column, entry;
  };

  LanePattern(const symbolic::Structure& structure, const CompactPattern& of_a)
      : structure(structure), of_a(of_a), column_starts{0}, row_starts(structure.size() + 1) {
    rows.reserve(structure.entries);
    for (const symbolic::Supernode& s : structure.supernodes) {
      const auto below = structure.rows.begin() + s.rows;
      for (int j = s.first; j < s.first + s.width; ++j) {
        for (int i = j + 1; i < s.first + s.width; ++i) rows.push_back(i);
        rows.insert(rows.end(), below, below + s.below);
        column_starts.push_back(int(rows.size()));
      }
    }
    for (int row : rows) ++row_starts[row];
    std::partial_sum(row_starts.begin(), row_starts.end(), row_starts.begin());
    in_rows.resize(rows.size());
    for (int j = structure.size() - 1; j >= 0; --j) {
      for (int at = column_starts[j]; at < column_starts[j + 1]; ++at) {
        in_rows[--row_starts[rows[at]]] = {j, at};
      }
    }
  }

  const symbolic::Structure& structure;
  const CompactPattern& of_a;
  symbolic::Ints column_starts, rows, row_starts;
  std::vector<InRow> in_rows;
};

template <class Real, bool IsComplex>
class LaneFactor {
  using Source = LaneMatrix<Real, IsComplex>;
  using Lanes = typename Source::Lanes;

 public:
  // `pattern` is null for a dense matrix.
  LaneFactor(const LanePattern* pattern, Index n)
      : pattern_(pattern),
        n_(n),
        noise_(Real(pivot_noise<Real>(n))),
        values_(pattern ? Index(pattern->rows.size()) : row_start(n)),
        work_(n),
        pivots_(n),
        inverses_(n) {}

  // A lane that has lost a pivot to rounding, or is not positive definite, gets solutions of NaN.
  void factorise(const Source& a) { pattern_ ? factorise_sparse(a) : factorise_dense(a); }

  void solve(const Lanes* b, Lanes* x) const { pattern_ ? solve_sparse(b, x) : solve_dense(b, x); }

 private:
  static TTCG_INLINE Index row_start(Index row) { return row * (row + 1) / 2; }

  TTCG_INLINE void set_pivot(Index j, Pack<Real> pivot, Pack<Real> diagonal) {
    pivots_[j] = pivot;
    inverses_[j] = 1 / (pivot > noise_ * diagonal ? pivot : broadcast(Real(NAN)));
  }

  // By columns, a few rows at a time. The last row stands in for any past the end.
  void factorise_dense(const Source& a) {
    constexpr int kRows = IsComplex ? 4 : 6;
    const Index n = n_;
    Lanes *values = values_.get(), *scaled = work_.get();
    for (Index j = 0; j < n; ++j) {
      for (Index k = 0; k < j; ++k) scaled[k] = conjugate(values[row_start(j) + k]) * pivots_[k];
      for (Index first = j; first < n; first += kRows) {
        Lanes *rows[kRows], sums[kRows];
#pragma GCC unroll 6
        for (int i = 0; i < kRows; ++i) {
          const Index row = lesser(first + i, n - 1);
          rows[i] = values + row_start(row);
          sums[i] = conjugate(a.entry(j * n + row));
        }
        for (Index k = 0; k < j; ++k) {
#pragma GCC unroll 6
          for (int i = 0; i < kRows; ++i) sums[i] = sums[i] - rows[i][k] * scaled[k];
        }
        if (first == j) set_pivot(j, real_part(sums[0]), real_part(a.entry(j * n + j)));
#pragma GCC unroll 6
        for (int i = 0; i < kRows; ++i) rows[i][j] = sums[i] * inverses_[j];
      }
    }
  }

  void solve_dense(const Lanes* b, Lanes* x) const {
    const Index n = n_;
    for (Index i = 0; i < n; ++i) {
      const Lanes* row = values_.get() + row_start(i);
      Lanes even = b[i], odd{};
      Index k = 0;
      for (; k + 2 <= i; k += 2) {
        even = even - row[k] * x[k];
        odd = odd - row[k + 1] * x[k + 1];
      }
      x[i] = k < i ? even + odd - row[k] * x[k] : even + odd;
    }
    for (Index i = 0; i < n; ++i) x[i] = x[i] * inverses_[i];
    for (Index i = n - 1; i > 0; --i) {
      const Lanes *row = values_.get() + row_start(i), found = x[i];
      for (Index k = i - 1; k >= 0; --k) x[k] = x[k] - conjugate(row[k]) * found;
    }
  }

  // By rows, each of which is a sparse solve with the rows before it.
  void factorise_sparse(const Source& a) {
    const LanePattern& p = *pattern_;
    const std::int32_t *rows = p.rows.data(), *position = p.structure.position.data();
    Lanes *values = values_.get(), *row = work_.get();
    for (Index i = 0; i < n_; ++i) {
      const auto* first = p.in_rows.data() + p.row_starts[i];
      const auto* end = p.in_rows.data() + p.row_starts[i + 1];
      row[i] = Lanes{};  // the earlier ones have been left so, and later ones do not matter
      p.of_a.along(p.structure.order[i], [&](Index at, Index column) {
        row[position[column]] = row[position[column]] + a.entry(at);
      });
      const Pack<Real> diagonal = real_part(row[i]);
      Pack<Real> pivot = diagonal;
      for (; first < end; ++first) {
        const Lanes scaled = std::exchange(row[first->column], Lanes{});
        for (int at = p.column_starts[first->column], own = first->entry; at < own; ++at) {
          row[rows[at]] = row[rows[at]] - scaled * conjugate(values[at]);
        }
        values[first->entry] = scaled * inverses_[first->column];
        pivot -= real_part(scaled * conjugate(values[first->entry]));
      }
      row[i] = Lanes{};
      set_pivot(i, pivot, diagonal);
    }
  }

  void solve_sparse(const Lanes* b, Lanes* x) const {
    const LanePattern& p = *pattern_;
    const std::int32_t *rows = p.rows.data(), *order = p.structure.order.data();
    const Lanes* values = values_.get();
    Lanes* y = work_.get();
    for (Index j = 0; j < n_; ++j) y[j] = b[order[j]];
    for (Index j = 0; j < n_; ++j) {
      const Lanes found = y[j];
      for (int at = p.column_starts[j], end = p.column_starts[j + 1]; at < end; ++at) {
        y[rows[at]] = y[rows[at]] - values[at] * found;
      }
    }
    for (Index j = n_ - 1; j >= 0; --j) {
      Lanes sum = y[j] * inverses_[j];
      for (int at = p.column_starts[j + 1] - 1, first = p.column_starts[j]; at >= first; --at) {
        sum = sum - conjugate(values[at]) * y[rows[at]];
      }
      x[order[j]] = y[j] = sum;
    }
  }

  const LanePattern* pattern_;
  const Index n_;
  const Real noise_;
  Buffer<Lanes> values_, work_;
  Buffer<Pack<Real>> pivots_, inverses_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
