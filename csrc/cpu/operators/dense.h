// Products with a dense row-major matrix. Vectors are padded with zeros to whole registers.
#pragma once

#include <algorithm>
#include <cmath>

#include "core/complex.h"
#include "cpu/pack.h"
#include "cpu/parallel.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <class Value>
struct Dense {
  const Value* values;
  Index n;
  bool transposed, conjugated;
};

// Some rows of y = A x or y += A x, an entry of A at a time: for interleaved columns, whose Entry
// is a register, and for matrices that are narrower than one.
template <class Value, class Entry>
void multiply_by_entries(const Dense<Value>& a, const Entry* x, Entry* y, Range rows, bool add) {
  const Index down = a.transposed ? 1 : a.n, across = a.transposed ? a.n : 1;
  const auto tile = [&](Index first, auto size) {
    constexpr int height = size();
    Entry sums[height] = {};
    for (Index j = 0; j < a.n; ++j) {
#pragma GCC unroll 8
      for (int i = 0; i < height; ++i) {
        const Value entry = conjugate(a.values[(first + i) * down + j * across], a.conjugated);
        sums[i] = multiply_add(sums[i], entry, x[j]);
      }
    }
    for (int i = 0; i < height; ++i) y[first + i] = add ? y[first + i] + sums[i] : sums[i];
  };
  Index row = rows.begin;
  for (; row + 8 <= rows.end; row += 8) tile(row, std::integral_constant<int, 8>{});
  for (; row < rows.end; ++row) tile(row, std::integral_constant<int, 1>{});
}

// A register of results at a time, each the dot product of a row with x. A row's last register
// overlaps the one before, so that nothing is read past its end.
template <class Real, int Parts>
void multiply_by_rows(const Real* a, Index n, bool conjugated, const Real* x, Real* y, Range rows,
                      bool add) {
  constexpr int width = kWidth<Real>, height = width / Parts;
  const Index length = n * Parts, whole = length / width * width, last = length - width;
  Pack<Real> x_last = load(x + last);
  for (int lane = 0; lane < whole - last; ++lane) x_last[lane] = 0;
  const Pack<Real> signs = conjugated ? broadcast(Real(1)) : alternating_signs<Real>();

  for (Index first = rows.begin; first < rows.end; first += height) {
    // The last tile moves up instead of running past the matrix.
    const Index top = lesser(first, n - height);
    const Real* tile = a + top * length;
    Pack<Real> sums[width] = {};
    const auto accumulate = [&](Index j, Pack<Real> x_j) __attribute__((always_inline)) {
#pragma GCC unroll 16
      for (int i = 0; i < height; ++i) {
        const Pack<Real> entries = load(tile + i * length + j);
        if constexpr (Parts == 1) {
          sums[i] += entries * x_j;
        } else {
          sums[2 * i] += entries * (signs * x_j);
          sums[2 * i + 1] -= entries * (signs * rotate<Real>(x_j));
        }
      }
    };
    for (Index j = 0; j < whole; j += width) accumulate(j, load(x + j));
    if (whole < length) accumulate(last, x_last);

    const Pack<Real> found = totals<Real>(sums);
    Real* to = y + top * Parts;
    if (top == first) {
      store(to, add ? load(to) + found : found);
    } else {
      for (Index i = (first - top) * Parts; i < width; ++i)
        to[i] = add ? to[i] + found[i] : found[i];
    }
  }
}

// Some entries of the product with the transpose, as a sum of multiples of the stored rows.
template <class Value>
void multiply_by_columns(const Dense<Value>& a, const Value* x, Value* y, Range rows, bool add) {
  for (Index i = rows.begin; i < rows.end && !add; ++i) y[i] = Value{};
  const auto tile = [&](Index first, auto size) {
    constexpr int height = size();
#pragma omp simd
    for (Index i = rows.begin; i < rows.end; ++i) {
      Value sum = y[i];
#pragma GCC unroll 4
      for (int j = 0; j < height; ++j) {
        const Value entry = conjugate(a.values[(first + j) * a.n + i], a.conjugated);
        sum = multiply_add(sum, entry, x[first + j]);
      }
      y[i] = sum;
    }
  };
  Index j = 0;
  for (; j + 4 <= a.n; j += 4) tile(j, std::integral_constant<int, 4>{});
  for (; j < a.n; ++j) tile(j, std::integral_constant<int, 1>{});
}

