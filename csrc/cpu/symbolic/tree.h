// Permutations and forests. In a forest, each parent comes after its children.
#pragma once

#include <stdexcept>

#include "cpu/symbolic/ordering.h"

namespace ttcg::symbolic {

inline void require_intact(bool intact) {
  if (!intact) throw std::invalid_argument("the factor's structure is malformed: build it again");
}

inline Ints inverse(const Ints& permutation) {
  Ints result(permutation.size(), kNone);
  for (std::size_t i = 0; i < permutation.size(); ++i) {
    require_intact(std::size_t(permutation[i]) < result.size() && result[permutation[i]] == kNone);
    result[permutation[i]] = int(i);
  }
  return result;
}

// A forest renumbered so that each subtree is a stretch that ends with its root.
struct Postorder {
  explicit Postorder(const Ints& parents)
      : old(parents.size()), parent(parents.size()), first_descendant(parents.size()) {
    const int n = int(parents.size());
    Ints sizes(n, 1), free_end(n), place(n);
    for (int j = 0; j < n; ++j) {
      if (parents[j] != kNone) sizes[parents[j]] += sizes[j];
    }
    // From the roots down, each subtree takes the last free stretch of its parent's.
    for (int j = n - 1, end_of_roots = n; j >= 0; --j) {
      int& end = parents[j] == kNone ? end_of_roots : free_end[parents[j]];
      const int at = free_end[j] = place[j] = end - 1;
      end -= sizes[j];
      old[at] = j;
      parent[at] = parents[j] == kNone ? kNone : place[parents[j]];
      first_descendant[at] = end;
    }
  }

  Ints old, parent, first_descendant;
};

}  // namespace ttcg::symbolic
