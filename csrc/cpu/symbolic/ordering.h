// Orders of elimination that keep a Cholesky factor sparse.
#pragma once

#include "cpu/symbolic/graph.h"

namespace ttcg::symbolic {

inline constexpr int kNone = -1;

// An order, cut into pivots: consecutive nodes that have the same rows below them in the factor.
struct Elimination {
  struct Pivot {
    int first, nodes;  // in `order`
    int below;         // in unknowns
    int parent;        // the later pivot that has the first of those, or kNone
  };
  Ints order;
  std::vector<Pivot> pivots;
};

// The best that takes about as long as a few dozen products with the matrix.
Elimination eliminate_quickly(const Graph& graph, int threads);

// Throws unless `order` is a permutation of the nodes.
Elimination eliminate_in_order(const Graph& graph, const Ints& order);

// Of the nodes `part`, all of whose other neighbours come later. A parent among those is
// `pivots.size()`. There are no pivots if it has had to place some nodes without eliminating them.
Elimination eliminate_by_minimum_degree(const Graph& graph, const Ints& part);

// What one breadth-first search suggests for a factor, at a small part of an ordering's cost.
struct Forecast {
  double width;  // the unknowns in a typical level of the search, or in a row of the band
  double dimension;
  bool is_band;  // so narrow a one that no ordering would gain
};
Forecast forecast(const Graph& graph);

}  // namespace ttcg::symbolic
