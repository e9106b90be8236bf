// Which links between a level's nodes are strong. Aggregates and the prolongation follow only
// those.
#pragma once

#include <numeric>

#include "cpu/preconditioners/multigrid/level.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// A link's weight is its conductance, or stiffness: -a_ij, in units in which the near-null vectors
// are of size 1. So a node in a soft material leans on a stiff neighbour, but not that on it; and
// the positive entries of slivers and high-order elements hold nothing together.
template <int B, int K>
class Strength {
 public:
  Strength(const Level<B, K>& level, int threads)
      : level_(level), bar_(level.nodes()), sizes_(B == 1 ? 0 : level.nodes()) {
    if (B != 1) level.a.each_row(threads, [&](Index node) { sizes_[node] = size_at(node); });
    level.a.each_row(threads, [&](Index node) {
      double most = 0, least = 0, next_least = 0;
      along(node, [&](Index, double weight) {
        most = greater(most, weight);
        next_least = lesser(next_least, greater(least, weight));
        least = lesser(least, weight);
      });
      bar_[node] = (-next_least > kStretched * most ? kStrongIfStretched : kStrong) * most;
    });
  }

  TTCG_INLINE double weight(Index node, Index other, const double* block) const {
    const auto b = level_.b;
    const auto k = level_.k;
    const double *left = level_.candidates_at(node), *right = level_.candidates_at(other);
    double pull = 0, square = 0;
    for (Index i = 0; i < b; ++i) {
      for (Index j = 0; j < b; ++j) {
        double product = left[i * k] * right[j * k];
        for (Index l = 1; l < k; ++l) product += left[i * k + l] * right[j * k + l];
        pull -= block[i * b + j] * product;
        square += block[i * b + j] * block[i * b + j];
      }
    }
    if (B == 1) return other == node ? 0 : pull;
    // A block that only shears has no pull, and is a link all the same.
    const double size = std::sqrt(square / b) * sizes_[node] * sizes_[other];
    return other == node ? 0 : pull < -kPushing * size ? -size : size;
  }

  // A link that is heavier than this is strong for the node. It is 0 if the node has none.
  double bar(Index node) const { return bar_[node]; }

  // Calls visit(other, weight) for a node's links.
  template <class Visit>
  TTCG_INLINE void along(Index node, const Visit& visit) const {
    level_.a.along(
        node, [&](Index other, const double* block) { visit(other, weight(node, other, block)); });
  }

 private:
  // Fractions of a node's heaviest link. Along stretched bilinear elements it has two links of
  // weight -1/2, which cancel those of 1/4 across the diagonals: these only seem strong.
  static constexpr double kStrong = 0.1, kStretched = 0.4, kStrongIfStretched = 0.3;
  static constexpr double kPushing = 0.3;  // of a block's size, from which on its sign is plain

  double size_at(Index node) const {
    const double* own = level_.candidates_at(node);
    return std::sqrt(std::inner_product(own, own + level_.b * level_.k, own, 0.0));
  }

  const Level<B, K>& level_;
  Buffer<double> bar_, sizes_;  // the latter of each node's near-null vectors
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
