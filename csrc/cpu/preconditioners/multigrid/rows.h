// The sparse matrices of multigrid's set-up, which threads build a row at a time without knowing
// their sizes. An entry is a small dense block.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/interrupt.h"
#include "cpu/preconditioners/scaled.h"

namespace ttcg {
inline namespace TTCG_TARGET {

struct Row {
  std::uint32_t* col;
  double* values;
  Index size;
};

// Sums the contributions to one row. `Area` is the size of a block, or 0 if only known at run time.
template <int Area>
class RowSum {
 public:
  RowSum(Index columns, Index area)
      : area_(area), sums_(columns * area), seen_(columns), col_(columns + 1) {}

  // Free of branches, which no processor could predict here.
  TTCG_INLINE double* operator[](Index column) {
    col_[size_] = std::uint32_t(column);
    size_ += 1 - seen_[column];
    seen_[column] = 1;
    return sums_.data() + column * area();
  }

  Index size() const { return size_; }

  void move_to(const Row& row) {
    for (Index entry = 0; entry < size_; ++entry) {
      row.col[entry] = col_[entry];
      std::copy_n(sums_.data() + col_[entry] * area(), area(), row.values + entry * area());
    }
    clear();
  }

  void clear() {
    for (Index entry = 0; entry < size_; ++entry) {
      seen_[col_[entry]] = 0;
      std::fill_n(sums_.data() + col_[entry] * area(), area(), 0.0);
    }
    size_ = 0;
  }

 private:
  Index area() const { return Area ? Area : area_; }

  Index area_, size_ = 0;
  std::vector<double> sums_;
  std::vector<std::uint16_t> seen_;  // not a char, whose stores may alias anything
  Buffer<std::uint32_t> col_;
};

class Rows {
 public:
  Rows(Index rows, Index columns, Index area)
      : rows_(rows), columns_(columns), area_(area), table_(rows) {}

  // fill(row, sum) adds to the blocks sum[column]. No row depends on the number of threads.
  template <int Area, class Fill>
  static Rows build(Index rows, Index columns, Index area, Index expected_entries, int threads,
                    const Fill& fill) {
    Rows result(rows, columns, area);
    const int parts = expected_entries * area < kThreadedWork / 4 ? 1 : threads;
    result.arenas_.resize(parts);
    Interrupt failure(nullptr);
    parallel_for(parts, parts, [&](Index part) {
      failure.guard([&] {
        RowSum<Area> sum(columns, area);
        Arena arena;
        const Range own = share(rows, part, parts);
        for (Index row = own.begin; row < own.end; ++row) {
          fill(row, sum);
          result.table_[row] = arena.take(sum.size(), area, expected_entries / parts);
          sum.move_to(result.table_[row]);
        }
        result.arenas_[part] = std::move(arena);
      });
    });
    failure.rethrow();
    return result;
  }

  // The blocks themselves are not transposed.
  Rows transposed() const {
    Rows result(columns_, rows_, area_);
    std::vector<Index> sizes(columns_);
    for (Index row = 0; row < rows_; ++row) {
      along(row, [&](Index column, const double*) { ++sizes[column]; });
    }
    Arena& arena = result.arenas_.emplace_back();
    const Index total = entries();
    for (Index row = 0; row < columns_; ++row) {
      result.table_[row] = arena.take(sizes[row], area_, total);
      result.table_[row].size = 0;
    }
    for (Index row = 0; row < rows_; ++row) {
      along(row, [&](Index column, const double* block) {
        Row& to = result.table_[column];
        to.col[to.size] = std::uint32_t(row);
        for (Index i = 0; i < area_; ++i) to.values[to.size * area_ + i] = block[i];
        ++to.size;
      });
    }
    return result;
  }

  // Calls visit(column, block) along a row.
  template <class Visit>
  TTCG_INLINE void along(Index row, const Visit& visit) const {
    const Row own = table_[row];
    const Index area = area_;
    for (Index entry = 0; entry < own.size; ++entry) {
      visit(Index(own.col[entry]), own.values + entry * area);
    }
  }

  // Calls task(row) for every row. It must not throw.
  template <class Task>
  void each_row(int threads, const Task& task) const {
    each_range(rows_, entries() * area_, threads, [&](Range rows) {
      for (Index row = rows.begin; row < rows.end; ++row) task(row);
    });
  }

  Index rows() const { return rows_; }
  Index columns() const { return columns_; }
  Index area() const { return area_; }
  Index size_of(Index row) const { return table_[row].size; }

  Index entries() const {
    Index total = 0;
    for (const Arena& arena : arenas_) total += arena.taken;
    return total;
  }

 private:
  struct Arena {
    std::vector<Buffer<std::uint32_t>> col;
    std::vector<Buffer<double>> values;
    Row free{};
    Index taken = 0;

    Row take(Index size, Index area, Index expected) {
      if (size > free.size) {
        const Index room = greater(size, greater(expected + expected / 8, taken));
        free = {col.emplace_back(room).get(), values.emplace_back(room * area).get(), room};
      }
      const Row row{free.col, free.values, size};
      free = {free.col + size, free.values + size * area, free.size - size};
      taken += size;
      return row;
    }
  };

  Index rows_, columns_, area_;
  Buffer<Row> table_;
  std::vector<Arena> arenas_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
