// Which links between a level's nodes are strong. Aggregates and the prolongation follow only
// those.
#pragma once

#include "cpu/preconditioners/multigrid/multigrid.h"
#include "cpu/preconditioners/multigrid/rows.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// A node is a block of unknowns that stay together. The links' weights may have either sign.
class Strength {
 public:
  // A link is strong if it has this fraction of the weight of its two nodes' heaviest links.
  Strength(const Rows& links, double fraction, int threads) : bar_(links.rows()) {
    const Index nodes = links.rows();
    Buffer<std::int32_t> heaviest(nodes);
    links.each_row(threads, [&](Index node) {
      double most = 0;
      Index found = node;
      links.along(node, [&](Index other, const double* weight) {
        const double size = other == node ? 0 : std::fabs(*weight);
        found = size > most ? other : found;
        most = greater(most, size);
      });
      heaviest[node] = std::int32_t(found);
      bar_[node] = std::sqrt(fraction * most);
    });

    // A node's heaviest link always counts, so that it joins some aggregate, and it comes first,
    // so that it is preferred.
    graph.crow.resize(nodes + 1);
    const auto along_others = [&](Index node, const auto& visit) {
      const Index first = heaviest[node];
      links.along(node, [&](Index other, const double* weight) {
        visit(other, (other != node) & (other != first) & is_strong(node, other, *weight));
      });
    };
    links.each_row(threads, [&](Index node) {
      std::int32_t count = heaviest[node] != node;
      along_others(node, [&](Index, bool strong) { count += strong; });
      graph.crow[node + 1] = count;
    });
    for (Index node = 0; node < nodes; ++node) graph.crow[node + 1] += graph.crow[node];
    graph.col.resize(graph.crow.back());
    links.each_row(threads, [&](Index node) {
      if (heaviest[node] == node) return;
      std::int32_t *first = graph.col.data() + graph.crow[node], *next = first + 1;
      along_others(node, [&](Index other, bool strong) {
        *(strong ? next : first) = std::int32_t(other);
        next += strong;
      });
      *first = heaviest[node];
    });
  }

  bool is_strong(Index node, Index other, double weight) const {
    return std::fabs(weight) > bar_[node] * bar_[other];
  }

  Graph graph;

 private:
  Buffer<double> bar_;
};

// The links between nodes, weighted by the norms of A's blocks.
inline Rows node_links(const Rows& a, Index block_size, int threads) {
  const Index nodes = a.rows() / block_size, count = a.entries() / (block_size * block_size);
  Rows links = Rows::build<1>(nodes, nodes, 1, count, threads, [&](Index node, RowSum<1>& sum) {
    for (Index row = node * block_size; row < (node + 1) * block_size; ++row) {
      a.along(row, [&](Index column, const double* value) {
        *sum[std::uint32_t(column) / std::uint32_t(block_size)] += *value * *value;
      });
    }
  });
  links.each_row(threads, [&](Index node) {
    links.along(node, [](Index, double* weight) { *weight = std::sqrt(*weight); });
  });
  return links;
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
