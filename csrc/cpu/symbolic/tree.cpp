// The elimination tree of a given order, and the counts of the factor's columns.
#include "cpu/symbolic/tree.h"

#include <numeric>
#include <utility>

namespace ttcg::symbolic {
namespace {

// Liu's algorithm (1986), with path compression.
Ints find_parents(const Graph& graph, const Ints& order) {
  const Ints position = inverse(order);
  Ints parent(order.size(), kNone), ancestor = parent;
  for (int j = 0; j < graph.nodes(); ++j) {
    graph.around(order[j], [&](int other) {
      for (int i = position[other]; i < j && i != kNone;) {
        if (ancestor[i] == kNone) parent[i] = j;
        i = std::exchange(ancestor[i], j);
      }
    });
  }
  return parent;
}

// The unknowns below each node in L. A row's entries form a subtree, which is counted at its leaves
// and taken off where their paths meet (Gilbert, Ng and Peyton, 1994).
Ints count_rows(const Graph& graph, const Ints& order, const Postorder& tree) {
  const int n = graph.nodes();
  const Ints position = inverse(order);
  Ints counts(n), last_entry(n, kNone), set(n);
  std::iota(set.begin(), set.end(), 0);
  for (int j = 0; j < n; ++j) {
    const int first = tree.first_descendant[j];
    graph.around(order[j], [&](int row) {
      if (position[row] < j) return;
      int meeting = std::exchange(last_entry[row], j);
      if (meeting >= first) return;
      counts[j] += graph.weight(row);
      if (meeting == kNone) return;
      while (set[meeting] != meeting) meeting = set[meeting] = set[set[meeting]];
      counts[meeting] -= graph.weight(row);
    });
    if (first < j) counts[j] -= graph.weight(order[j]);
    if (tree.parent[j] == kNone) continue;
    set[j] = tree.parent[j];
    counts[tree.parent[j]] += counts[j];
  }
  return counts;
}

}  // namespace

Elimination eliminate_in_order(const Graph& graph, const Ints& order) {
  const int n = graph.nodes();
  require_intact(int(order.size()) == n);
  const Postorder tree(find_parents(graph, order));
  Elimination result{Ints(n), std::vector<Elimination::Pivot>(n)};
  for (int j = 0; j < n; ++j) result.order[j] = order[tree.old[j]];
  const Ints below = count_rows(graph, result.order, tree);
  for (int j = 0; j < n; ++j) result.pivots[j] = {j, 1, below[j], tree.parent[j]};
  return result;
}

}  // namespace ttcg::symbolic
