// Greedy elimination on a quotient graph.
#pragma once

#include "cpu/symbolic/graph.h"

namespace ttcg::symbolic {

// Writes an order of the nodes `part` to `order`. All their other neighbours come later.
void order_by_minimum_degree(const Graph& graph, const Ints& part, std::int32_t* order);

}  // namespace ttcg::symbolic
