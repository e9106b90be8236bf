// One level of multigrid's set-up: its scaled matrix, and its near-null
// vectors.
#pragma once

#include <limits>

#include "cpu/preconditioners/multigrid/dense.h"
#include "cpu/preconditioners/multigrid/radius.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// A node has b unknowns, and there are k near-null vectors.
template <int B, int K>
struct Level {
  Extent<B> b;
  Extent<K> k;
  Rows<double, B * B> a;           // a block for each pair of linked nodes
  std::vector<double> candidates;  // the near-null vectors: (row, k)
  std::vector<double> rounding;    // how much of each diagonal entry may be rounding error
  double radius = 1;               // just above the largest eigenvalue
  bool sound = true;               // false if it is plainly not positive definite

  Index nodes() const { return a.rows(); }
  Index size() const { return a.rows() * b; }
  const double* candidates_at(Index node) const { return candidates.data() + node * b * k; }

  // Scales each unknown to a unit diagonal entry. Returns the factors, with 0 where it cannot.
  std::vector<double> scale_unknowns(int threads) {
    std::vector<double> factors(size());
    each_diagonal_block(threads, [&](Index node, const double* block) {
      for (Index i = 0, row = node * b; i < b; ++i, ++row) {
        const double entry = block[i * b + i];
        const double root = entry > 0 && std::isfinite(entry) ? std::sqrt(entry) : 0;
        factors[row] = root > 0 ? 1 / root : 0;
        for (Index j = 0; j < k; ++j) candidates[row * k + j] *= root;
      }
    });
    for (double factor : factors) sound &= factor > 0;
    scale_blocks(factors, threads, [&](Index node, Index other, double* block) {
      scale_block(block, &factors[node * b], &factors[other * b]);
    });
    return factors;
  }

  // Makes each diagonal block the identity, so that the smoother solves for a node's unknowns
  // together. Returns the blocks' inverse Cholesky factors. These cut off what is mere rounding.
  std::vector<double> scale_nodes(int threads) {
    std::vector<double> factors(size() * b);
    each_diagonal_block(threads, [&](Index node, double* block) {
      factor_and_invert(block, &factors[node * b * b], &rounding[node * b], b);
      double* own = &candidates[node * b * k];
      for (Index i = 0; i < b; ++i) {
        for (Index j = 0; j < k; ++j) own[i * k + j] *= block[i * b + i];
        for (Index l = i + 1; l < b; ++l) {
          for (Index j = 0; j < k; ++j) own[i * k + j] += block[i * b + l] * own[l * k + j];
        }
      }
    });
    scale_blocks(factors, threads, [&](Index node, Index other, double* block) {
      if (other == node) return void(std::fill_n(block, b * b, 0.0));
      times_transposed_lower(block, &factors[other * b * b], b, b);
      lower_times(&factors[node * b * b], block, b);
    });
    return factors;
  }

  // The rows of L^-1, with L L^T = a. Those whose pivot is mere rounding are left out.
  Rows<float, 1> inverse_factor() const {
    const Index n = size();
    std::vector<double> dense(n * n), inverse(n * n), noise = rounding;
    for (Index node = 0; node < nodes(); ++node) {
      a.along(node, [&](Index other, const double* block) {
        for (Index i = 0; i < b; ++i) {
          std::copy_n(block + i * b, Index(b), &dense[(node * b + i) * n + other * b]);
        }
      });
    }
    factor_and_invert(dense.data(), inverse.data(), noise.data(), n);
    return Rows<float, 1>::build(n, n, 1, n * n / 2, 1, [&] {
      return [&](Index row, RowSum<1>& sum) {
        for (Index j = 0; j <= row; ++j) {
          if (inverse[row * n + j] != 0) *sum[j] = inverse[row * n + j];
        }
      };
    });
  }

 private:
  // A row whose other entries sum to less than this needs no coarse level.
  static constexpr double kDominant = 0.2;
  static constexpr double kWide = 2.2;  // how far any row's circle may reach and not be damped

  template <class Visit>
  void each_diagonal_block(int threads, const Visit& visit) {
    a.each_row(threads, [&](Index node) {
      a.any(node, [&](Index other, double* block) {
        if (other == node) visit(node, block);
        return other == node;
      });
    });
  }

