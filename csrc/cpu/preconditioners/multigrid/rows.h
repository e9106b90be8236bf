// The sparse matrices of multigrid's set-up, which threads build a row at a time without knowing
// their sizes. An entry is a small dense block, stored by rows.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <vector>

#include "cpu/interrupt.h"
#include "cpu/preconditioners/scaled.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// A size that the compiler knows, so that it unrolls the loops over a block; unless N is 0.
template <int N>
struct Extent {
  Index given;

  TTCG_INLINE operator Index() const { return N ? N : given; }
};

// Sums the contributions to one row.
template <int Area>
class RowSum {
 public:
  RowSum(Index columns, Index area)
      : area_{area},
        sums_(zeros<double>((columns + 1) * area)),
        seen_(zeros<std::uint16_t>(columns + 1)),
        col_(zeros<std::uint32_t>(columns + 1)) {}

  // Free of branches, which no processor could predict here.
  TTCG_INLINE double* operator[](Index column) {
    col_[size_] = std::uint32_t(column);
    size_ += 1 - seen_[column];
    seen_[column] = 1;
    return sums_.get() + column * area_;
  }

  // The same, but faster where few columns are new.
  TTCG_INLINE double* again(Index column) {
    return __builtin_expect(seen_[column], 1) ? sums_.get() + column * area_ : (*this)[column];
  }

  Index size() const { return size_; }

  // Calls visit(column, block) for each sum, and starts afresh.
  template <class Visit>
  TTCG_INLINE void drain(const Visit& visit) {
    for (Index entry = 0, size = size_; entry < size; ++entry) {
      const Index column = col_[entry];
      double* block = sums_.get() + column * area_;
      visit(column, block);
      seen_[column] = 0;
      for (Index i = 0; i < area_; ++i) block[i] = 0;
    }
    size_ = 0;
  }

 private:
  struct Free {
    void operator()(void* data) const { std::free(data); }
  };
  template <class T>
  using Zeros = std::unique_ptr<T[], Free>;

  // A thread touches few of these pages, and calloc's others cost nothing.
  template <class T>
  static Zeros<T> zeros(Index count) {
    Zeros<T> array(static_cast<T*>(std::calloc(count, sizeof(T))));
    if (!array) throw std::bad_alloc();
    return array;
  }

  Extent<Area> area_;
  Index size_ = 0;
  Zeros<double> sums_;
  Zeros<std::uint16_t> seen_;  // not a char, whose stores may alias anything
  Zeros<std::uint32_t> col_;
};

template <class Value, int Area>
class Rows {
 public:
  Rows() = default;
  Rows(Index rows, Index columns, Index area)
      : rows_(rows), columns_(columns), area_{area}, table_(rows) {}

  // Each thread calls start() for its fill(row, sum), which adds to the blocks sum[column]. No row
  // depends on the number of threads.
  template <class Start>
  static Rows build(Index rows, Index columns, Index area, Index expected_entries, int threads,
                    const Start& start) {
    Rows result(rows, columns, area);
    const int parts = expected_entries * area < kThreadedWork / 4 ? 1 : threads;
    result.arenas_.resize(parts);
    Interrupt failure(nullptr);
    parallel_for(parts, parts, [&](Index part) {
      failure.guard([&] {
        auto fill = start();
        RowSum<Area> sum(columns, area);
        Arena arena;
        const Range own = share(rows, part, parts);
        for (Index row = own.begin; row < own.end; ++row) {
          fill(row, sum);
          Row to = arena.take(sum.size(), area, expected_entries / parts);
          sum.drain([&](Index column, const double* block) { result.append(to, column, block); });
          result.table_[row] = to;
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
      along(row, [&](Index column, const Value*) { ++sizes[column]; });
    }
    Arena& arena = result.arenas_.emplace_back();
    const Index total = entries();
    for (Index row = 0; row < columns_; ++row) {
      result.table_[row] = arena.take(sizes[row], area_, total);
    }
    for (Index row = 0; row < rows_; ++row) {
      along(row,
            [&](Index column, const Value* block) { append(result.table_[column], row, block); });
    }
    return result;
  }

  // Calls visit(column, block) along a row.
  template <class Visit>
  TTCG_INLINE void along(Index row, const Visit& visit) const {
    any(row, [&](Index column, Value* block) __attribute__((always_inline)) {
      visit(column, block);
      return false;
    });
  }

  // The same, until test(column, block) is true.
  template <class Test>
  TTCG_INLINE bool any(Index row, const Test& test) const {
    const Row own = table_[row];
    const Index area = area_;
    for (Index entry = 0; entry < own.size; ++entry) {
      if (test(Index(own.col[entry]), own.values + entry * area)) return true;
    }
    return false;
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
  Index size_of(Index row) const { return table_[row].size; }

  Index entries() const {
    Index total = 0;
    for (const Arena& arena : arenas_) total += arena.taken;
    return total;
  }

 private:
  struct Row {
    std::uint32_t* col;
    Value* values;
    Index size;
  };

  struct Arena {
    std::vector<Buffer<std::uint32_t>> col;
    std::vector<Buffer<Value>> values;
    Row free{};
    Index taken = 0;

    // An empty row, with room for `size` blocks.
    Row take(Index size, Index area, Index expected) {
      if (size > free.size) {
        const Index room = greater(size, greater(expected + expected / 8, taken));
        free = {col.emplace_back(room).get(), values.emplace_back(room * area).get(), room};
      }
      const Row row{free.col, free.values, 0};
      free = {free.col + size, free.values + size * area, free.size - size};
      taken += size;
      return row;
    }
  };

  template <class From>
  TTCG_INLINE void append(Row& row, Index column, const From* block) const {
    row.col[row.size] = std::uint32_t(column);
    for (Index i = 0; i < area_; ++i) row.values[row.size * area_ + i] = Value(block[i]);
    ++row.size;
  }

  Index rows_ = 0, columns_ = 0;
  Extent<Area> area_{};
  Buffer<Row> table_;
  std::vector<Arena> arenas_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
