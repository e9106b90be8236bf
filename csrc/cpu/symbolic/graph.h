// The graph of a sparse matrix, as the orderings and the symbolic factorisation take it.
//
// This folder has no vector code, and is compiled only once.
#pragma once

#include <vector>

#include "core/problem.h"

namespace ttcg::symbolic {

using Ints = std::vector<std::int32_t>;

// Undirected, with no loops and no repeated edges. A node stands for the unknowns whose rows have
// one pattern, such as the displacements at a point. A complex unknown counts as two real ones.
struct Graph {
  Ints starts, neighbours;
  Ints member_starts, members;  // the real unknowns of each node

  int nodes() const { return int(starts.size()) - 1; }
  int unknowns() const { return int(members.size()); }
  int degree(int node) const { return starts[node + 1] - starts[node]; }
  int weight(int node) const { return member_starts[node + 1] - member_starts[node]; }

  template <class Visit>
  TTCG_INLINE void around(int node, const Visit& visit) const {
    const std::int32_t *next = neighbours.data() + starts[node], *end = next + degree(node);
    for (; next < end; ++next) visit(*next);
  }
};

// Of the pattern and its transpose together. Throws if an index is malformed.
Graph read_graph(const Matrix& matrix, Index n, int parts, int threads);

}  // namespace ttcg::symbolic
