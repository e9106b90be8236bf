// The solver's own copies of a sparse A0, in the forms that its iterations multiply fastest.
#pragma once

#include <algorithm>
#include <atomic>
#include <vector>

#include "cpu/operators/sparse.h"
#include "cpu/pack.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// A checked pattern with 32-bit columns.
class CompactPattern {
 public:
  CompactPattern(const Matrix& matrix, Index n, int threads) : crow_(n + 1), col_(matrix.nnz) {
    with_pattern(matrix, n, n, [&](auto pattern) {
      bool rises = true;
      for (Index row = 0; row <= n; ++row) {
        crow_[row] = pattern.crow[row];
        rises &= row == 0 || crow_[row - 1] <= crow_[row];
      }
      std::atomic<bool> in_range{true};
      parallel_for(threads, threads, [&](Index part) {
        const Range entries = share(matrix.nnz, part, threads);
        std::uint64_t largest = 0;
        for (Index entry = entries.begin; entry < entries.end; ++entry) {
          const std::uint64_t column = Index(pattern.col[entry]);
          largest = greater(largest, column);
          col_[entry] = std::uint32_t(column);
        }
        if (largest >= std::uint64_t(n)) in_range = false;
      });
      require_well_formed(rises && in_range && crow_[0] == 0 && crow_[n] == matrix.nnz);
    });
  }

  // For a matrix with as many rows and entries.
  bool equals(const Matrix& matrix, Index n) const {
    return with_pattern(matrix, n, n, [&](auto pattern) {
      Index differences = 0;
      for (Index row = 0; row <= n; ++row) differences |= crow_[row] ^ pattern.crow[row];
      for (Index entry = 0; entry < matrix.nnz; ++entry) {
        differences |= Index(col_[entry]) ^ pattern.col[entry];
      }
      return differences == 0;
    });
  }

  template <class Visit>
  TTCG_INLINE void along(Index row, const Visit& visit) const {
    const std::uint32_t* col = col_.get();
    for (Index entry = crow_[row], end = crow_[row + 1]; entry < end; ++entry) {
      visit(entry, Index(col[entry]));
    }
  }

  template <class Value, class Entry>
  void multiply(const Value* values, bool conjugated, const Entry* x, Entry* y, Range rows) const {
    const std::uint32_t* col = col_.get();
    for (Index row = rows.begin; row < rows.end; ++row) {
      Entry sums[2] = {};
      const auto add = [&](Entry& sum, Index entry) {
        sum = multiply_add(sum, conjugate(values[entry], conjugated), x[col[entry]]);
      };
      Index entry = crow_[row];
      const Index end = crow_[row + 1];
      for (; entry + 2 <= end; entry += 2) {
        add(sums[0], entry);
        add(sums[1], entry + 1);
      }
      if (entry < end) add(sums[0], entry);
      y[row] = sums[0] + sums[1];
    }
  }

 private:
  Buffer<Index> crow_;
  Buffer<std::uint32_t> col_;
};

// How far below the main one the diagonals lie that hold a pattern's lower triangle, from 0 up.
// Empty unless they are few and well filled, as on a structured grid.
inline std::vector<Index> find_bands(const CompactPattern& pattern, Index n, Index nnz) {
  const std::size_t most = lesser<Index>(64, 1 + 3 * nnz / (2 * n));
  std::vector<Index> bands{0};
  std::vector<char> seen(n);
  seen[0] = true;
  for (Index row = 0; row < n; ++row) {
    pattern.along(row, [&](Index, Index column) {
      if (column >= row || seen[row - column]) return;
      seen[row - column] = true;
      bands.push_back(row - column);
    });
    if (bands.size() > most) return {};
  }
  std::sort(bands.begin(), bands.end());
  return bands;
}

// Real symmetric matrices as the diagonals of their lower triangles: no indices, half the values,
// and whole registers at a time.
template <class Real>
class BandedMatrix {
 public:
  BandedMatrix(const std::vector<Index>& bands, Index n, Index matrices = 1)
      : bands_(bands),
        n_(n),
        // An odd number of cache lines, so that the diagonals do not evict each other.
        pitch_(round_up(n, 128 / sizeof(Real)) + 64 / sizeof(Real)),
        values_(pitch_ * Index(bands.size()) * matrices),
        band_of_(bands.back() + 1) {
    for (std::size_t band = 0; band < bands.size(); ++band) band_of_[bands[band]] = band;
  }

