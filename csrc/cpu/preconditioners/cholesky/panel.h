// Substitution with one supernode's panel, a few columns at a time.
#pragma once

#include "cpu/pack.h"
#include "cpu/parallel.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// y is a vector as long as the panel is high, in double precision whatever L is stored in. An Entry
// is a number, or a register that holds several right-hand sides. With numbers, the loops over rows
// take whole registers, and run past their end: there y must be spare going down, and zero going
// up.
template <class Stored, class Entry>
class Panel {
  static constexpr bool kNumbers = std::is_same_v<Entry, double>;

 public:
  static constexpr int kGroup = 8;  // columns
  static constexpr int kStep = kNumbers ? kWidth<double> : 1;

  Panel(const Stored* values, Index height, Entry* y) : values_(values), height_(height), y_(y) {}

  // Solves for these columns' unknowns, and takes them out of the later rows before `end`.
  TTCG_INLINE void solve_down(Range columns, Index end) const {
    for (Index first = columns.begin; first < columns.end; first += kGroup) {
      with_count(columns.end - first, [&](auto count) { down<count(), true>(first, {0, end}); });
    }
  }

  // Takes unknowns that are already found out of some rows.
  void update_down(Range columns, Range rows) const {
    for (Index first = columns.begin; first < columns.end; first += kGroup) {
      with_count(columns.end - first, [&](auto count) { down<count(), false>(first, rows); });
    }
  }

  // The same two with the transpose.
  TTCG_INLINE void solve_up(Range columns, Index end) const {
    Index first = columns.begin + (columns.end - 1 - columns.begin) / kGroup * kGroup;
    for (; first >= columns.begin; first -= kGroup) {
      with_count(columns.end - first, [&](auto count) { up<count(), true>(first, {0, end}); });
    }
  }

  void update_up(Range columns, Range rows) const {
    for (Index first = columns.begin; first < columns.end; first += kGroup) {
      with_count(columns.end - first, [&](auto count) { up<count(), false>(first, rows); });
    }
  }

 private:
  template <int Count = kGroup, class Task>
  static TTCG_INLINE void with_count(Index count, const Task& task) {
    if constexpr (Count > 1) {
      if (count < Count) return with_count<Count - 1>(count, task);
    }
    task(std::integral_constant<int, Count>{});
  }

  static TTCG_INLINE auto entries(const Stored* from) {
    if constexpr (kNumbers) {
      using Narrow = typename VectorOf<Stored, kStep * sizeof(Stored)>::unaligned;
      return __builtin_convertvector(*reinterpret_cast<const Narrow*>(from), Pack<double>);
    } else {
      return double(*from);
    }
  }

  template <int Count, bool Solves>
  __attribute__((noinline)) void down(Index first, Range rows) const {
    const Index height = height_;
    const Stored* columns = values_ + first * height;
    Entry x[Count];
#pragma GCC unroll 8
    for (int j = 0; j < Count; ++j) {
      x[j] = y_[first + j];
      if (!Solves) continue;
#pragma GCC unroll 8
      for (int k = 0; k < j; ++k) x[j] -= double(columns[k * height + first + j]) * x[k];
      y_[first + j] = x[j] *= 1 / double(columns[j * height + first + j]);
    }
    Entry* y = y_;
    for (Index i = Solves ? first + Count : rows.begin; i < rows.end; i += kStep) {
      Pack<double> sums[2] = {load(reinterpret_cast<double*>(y + i)), {}};
#pragma GCC unroll 8
      for (int j = 0; j < Count; ++j) sums[j % 2] -= entries(columns + j * height + i) * x[j];
      store(reinterpret_cast<double*>(y + i), sums[0] + sums[1]);
    }
  }

  template <int Count, bool Solves>
  __attribute__((noinline)) void up(Index first, Range rows) const {
    const Index height = height_;
    const Stored* columns = values_ + first * height;
    Pack<double> sums[kGroup] = {};
    for (Index i = Solves ? first + Count : rows.begin; i < rows.end; i += kStep) {
      const Pack<double> y = load(reinterpret_cast<double*>(y_ + i));
#pragma GCC unroll 8
      for (int j = 0; j < Count; ++j) sums[j] += entries(columns + j * height + i) * y;
    }
    Entry x[Count];
#pragma GCC unroll 8
    for (int j = Count - 1; j >= 0; --j) {
      if constexpr (kNumbers) {
        x[j] = y_[first + j] - total<double>(sums[j]);
      } else {
        x[j] = y_[first + j] - sums[j];
      }
      if (Solves) {
#pragma GCC unroll 8
        for (int k = Count - 1; k > j; --k) x[j] -= double(columns[j * height + first + k]) * x[k];
        x[j] *= 1 / double(columns[j * height + first + j]);
      }
      y_[first + j] = x[j];
    }
  }

  const Stored* values_;
  Index height_;
  Entry* y_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
