// Where the spectrum of a level's matrix ends. The smoother must know that to be stable.
#pragma once

#include "core/driver/numbers.h"
#include "cpu/preconditioners/multigrid/rows.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// The largest eigenvalue of a symmetric tridiagonal matrix, by bisection below `bound`.
inline double largest_eigenvalue(const std::vector<double>& diagonal,
                                 const std::vector<double>& beside, double bound) {
  double low = 0, high = bound;
  while (high - low > 1e-3 * high && high > 1) {
    const double middle = (low + high) / 2;
    double pivot = middle - diagonal[0];
    for (std::size_t i = 1; i < diagonal.size() && pivot > 0; ++i) {
      pivot = middle - diagonal[i] - beside[i - 1] * beside[i - 1] / pivot;
    }
    (pivot > 0 ? high : low) = middle;
  }
  return high;
}

// A few steps of Lanczos and a margin, unless they show that the bound is as good.
template <int B>
double estimate_radius(const Rows<double, B * B>& a, Extent<B> b, double bound, int threads) {
  constexpr int kSteps = 12;
  constexpr double kMargin = 1.1;
  const Index n = a.rows() * b;
  std::vector<double> v(n), w(n), diagonal, beside;
  const auto dot = [n](const double* x, const double* y) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < n; ++i) sum += x[i] * y[i];
    return sum;
  };
  for (Index row = 0; row < n; ++row) v[row] = noise(row, 2);
  double length = std::sqrt(dot(v.data(), v.data())), estimate = 1;
  for (int step = 0; step < kSteps && estimate < 0.95 * bound && length > 1e-8; ++step) {
    for (double& entry : v) entry *= 1 / length;
    a.each_row(threads, [&](Index node) {
      double local[B ? B : 1];  // stays in registers
      double *own = &w[node * b], *sums = B ? local : own;
      for (Index i = 0; i < b; ++i) sums[i] = -length * own[i];
      a.along(node, [&](Index other, const double* block) {
        for (Index i = 0; i < b; ++i) {
          double sum = block[i * b] * v[other * b];
          for (Index j = 1; j < b; ++j) sum += block[i * b + j] * v[other * b + j];
          sums[i] += sum;
        }
      });
      for (Index i = 0; i < B; ++i) own[i] = sums[i];
    });
    const double alpha = diagonal.emplace_back(dot(v.data(), w.data()));
    for (Index row = 0; row < n; ++row) w[row] -= alpha * v[row];
    length = beside.emplace_back(std::sqrt(dot(w.data(), w.data())));
    v.swap(w);
    estimate = kMargin * largest_eigenvalue(diagonal, beside, bound);
  }
  return estimate < 0.95 * bound ? greater(1.0, estimate) : bound;
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