  template <class Value>
  void fill(const CompactPattern& pattern, const Value* values, Range rows, Index matrix = 0) {
    const auto diagonal = diagonals_of(matrix);
    for (std::size_t band = 0; band < bands_.size(); ++band) {
      std::fill(diagonal(band) + rows.begin, diagonal(band) + rows.end, Real(0));
    }
    for (Index row = rows.begin; row < rows.end; ++row) {
      pattern.along(row, [&](Index entry, Index column) {
        if (column <= row) diagonal(band_of_[row - column])[row] += Real(values[entry]);
      });
    }
  }

  const Real* main_diagonal(Index matrix) const { return diagonals_of(matrix)(0); }

  // Calls use(row, value) with A x from that row on, as a register or, at the end, a number.
  template <class Use>
  TTCG_INLINE void for_each_product(const Real* x, Range rows, const Use& use,
                                    Index matrix = 0) const {
    constexpr int width = kWidth<Real>;
    const auto diagonal = diagonals_of(matrix);
    const Index* bands = bands_.data();
    const Index count = bands_.size(), reach = bands_.back();
    Index row = rows.begin;
    const auto tile = [&](auto size, const auto& read) __attribute__((always_inline)) {
      constexpr int packs = size();
      Pack<Real> lower[packs], upper[packs] = {};
      for (int i = 0; i < packs; ++i) {
        lower[i] = load(diagonal(0) + row + i * width) * load(x + row + i * width);
      }
      for (Index band = 1; band < count; ++band) {
        const Real* entries = diagonal(band);
        if (packs > 1 && count > kFollowedBands) {
          prefetch_ahead<packs * width>(entries + row);
          prefetch_ahead<packs * width>(entries + row + bands[band]);
        }
#pragma GCC unroll 4
        for (int i = 0; i < packs; ++i) {
          const Index here = row + i * width, after = here + bands[band];
          lower[i] += load(entries + here) * read(x, here - bands[band]);
          upper[i] += read(entries, after) * read(x, after);
        }
      }
      for (int i = 0; i < packs; ++i) use(row + i * width, lower[i] + upper[i]);
      row += packs * width;
    };
    while (row + width <= rows.end) {
      if (row >= reach && row + 4 * width <= lesser(rows.end, n_ - reach)) {
        tile(std::integral_constant<int, 4>{}, [](const Real* v, Index i) { return load(v + i); });
      } else {
        tile(std::integral_constant<int, 1>{},
             [&](const Real* v, Index i) { return load_clipped(v, i); });
      }
    }
    for (; row < rows.end; ++row) {
      Real sum = diagonal(0)[row] * x[row];
      for (Index band = 1; band < count; ++band) {
        const Index before = row - bands[band], after = row + bands[band];
        if (before >= 0) sum += diagonal(band)[row] * x[before];
        if (after < n_) sum += diagonal(band)[after] * x[after];
      }
      use(row, sum);
    }
  }

  void multiply(const Real* x, Real* y, Range rows, Index matrix) const {
    const auto write = [&](Index row, auto value) {
      if constexpr (std::is_same_v<decltype(value), Real>) {
        y[row] = value;
      } else {
        store(y + row, value);
      }
    };
    for_each_product(x, rows, write, matrix);
  }

 private:
  // Each diagonal is read in two places, and a processor's own prefetcher follows only so many.
  static constexpr Index kFollowedBands = 6;

  template <int Count>
  static TTCG_INLINE void prefetch_ahead(const Real* first) {
    constexpr int kLine = 64 / sizeof(Real), kAhead = 8 * kLine;
    for (int i = 0; i < Count; i += kLine) __builtin_prefetch(first + kAhead + i);
  }

  struct Diagonals {
    Real* first;
    Index pitch;

    TTCG_INLINE Real* operator()(Index band) const { return first + band * pitch; }
  };

  TTCG_INLINE Diagonals diagonals_of(Index matrix) const {
    return {values_.get() + matrix * pitch_ * Index(bands_.size()), pitch_};
  }

  TTCG_INLINE Pack<Real> load_clipped(const Real* vector, Index first) const {
    if (first >= 0 && first + kWidth<Real> <= n_) return load(vector + first);
    if (first + kWidth<Real> <= 0 || first >= n_) return Pack<Real>{};
    Real entries[kWidth<Real>] = {};
    for (Index i = greater<Index>(first, 0); i < lesser(n_, first + kWidth<Real>); ++i) {
      entries[i - first] = vector[i];
    }
    return load(entries);
  }

  std::vector<Index> bands_;
  Index n_, pitch_;
  Buffer<Real> values_;
  std::vector<unsigned char> band_of_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