// `rows` must start at a multiple of the register's width.
template <class Real, class Value>
void multiply_dense(const Dense<Value>& a, const Value* x, Value* y, Range rows, bool add) {
  constexpr int parts = sizeof(Value) / sizeof(Real);
  if (a.n * parts < kWidth<Real>) return multiply_by_entries(a, x, y, rows, add);
  if (a.transposed) return multiply_by_columns(a, x, y, rows, add);
  multiply_by_rows<Real, parts>(reinterpret_cast<const Real*>(a.values), a.n, a.conjugated,
                                reinterpret_cast<const Real*>(x), reinterpret_cast<Real*>(y), rows,
                                add);
}

// A real symmetric matrix that fits the fastest cache, copied with its rows aligned and padded. The
// product is then a sum of multiples of rows, with no tails and no sums within a register.
template <class Real>
class SmallSymmetric {
 public:
  explicit SmallSymmetric(Index n) : n_(n), pitch_(round_up(n, kWidth<Real>)), values_(n * pitch_) {
    std::fill_n(values_.get(), n * pitch_, Real(0));
  }

  static bool suits(Index n) { return n * n * Index(sizeof(Real)) <= 128 * 1024; }

  void fill(const Real* a) {
    for (Index i = 0; i < n_; ++i) std::copy_n(a + i * n_, n_, values_.get() + i * pitch_);
  }

  void multiply(const Real* x, Real* y) const {
    Index first = 0;
    for (; first + 4 * kWidth<Real> <= pitch_; first += 4 * kWidth<Real>) tile<4>(x, y, first);
    const Index left = (pitch_ - first) / kWidth<Real>;
    if (left == 3) tile<3>(x, y, first);
    if (left == 2) tile<2>(x, y, first);
    if (left == 1) tile<1>(x, y, first);
    // The padding must stay zero, even after an infinite x.
    if (y[pitch_ - 1] != 0) std::fill(y + n_, y + pitch_, Real(0));
  }

 private:
  template <int Packs>
  TTCG_INLINE void tile(const Real* x, Real* y, Index first) const {
    Pack<Real> even[Packs] = {}, odd[Packs] = {};
    const auto add = [&](Pack<Real>* sums, Index j) __attribute__((always_inline)) {
      const Real* row = values_.get() + j * pitch_ + first;
#pragma GCC unroll 4
      for (int i = 0; i < Packs; ++i) sums[i] += x[j] * load(row + i * kWidth<Real>);
    };
    Index j = 0;
    for (; j + 2 <= n_; j += 2) {
      add(even, j);
      add(odd, j + 1);
    }
    if (j < n_) add(even, j);
#pragma GCC unroll 4
    for (int i = 0; i < Packs; ++i) store(y + first + i * kWidth<Real>, even[i] + odd[i]);
  }

  Index n_, pitch_;
  Buffer<Real> values_;
};

// One of `parts` shares of a triangle's rows, equal in area.
template <class Real>
Range triangle_share(Index n, Index part, Index parts) {
  const auto edge = [&](Index i) {
    return lesser(n, round_up(Index(std::ceil(n * std::sqrt(double(i) / parts))), kWidth<Real>));
  };
  return {edge(part), edge(part + 1)};
}

// What some rows of the lower triangle, and their mirror images, give to the product with a real
// symmetric matrix: half the memory traffic. Overwrites y up to the last of those rows.
template <class Real>
void multiply_triangle(const Real* a, Index n, const Real* x, Real* y, Range rows) {
  constexpr int width = kWidth<Real>, height = lesser(width, 8);
  for (Index i = 0; i < rows.end; ++i) y[i] = 0;
  for (Index first = rows.begin; first < rows.end; first += height) {
    const Index end = lesser(first + height, rows.end);
    const Index packed = end - first == height ? first / width * width : 0;
    Pack<Real> sums[width] = {};
    for (Index j = 0; j < packed; j += width) {
      const Pack<Real> x_j = load(x + j);
      Pack<Real> mirrored[2] = {load(y + j), {}};
#pragma GCC unroll 8
      for (int i = 0; i < height; ++i) {
        const Pack<Real> entries = load(a + (first + i) * n + j);
        sums[i] += entries * x_j;
        mirrored[i % 2] += entries * x[first + i];
      }
      store(y + j, mirrored[0] + mirrored[1]);
    }
    const Pack<Real> found = totals<Real>(sums);
    for (Index i = first; i < end; ++i) {
      Real sum = found[i - first] + a[i * n + i] * x[i];
      for (Index j = packed; j < i; ++j) {
        sum += a[i * n + j] * x[j];
        y[j] += a[i * n + j] * x[i];
      }
      y[i] += sum;
    }
  }
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
