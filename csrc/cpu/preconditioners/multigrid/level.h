// One level of multigrid's set-up: its matrix, scaled to a unit diagonal, and what is found from
// it.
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

struct Level {
  Rows a;
  Index block_size;
  std::vector<double> candidates;  // near-null vectors: (row, k)
  std::vector<double> rounding;    // how much of each diagonal entry may be rounding error
  std::vector<double> factors;     // a's rows and columns have been multiplied by these
  double radius = 1;               // just above the largest eigenvalue
  bool sound = true;               // false if it is plainly not positive definite

  // An unknown whose diagonal entry is mere rounding gets the factor 0, which cuts it off.
  void normalise(int threads) {
    const Index n = a.rows(), k = Index(candidates.size()) / n;
    factors.resize(n);
    std::vector<double> roots(n);
    a.each_row(threads, [&](Index row) {
      double diagonal = 0;
      a.along(row, [&](Index column, double* value) { diagonal += column == row ? *value : 0; });
      const bool live = diagonal > rounding[row] && std::isfinite(diagonal);
      roots[row] = live ? std::sqrt(diagonal) : 0;
      factors[row] = live ? 1 / roots[row] : 0;
      rounding[row] = live ? rounding[row] / diagonal : 0;
      for (Index j = 0; j < k; ++j) candidates[row * k + j] *= roots[row];
    });
    // Gershgorin's bound for D^-1 A, which is 2 for any diagonally dominant matrix.
    std::vector<double> bounds(n);
    std::atomic<bool> small{true};
    a.each_row(threads, [&](Index row) {
      double sum = 0;
      a.along(row, [&](Index column, double* value) {
        *value = column == row ? 1 : *value * factors[row] * factors[column];
        if (!(std::fabs(*value) <= 2)) small = false;
        sum += std::fabs(*value) * roots[column];
      });
      bounds[row] = sum * factors[row];
    });
    sound = small;
    if (!sound) return;
    const double bound = *std::max_element(bounds.begin(), bounds.end());
    radius = estimate_radius(greater(1.0, lesser(bound, 2.0 * n)), threads);
  }

  // The rows of L^-1, with L L^T = a. Those whose pivot is mere rounding are left out.
  Rows inverse_factor() const {
    const Index n = a.rows();
    // Elimination on [a | I].
    std::vector<double> left(n * n), right(n * n);
    for (Index row = 0; row < n; ++row) {
      a.along(row, [&](Index column, const double* value) { left[row * n + column] = *value; });
      right[row * n + row] = factors[row] > 0;
    }
    for (Index i = 0; i < n; ++i) {
      double *upper = &left[i * n], *lower = &right[i * n], noise = 0;
      for (Index j = 0; j <= i; ++j) noise += lower[j] * lower[j] * rounding[j];
      const double scale = upper[i] > noise ? 1 / std::sqrt(upper[i]) : 0;
      for (Index j = i; j < n; ++j) upper[j] *= scale;
      for (Index j = 0; j <= i; ++j) lower[j] *= scale;
      for (Index row = i + 1; row < n; ++row) {
        const double multiple = upper[row];
        if (multiple == 0) continue;
        for (Index j = row; j < n; ++j) left[row * n + j] -= multiple * upper[j];
        for (Index j = 0; j <= i; ++j) right[row * n + j] -= multiple * lower[j];
      }
    }
    return Rows::build<1>(n, n, 1, n * n / 2, 1, [&](Index row, RowSum<1>& sum) {
      for (Index j = 0; j <= row; ++j) {
        if (right[row * n + j] != 0) *sum[j] = right[row * n + j];
      }
    });
  }

 private:
  // A few steps of Lanczos and a margin, unless they show that the bound is as good.
  double estimate_radius(double bound, int threads) const {
    constexpr int kSteps = 12;
    constexpr double kMargin = 1.1;
    const Index n = a.rows();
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
      a.each_row(threads, [&](Index row) {
        double sum = -length * w[row];
        a.along(row, [&](Index column, const double* value) { sum += *value * v[column]; });
        w[row] = sum;
      });
      const double alpha = diagonal.emplace_back(dot(v.data(), w.data()));
      for (Index row = 0; row < n; ++row) w[row] -= alpha * v[row];
      length = beside.emplace_back(std::sqrt(dot(w.data(), w.data())));
      v.swap(w);
      estimate = kMargin * largest_eigenvalue(diagonal, beside, bound);
    }
    return estimate < 0.95 * bound ? greater(1.0, estimate) : bound;
  }
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
