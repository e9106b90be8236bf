// The small dense matrices of multigrid's set-up. All are stored by rows.
#pragma once

#include <algorithm>
#include <cmath>

#include "core/config.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// sum += x^T y, for x of (inner, rows) and y of (inner, columns).
template <class X, class Y, class Inner, class Height, class Width>
TTCG_INLINE void add_transposed_product(double* __restrict sum, const X* __restrict x,
                                        const Y* __restrict y, Inner inner, Height rows,
                                        Width columns) {
  for (Index i = 0; i < rows; ++i) {
    for (Index l = 0; l < inner; ++l) {
      const double multiple = x[l * rows + i];
      for (Index j = 0; j < columns; ++j) sum[i * columns + j] += multiple * y[l * columns + j];
    }
  }
}

// x = x L^T, for a lower triangular L.
template <class X, class Height, class Width>
TTCG_INLINE void times_transposed_lower(X* x, const double* lower, Height rows, Width columns) {
  for (Index i = 0; i < rows; ++i, x += columns) {
    for (Index j = columns; j-- > 0;) {
      double sum = 0;
      for (Index l = 0; l <= j; ++l) sum += x[l] * lower[j * columns + l];
      x[j] = X(sum);
    }
  }
}

// x = L x
template <class Size>
TTCG_INLINE void lower_times(const double* lower, double* x, Size n) {
  for (Index i = n; i-- > 0;) {
    for (Index j = 0; j < n; ++j) x[i * n + j] *= lower[i * n + i];
    for (Index l = 0; l < i; ++l) {
      for (Index j = 0; j < n; ++j) x[i * n + j] += lower[i * n + l] * x[l * n + j];
    }
  }
}

// Elimination on [a | I], which leaves L^T in a's upper triangle and L^-1 in `inverse`, with
// L L^T = a. `rounding` says how much of each diagonal entry may be rounding error, and is left
// saying so of L^-1 a L^-T. A row whose pivot is no more than that is zero in both.
template <class Size>
void factor_and_invert(double* a, double* inverse, double* rounding, Size n) {
  std::fill_n(inverse, n * n, 0.0);
  const auto noise = [&](Index i) {
    double sum = 0;
    for (Index j = 0; j <= i; ++j) sum += inverse[i * n + j] * inverse[i * n + j] * rounding[j];
    return sum;
  };
  for (Index i = 0; i < n; ++i) {
    double *upper = a + i * n, *lower = inverse + i * n;
    lower[i] = 1;
    const bool live = upper[i] > noise(i) && std::isfinite(upper[i]);
    const double scale = live ? 1 / std::sqrt(upper[i]) : 0;
    for (Index j = i; j < n; ++j) upper[j] *= scale;
    for (Index j = 0; j <= i; ++j) lower[j] *= scale;
    for (Index row = i + 1; row < n; ++row) {
      const double multiple = upper[row];
      if (multiple == 0) continue;
      for (Index j = row; j < n; ++j) a[row * n + j] -= multiple * upper[j];
      for (Index j = 0; j <= i; ++j) inverse[row * n + j] -= multiple * lower[j];
    }
  }
  for (Index i = n; i-- > 0;) rounding[i] = noise(i);
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
