// A CPU thread's share of a phase (core/driver/phase.h), a few vector registers at a time.
//
// A register holds consecutive rows of one system, or one row of several interleaved systems.
#pragma once

#include "core/driver/phase.h"
#include "cpu/pack.h"
#include "cpu/parallel.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// Registers that are worked on together, to hide the latency of each.
template <class Real, int Count>
struct Bundle {
  Pack<Real> part[Count];

  template <class Function>
  static TTCG_INLINE Bundle of(const Function& function) {
    Bundle result;
#pragma GCC unroll 4
    for (int i = 0; i < Count; ++i) result.part[i] = function(i);
    return result;
  }

  friend TTCG_INLINE Bundle operator+(const Bundle& a, const Bundle& b) {
    return of([&](int i) { return a.part[i] + b.part[i]; });
  }
  friend TTCG_INLINE Bundle operator-(const Bundle& a, const Bundle& b) {
    return of([&](int i) { return a.part[i] - b.part[i]; });
  }
  friend TTCG_INLINE Bundle operator*(const Bundle& a, const Bundle& b) {
    return of([&](int i) { return a.part[i] * b.part[i]; });
  }
  friend TTCG_INLINE Bundle operator*(Real a, const Bundle& b) {
    return of([&](int i) { return a * b.part[i]; });
  }
  friend TTCG_INLINE Bundle operator*(Pack<Real> a, const Bundle& b) {
    return of([&](int i) { return a * b.part[i]; });
  }
  friend TTCG_INLINE Bundle magnitude(const Bundle& a) {
    return of([&](int i) { return a.part[i] < 0 ? -a.part[i] : a.part[i]; });
  }
};

inline constexpr int kBundle = 4;

template <class Real>
struct Accumulator {
  Pack<Real> part[kBundle] = {};

  template <int Count>
  TTCG_INLINE void operator+=(const Bundle<Real, Count>& value) {
#pragma GCC unroll 4
    for (int i = 0; i < Count; ++i) part[i] += value.part[i];
  }

  TTCG_INLINE Pack<Real> folded() const { return (part[0] + part[1]) + (part[2] + part[3]); }
};

template <class Real>
using Mask = decltype(Pack<Real>{} < Pack<Real>{});

// A place in the vectors. Interleaved systems that do not want the phase keep their entries.
template <class Real, int Count, bool Interleaved>
struct Place {
  using Value = Bundle<Real, Count>;

  Index offset;
  Mask<Real> wanted;

  TTCG_INLINE Value zero() const { return {}; }

  TTCG_INLINE Value operator[](const Real* vector) const {
    return Value::of([&](int i) { return load(vector + offset + i * kWidth<Real>); });
  }

  TTCG_INLINE Value times_i(const Real* vector) const {
    return Value::of([&](int i) { return rotate<Real>(load(vector + offset + i * kWidth<Real>)); });
  }

  TTCG_INLINE void store(Real* vector, const Value& value) const {
#pragma GCC unroll 4
    for (int i = 0; i < Count; ++i) {
      Real* to = vector + offset + i * kWidth<Real>;
      ttcg::store(to, Interleaved ? (wanted ? value.part[i] : load(to)) : value.part[i]);
    }
  }
};

// Adds its sums to `sums`, where those of lane i start at i * Sums.
template <class Real, bool Interleaved, int Sums, class State>
struct Span {
  static constexpr int kLanes = Interleaved ? kWidth<Real> : 1;
  // Reals after which a sum moves to double precision.
  static constexpr Index kChunk = 512 * kWidth<Real>;

  const char* states;  // of its systems
  Index state_bytes;
  Index start;  // of the systems' entries in a vector
  Range rows;
  Mask<Real> wanted;
  double* sums;

  TTCG_INLINE const State& system(int lane = 0) const {
    return *reinterpret_cast<const State*>(states + lane * state_bytes);
  }

  template <class Field, class Owner>
  TTCG_INLINE auto scalar(Field Owner::* field) const {
    if constexpr (Interleaved) {
      Pack<Real> values{};
      for (int lane = 0; lane < kLanes; ++lane) values[lane] = Real(system(lane).*field);
      return values;
    } else {
      return Real(system().*field);
    }
  }

  template <class Function>
  TTCG_INLINE void each(const Function& function) const {
    each_chunk([&](Range chunk) __attribute__((always_inline)) {
      Accumulator<Real> partial[Sums + 1];
      each_place(chunk, [&](auto at) __attribute__((always_inline)) { function(at, partial); });
      for (int i = 0; i < Sums; ++i) {
        const Pack<Real> folded = partial[i].folded();
        if constexpr (Interleaved) {
          for (int lane = 0; lane < kLanes; ++lane) sums[lane * Sums + i] += folded[lane];
        } else {
          sums[i] += total<Real>(folded);
        }
      }
    });
  }

  // Writes whole registers of sums, so there must be room for `count` rounded up.
  template <class Function>
  TTCG_INLINE void each_sum(int count, const Function& function) const {
    static_assert(!Interleaved);
    constexpr int width = kWidth<Real>;
    each_chunk([&](Range chunk) __attribute__((always_inline)) {
      for (int first = 0; first < count; first += width) {
        Pack<Real> partial[width] = {};
        for (Index offset = chunk.begin; offset < chunk.end; offset += width) {
          const Place<Real, 1, false> at{offset, wanted};
#pragma GCC unroll 16
          for (int i = 0; i < width; ++i) {
            partial[i] += function(at, lesser(first + i, count - 1)).part[0];
          }
        }
        const Pack<Real> found = totals<Real>(partial);
        for (int lane = 0; lane < width; ++lane) sums[first + lane] += found[lane];
      }
    });
  }

  template <class Function>
  TTCG_INLINE void entries(const Function& function) const {
    sum_entries([&](const State& s, Index row, Index index, double*) { function(s, row, index); });
  }

  template <class Function>
  TTCG_INLINE void sum_entries(const Function& function) const {
    // Interleaved rows go in short stretches, so that each lane finds them in the cache.
    const Index stretch = Interleaved ? 256 : rows.end;
    for (Index first = rows.begin; first < rows.end; first += stretch) {
      for (int lane = 0; lane < kLanes; ++lane) {
        if (Interleaved && !wanted[lane]) continue;
        double partial[Sums + 1] = {};
        for (Index row = first, end = lesser(rows.end, first + stretch); row < end; ++row) {
          function(system(lane), row, start + row * kLanes + lane, partial);
        }
        for (int i = 0; i < Sums; ++i) sums[lane * Sums + i] += partial[i];
      }
    }
  }

 private:
  template <class Function>
  TTCG_INLINE void each_chunk(const Function& function) const {
    const Index end = start + rows.end * kLanes;
    for (Index first = start + rows.begin * kLanes; first < end; first += kChunk) {
      function(Range{first, lesser(end, first + kChunk)});
    }
  }

  template <class Function>
  TTCG_INLINE void each_place(Range chunk, const Function& function) const {
    Index offset = chunk.begin;
    for (; offset + kBundle * kWidth<Real> <= chunk.end; offset += kBundle * kWidth<Real>) {
      function(Place<Real, kBundle, Interleaved>{offset, wanted});
    }
    for (; offset < chunk.end; offset += kWidth<Real>) {
      function(Place<Real, 1, Interleaved>{offset, wanted});
    }
  }
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
