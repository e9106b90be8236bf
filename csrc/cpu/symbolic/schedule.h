// Deals a factor's supernodes out to threads.
#pragma once

#include "cpu/symbolic/structure.h"

namespace ttcg::symbolic {

// Each thread works alone on whole subtrees. The supernodes above those are taken in turn, and all
// threads share the large ones. It is fixed beforehand, so that results do not depend on timing.
struct Schedule {
  struct Subtree {
    int first, root;  // its supernodes
  };
  std::vector<std::vector<Subtree>> shares;  // for each thread
  Ints top;
};

enum class Task { factorise, solve };

// Whether a supernode's work repays the barriers between threads that share it.
bool is_shared(const Supernode& s, Task task);

Schedule make_schedule(const Structure& structure, Task task, int threads);

// Where each supernode leaves its update for its parent: a square with a side of `below`.
struct UpdatePlaces {
  // A thin leaf leaves none, and its parent forms the product itself. Thousands of such leaves may
  // share a parent, as points do a few cameras, and their updates would dwarf the factor.
  static constexpr Index kImplicit = -1;

  std::vector<Index> starts;
  Index size = 0;
};
UpdatePlaces place_updates(const Structure& structure, const Schedule& schedule);

}  // namespace ttcg::symbolic
