// A = L D L^H for a group of batch entries, dense or on one sparse pattern. L has a unit diagonal.
#pragma once

#include <numeric>

#include "core/driver/numbers.h"
#include "cpu/lanes/matrices.h"
#include "cpu/symbolic/structure.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// 1 / sqrt(value) to 4%, by halving and negating the exponent's bits.
template <class Real>
TTCG_INLINE Pack<Real> rough_inverse_root(Pack<Real> value) {
  constexpr bool kDouble = Limits<Real>::kDouble;
  using Word = std::conditional_t<kDouble, std::uint64_t, std::uint32_t>;
  typedef Word Words __attribute__((vector_size(sizeof value)));
  return Pack<Real>(Word(kDouble ? 0x5fe6eb5000000000 : 0x5f375a86) - (Words(value) >> 1));
}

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
        inverse_root_of_n_(Real(1 / std::sqrt(double(n)))),
        values_(pattern ? Index(pattern->rows.size()) : row_start(n)),
        work_(n),
        pivots_(n),
        inverses_(n),
        roots_(n),
        weights_(n) {}

  // A lane that has lost a pivot to rounding, or is not positive definite, gets solutions of NaN.
  void factorise(const Source& a) {
    pattern_ ? factorise_sparse(a) : factorise_dense(a);
    Pack<Real> most{};
    for (Index i = 0; i < n_; ++i) {
      weights_[i] = rough_inverse_root<Real>(roots_[i]);
      roots_[i] *= weights_[i];
      most = weights_[i] > most ? weights_[i] : most;
    }
    for (Index i = 0; i < n_; ++i) weights_[i] *= most;
  }

  void solve(const Lanes* b, Lanes* x) const { pattern_ ? solve_sparse(b, x) : solve_dense(b, x); }

  // For each row, how far its residual may move any unknown, but for the
  // amplification. Where A's diagonal is even, they are its inverse.
  const Pack<Real>* weights() const { return weights_.get(); }

  // See Problem::amplifications. As in LINPACK's condition estimate, half a solve runs on a vector
  // whose signs are chosen on the way, so that the result grows. Overwrites y.
  Pack<Real> amplification(Lanes* y) const {
    Pack<Real> sum{};
    const auto take = [&](Index j, Index unknown, Lanes partial) {
      const Pack<Real> size = roots_[unknown];
      const Lanes found = partial + from_real(real_part(partial) < 0 ? -size : size);
      sum += real_part(found * inverses_[j] * conjugate(found));
      return found;
    };
    if (pattern_) {
      const LanePattern& p = *pattern_;
      std::fill_n(y, n_, Lanes{});
      for (Index j = 0; j < n_; ++j) eliminate(j, take(j, p.structure.order[j], y[j]), y);
    } else {
      for (Index i = 0; i < n_; ++i) y[i] = take(i, i, less_row(i, Lanes{}, y));
    }
    return sum * inverse_root_of_n_;
  }

 private:
  static TTCG_INLINE Lanes from_real(Pack<Real> value) {
    if constexpr (IsComplex) return Lanes{value, Pack<Real>{}};
    if constexpr (!IsComplex) return value;
  }

  static TTCG_INLINE Index row_start(Index row) { return row * (row + 1) / 2; }

  TTCG_INLINE void set_pivot(Index j, Pack<Real> pivot, Pack<Real> diagonal) {
    roots_[pattern_ ? pattern_->structure.order[j] : j] = diagonal;  // until `factorise` ends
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

  // `start` less row i of a dense L times x.
  TTCG_INLINE Lanes less_row(Index i, Lanes start, const Lanes* x) const {
    const Lanes* row = values_.get() + row_start(i);
    Lanes even = start, odd{};
    Index k = 0;
    for (; k + 2 <= i; k += 2) {
      even = even - row[k] * x[k];
      odd = odd - row[k + 1] * x[k + 1];
    }
    return k < i ? even + odd - row[k] * x[k] : even + odd;
  }

  void solve_dense(const Lanes* b, Lanes* x) const {
    const Index n = n_;
    for (Index i = 0; i < n; ++i) x[i] = less_row(i, b[i], x);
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

  // y -= `found` times column j of a sparse L.
  TTCG_INLINE void eliminate(Index j, Lanes found, Lanes* y) const {
    const std::int32_t *rows = pattern_->rows.data(), *starts = pattern_->column_starts.data();
    const Lanes* values = values_.get();
    for (int at = starts[j], end = starts[j + 1]; at < end; ++at) {
      y[rows[at]] = y[rows[at]] - values[at] * found;
    }
  }

  void solve_sparse(const Lanes* b, Lanes* x) const {
    const LanePattern& p = *pattern_;
    const std::int32_t *rows = p.rows.data(), *order = p.structure.order.data();
    const Lanes* values = values_.get();
    Lanes* y = work_.get();
    for (Index j = 0; j < n_; ++j) y[j] = b[order[j]];
    for (Index j = 0; j < n_; ++j) eliminate(j, y[j], y);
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
  const Real noise_, inverse_root_of_n_;
  Buffer<Lanes> values_, work_;
  Buffer<Pack<Real>> pivots_, inverses_, roots_, weights_;  // the roots are of the diagonal
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
