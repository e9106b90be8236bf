// Reads the caller's matrix, whatever its types, as a real one, and finds its nodes.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "core/driver/numbers.h"
#include "cpu/operators/sparse.h"
#include "cpu/preconditioners/multigrid/multigrid.h"

namespace ttcg {
inline namespace TTCG_TARGET {

class RowReader {
 public:
  struct Entry {
    Index column;
    double real, imaginary;
  };

  struct Entries {
    Entry *first, *last;

    Entry* begin() const { return first; }
    Entry* end() const { return last; }
  };

  explicit RowReader(const MultigridSetUp& call) : call_(call) {}

  // They may be out of order or repeated, and last until the next call.
  Entries operator()(Index row) {
    return is_double(call_.dtype) ? read<double>(row) : read<float>(row);
  }

 private:
  template <class Real>
  Entries read(Index row) {
    const Real* values = static_cast<const Real*>(call_.matrix.values);
    const bool complex = is_complex(call_.dtype);
    std::size_t count = 0;
    with_pattern(call_.matrix, call_.n, call_.n, [&](auto pattern) {
      require_well_formed(pattern.covers_all_entries());
      require_well_formed(pattern.along(row, [&](Index at, Index column) {
        if (count == entries_.size()) entries_.resize(2 * count + 64);
        entries_[count++] = complex ? Entry{column, values[2 * at], values[2 * at + 1]}
                                    : Entry{column, values[at], 0};
      }));
    });
    return {entries_.data(), entries_.data() + count};
  }

  const MultigridSetUp& call_;
  std::vector<Entry> entries_;
};

inline constexpr Index kLargestBlock = 6;

// Whether these rows have the same columns, as a node's do if their blocks are stored whole.
inline bool share_columns(RowReader& read, Index first, Index size, Index n) {
  const auto columns_of = [&](Index row) {
    std::vector<Index> columns;
    for (const auto& entry : read(row)) columns.push_back(entry.column);
    std::sort(columns.begin(), columns.end());
    columns.erase(std::unique(columns.begin(), columns.end()), columns.end());
    return columns;
  };
  const std::vector<Index> columns = columns_of(first);
  bool same = Index(columns.size()) < n;  // or the matrix is merely dense
  for (Index row = first + 1; same && row < first + size; ++row) same = columns_of(row) == columns;
  return same;
}

// Whether these rows couple the components, and yet feel no force when one of the others is
// translated. That survives the dropping of zeros, and is never so for diffusion.
inline bool ignore_translations(RowReader& read, Index first, Index size) {
  double force = 0, coupling = 0;
  for (Index own = 0; own < size; ++own) {
    double sums[kLargestBlock] = {};
    for (const auto& entry : read(first + own)) {
      if (entry.column % size == own) continue;
      sums[entry.column % size] += entry.real;
      coupling += std::fabs(entry.real);
    }
    for (double sum : sums) force += std::fabs(sum);
  }
  return force < 1e-4 * coupling;
}

// Whether these rows nearly sum to zero. Those of a high-order element for diffusion do, and may
// share their columns without being a node's.
inline bool ignore_constants(RowReader& read, Index first, Index size) {
  double force = 0, total = 0;
  for (Index row = first; row < first + size; ++row) {
    double sum = 0;
    for (const auto& entry : read(row)) {
      sum += entry.real;
      total += std::fabs(entry.real);
    }
    force += std::fabs(sum);
  }
  return force < 1e-3 * total;
}

// The largest number of unknowns for which a sample look like nodes. The values show that only away
// from the supports, but the pattern shows it nearly everywhere.
inline Index find_block_size(const MultigridSetUp& call) {
  constexpr Index kSamples = 48;
  RowReader read(call);
  for (Index size = kLargestBlock; size > 1; --size) {
    if (call.n % size) continue;
    const Index nodes = call.n / size, samples = lesser(nodes, kSamples);
    Index elastic = 0, whole = 0, diffusive = 0;
    for (Index i = 0; i < samples; ++i) {
      // Even steps could all land on one face of a grid.
      const double place = (double(i) + std::fabs(noise(i, 0)) - 0.5) / double(samples);
      const Index first = size * lesser(nodes - 1, Index(place * double(nodes)));
      elastic += ignore_translations(read, first, size);
      whole += share_columns(read, first, size, call.n);
      diffusive += ignore_constants(read, first, size);
    }
    if (2 * elastic > samples || (8 * whole > 7 * samples && 2 * diffusive < samples)) return size;
  }
  return 1;
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