  // Calls scale(node, other, block) for each block. Then bounds the spectrum by Gershgorin's
  // circles, in units in which the near-null vectors are of size 1: that gives 2 for diffusion.
  template <class Scale>
  void scale_blocks(std::vector<double>& factors, int threads, const Scale& scale) {
    const std::vector<double> units = normalise_candidates();
    std::vector<double> circles(size());
    std::atomic<bool> small{true};
    a.each_row(threads, [&](Index node) {
      double local[B ? B : 1] = {};  // stays in registers
      double *own = &circles[node * b], *sums = B ? local : own;
      bool within = true;
      a.along(node, [&](Index other, double* block) {
        scale(node, other, block);
        for (Index i = 0; i < b; ++i) {
          block[i * b + i] = other == node ? 0 : block[i * b + i];
          for (Index j = 0; j < b; ++j) {
            within &= std::fabs(block[i * b + j]) <= 2;
            sums[i] += std::fabs(block[i * b + j]) * units[other * b + j];
          }
          block[i * b + i] = other == node ? 1 : block[i * b + i];
        }
      });
      if (!within) small = false;
      for (Index i = 0, row = node * b; i < b; ++i, ++row) {
        own[i] = sums[i] / units[row];
        // An unknown that a penalty holds would pin its whole aggregate.
        if (own[i] < kDominant) std::fill_n(&candidates[row * k], Index(k), 0.0);
      }
    });
    sound &= small;
    if (!sound) return;
    for (double& circle : circles) circle += 1;
    damp_outliers(circles, factors, threads);
    const double bound = *std::max_element(circles.begin(), circles.end());
    circles = {};
    radius = estimate_radius(a, b, lesser(bound, 2.0 * size()), threads);
  }

  // A few rows with wide circles, as at slivers, would set the radius, and so weaken the smoother
  // for all the others. They are scaled down further, and their circles and factors with them.
  void damp_outliers(std::vector<double>& circles, std::vector<double>& factors, int threads) {
    std::vector<double> sample;
    for (Index row = 0; row < size(); row += 1 + size() / 1000) sample.push_back(circles[row]);
    const auto middle = sample.begin() + sample.size() / 2;
    std::nth_element(sample.begin(), middle, sample.end());
    const double cap = greater(kWide, *middle);
    if (*std::max_element(circles.begin(), circles.end()) <= cap) return;

    std::vector<double> damping(size(), 1.0);
    a.each_row(threads, [&](Index node) {
      for (Index i = 0, row = node * b; i < b; ++i, ++row) {
        if (circles[row] <= cap) continue;
        double plain = 0;  // the circle in the matrix's own units, should the vectors be poor
        a.along(node, [&](Index, const double* block) {
          for (Index j = 0; j < b; ++j) plain += std::fabs(block[i * b + j]);
        });
        const double ratio = lesser(1.0, cap / lesser(plain, circles[row]));
        const double root = damping[row] = std::sqrt(ratio);
        circles[row] *= ratio;
        rounding[row] *= ratio;
        for (Index j = 0; j < k; ++j) candidates[row * k + j] /= root;
        const Index width = Index(factors.size()) / size();
        for (Index j = 0; j < width; ++j) factors[row * width + j] *= root;
      }
    });
    a.each_row(threads, [&](Index node) {
      a.along(node, [&](Index other, double* block) {
        scale_block(block, &damping[node * b], &damping[other * b]);
      });
    });
  }

  TTCG_INLINE void scale_block(double* block, const double* left, const double* right) const {
    for (Index i = 0; i < b; ++i) {
      for (Index j = 0; j < b; ++j) block[i * b + j] = block[i * b + j] * left[i] * right[j];
    }
  }

  // The vectors have taken on the square root of A's scale, and their squares must stay in range.
  // Returns each row's largest entry, or a tiny positive number.
  std::vector<double> normalise_candidates() {
    double largest = std::numeric_limits<double>::min();
    for (double value : candidates) largest = greater(largest, std::fabs(value));
    std::vector<double> units(size(), 1e-150);
    for (Index row = 0; row < size(); ++row) {
      for (Index j = 0; j < k; ++j) {
        units[row] = greater(units[row], std::fabs(candidates[row * k + j] *= 1 / largest));
      }
    }
    return units;
  }
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
