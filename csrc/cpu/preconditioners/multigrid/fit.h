// The near-null vectors on each aggregate, as Q R. Q is the tentative prolongation, and R holds the
// coarse level's near-null vectors.
#pragma once

#include <numeric>

#include "cpu/preconditioners/multigrid/level.h"
#include "cpu/preconditioners/multigrid/multigrid.h"

namespace ttcg {
inline namespace TTCG_TARGET {

struct Fit {
  std::vector<double> q, r;  // (row, k) and (aggregate, k, k)
};

// Gram-Schmidt, twice over, on the rows that each_row(visit) visits. A vector that depends on those
// before it leaves zeros in Q, and on R's diagonal.
template <class EachRow, class Size>
void orthonormalise(const EachRow& each_row, double* r, Size k) {
  constexpr double kDependent = 1e-10;
  const auto dot = [&](Index i, Index j) {
    double sum = 0;
    each_row([&](const double* row) { sum += row[i] * row[j]; });
    return sum;
  };
  for (Index j = 0; j < k; ++j) {
    const double before = std::sqrt(dot(j, j));
    for (Index step = 0; step < 2 * j; ++step) {
      const Index i = step < j ? step : step - j;
      const double overlap = dot(i, j);
      each_row([&](double* row) { row[j] -= overlap * row[i]; });
      r[i * k + j] += overlap;
    }
    const double length = j ? std::sqrt(dot(j, j)) : before;
    r[j * k + j] = length > kDependent * before ? length : 0;
    const double scale = r[j * k + j] > 0 ? 1 / length : 0;
    each_row([&](double* row) { row[j] *= scale; });
  }
}

template <int B, int K>
Fit fit_candidates(const Level<B, K>& level, const Aggregates& aggregates, int threads) {
  // The nodes by aggregate, after those that have none.
  std::vector<Index> ends(aggregates.count + 2);
  std::vector<std::int32_t> members(level.nodes());
  for (const Index owner : aggregates.owner) ++ends[owner + 2];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  for (Index node = 0; node < level.nodes(); ++node) {
    members[ends[aggregates.owner[node] + 1]++] = std::int32_t(node);
  }

  const auto b = level.b;
  const auto k = level.k;
  Fit fit{level.candidates, std::vector<double>(aggregates.count * k * k)};
  each_range(aggregates.count, level.size() * k * k, threads, [&](Range own) {
    for (Index aggregate = own.begin; aggregate < own.end; ++aggregate) {
      const auto each_row = [&](const auto& visit) {
        for (Index at = ends[aggregate]; at < ends[aggregate + 1]; ++at) {
          for (Index i = 0; i < b; ++i) visit(&fit.q[(members[at] * b + i) * k]);
        }
      };
      orthonormalise(each_row, &fit.r[aggregate * k * k], k);
    }
  });
  return fit;
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
