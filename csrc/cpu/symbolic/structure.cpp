#include "cpu/symbolic/structure.h"

#include <numeric>
#include <stdexcept>
#include <utility>

namespace ttcg::symbolic {
namespace {

constexpr int kNone = -1;

void require_intact(bool intact) {
  if (!intact) throw std::invalid_argument("the factor's structure is malformed: build it again");
}

Ints inverse(const Ints& permutation) {
  Ints result(permutation.size(), kNone);
  for (std::size_t i = 0; i < permutation.size(); ++i) {
    require_intact(std::size_t(permutation[i]) < result.size() && result[permutation[i]] == kNone);
    result[permutation[i]] = int(i);
  }
  return result;
}

// The elimination tree, with the nodes numbered in a postorder of it.
struct Tree {
  Ints order, parent;
  Ints first_descendant;
};

// Liu's algorithm, with path compression.
Tree elimination_tree(const Graph& graph, const Ints& order) {
  const int n = graph.nodes();
  const Ints position = inverse(order);
  Ints parent(n, kNone), ancestor(n, kNone), sizes(n, 1);
  for (int j = 0; j < n; ++j) {
    graph.around(order[j], [&](int other) {
      for (int i = position[other], above; i < j; i = above) {
        above = ancestor[i];
        ancestor[i] = j;
        if (above != kNone) continue;
        parent[i] = j;
        sizes[j] += sizes[i];
        break;
      }
    });
  }
  // From the roots down, each subtree takes the last free stretch of its parent's.
  Tree tree{Ints(n), Ints(n), Ints(n)};
  Ints &free_end = ancestor, place(n);
  for (int j = n - 1, end_of_roots = n; j >= 0; --j) {
    int& end = parent[j] == kNone ? end_of_roots : free_end[parent[j]];
    const int at = free_end[j] = place[j] = end - 1;
    end -= sizes[j];
    tree.order[at] = order[j];
    tree.parent[at] = parent[j] == kNone ? kNone : place[parent[j]];
    tree.first_descendant[at] = end;
  }
  return tree;
}

// The unknowns below each node in L. A row's entries form a subtree, which is counted at its leaves
// and taken off where their paths meet (Gilbert, Ng and Peyton, 1994).
Ints count_rows(const Graph& graph, const Tree& tree) {
  const int n = graph.nodes();
  const Ints position = inverse(tree.order);
  Ints counts(n), last_entry(n, kNone), set(n);
  std::iota(set.begin(), set.end(), 0);
  for (int j = 0; j < n; ++j) {
    const int node = tree.order[j], first = tree.first_descendant[j];
    graph.around(node, [&](int row) {
      if (position[row] < j) return;
      int meeting = std::exchange(last_entry[row], j);
      if (meeting >= first) return;
      counts[j] += graph.weight(row);
      if (meeting == kNone) return;
      while (set[meeting] != meeting) meeting = set[meeting] = set[set[meeting]];
      counts[meeting] -= graph.weight(row);
    });
    if (first < j) counts[j] -= graph.weight(node);
    if (tree.parent[j] == kNone) continue;
    set[j] = tree.parent[j];
    counts[tree.parent[j]] += counts[j];
  }
  return counts;
}

// Whether a supernode costs more than so many zeros would, over a factorisation and a few solves.
// The times are nanoseconds: for each zero, for a supernode, and for passing on its update.
bool is_worth_merging(double zeros, double height, double below) {
  return zeros * (4 + 0.02 * height) < 300 + below * (8 + 0.25 * below);
}

// For each node, the last node of its supernode.
Ints find_supernodes(const Graph& graph, const Tree& tree, const Ints& below, bool merges) {
  const int n = graph.nodes();
  Ints last(n), widths(n);
  std::vector<Index> zeros(n);
  for (int j = 0; j < n; ++j) {
    last[j] = j;
    widths[j] = graph.weight(tree.order[j]);
    for (int child = j - 1; child >= tree.first_descendant[j];
         child = tree.first_descendant[child] - 1) {
      const Index height = Index(widths[j]) + below[j];
      const Index added = widths[child] * (height - below[child]);
      const Index all = zeros[j] + zeros[child] + added;
      if (added && !(merges && is_worth_merging(all, height + widths[child], below[child]))) {
        continue;
      }
      last[child] = j;
      widths[j] += widths[child];
      zeros[j] = all;
    }
  }
  for (int j = n - 1; j >= 0; --j) last[j] = last[last[j]];
  return last;
}

// Given each supernode's width and count of rows below. Returns the sum of those counts.
Index lay_out(Structure& structure) {
  Index rows = 0;
  int first = 0;
  for (Supernode& s : structure.supernodes) {
    s.first = first;
    s.rows = rows;
    s.values = structure.entries;
    first += s.width;
    rows += s.below;
    structure.entries += s.entries();
    structure.flops += s.flops();
    structure.updates += double(s.below) * s.below;
    structure.tallest = greater(structure.tallest, s.height());
  }
  return rows;
}

// Row by row, so that each list comes out sorted.
void list_rows(const Graph& graph, const Ints& nodes, const Ints& owner, Structure& structure) {
  struct Cursor {
    Index next;
    int parent, last_row;
  };
  std::vector<Cursor> cursors;
  cursors.reserve(structure.supernodes.size());
  for (const Supernode& s : structure.supernodes) cursors.push_back({s.rows, s.parent, kNone});
  std::int32_t* rows = structure.rows.data();
  int row = 0;
  for (int node : nodes) {
    const int own = owner[node], weight = graph.weight(node);
    graph.around(node, [&](int other) {
      for (int s = owner[other]; s < own && cursors[s].last_row != row; s = cursors[s].parent) {
        cursors[s].last_row = row;
        rows[cursors[s].next++] = row;
        for (int i = 1; i < weight; ++i) rows[cursors[s].next++] = row + i;
      }
    });
    row += weight;
  }
}

}  // namespace

Structure analyse(const Graph& graph, const Ints& order, bool merges, Index most_entries) {
  const int n = graph.nodes();
  require_intact(int(order.size()) == n);
  const Tree tree = elimination_tree(graph, order);
  const Ints below = count_rows(graph, tree), last = find_supernodes(graph, tree, below, merges);

  Structure structure;
  Ints number(n), owner(n), starts{0};
  for (int j = 0; j < n; ++j) {
    if (last[j] != j) continue;
    number[j] = int(structure.supernodes.size());
    structure.supernodes.push_back({0, 0, below[j], tree.parent[j], 0, 0});
  }
  starts.resize(structure.supernodes.size() + 1);
  for (Supernode& s : structure.supernodes) {
    if (s.parent != kNone) s.parent = number[last[s.parent]];
  }
  for (int j = 0; j < n; ++j) {
    const int node = tree.order[j], s = owner[node] = number[last[j]];
    structure.supernodes[s].width += graph.weight(node);
    ++starts[s + 1];
  }
  const Index rows = lay_out(structure);
  if (structure.entries > most_entries) return structure;

  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  Ints& nodes = number;
  for (int node : tree.order) nodes[starts[owner[node]]++] = node;
  structure.order.reserve(graph.unknowns());
  for (int node : nodes) {
    for (int i = graph.member_starts[node]; i < graph.member_starts[node + 1]; ++i) {
      structure.order.push_back(graph.members[i]);
    }
  }
  structure.position = inverse(structure.order);
  structure.rows.resize(rows);
  list_rows(graph, nodes, owner, structure);
  return structure;
}

Structure dense_structure(Index size) {
  Structure structure;
  structure.order.resize(size);
  std::iota(structure.order.begin(), structure.order.end(), 0);
  structure.position = structure.order;
  if (size) structure.supernodes.push_back({0, int(size), 0, kNone, 0, 0});
  lay_out(structure);
  return structure;
}

Ints pack(const Structure& structure) {
  Ints list{int(structure.supernodes.size())};
  for (const Supernode& s : structure.supernodes) list.insert(list.end(), {s.width, s.below});
  list.insert(list.end(), structure.order.begin(), structure.order.end());
  list.insert(list.end(), structure.rows.begin(), structure.rows.end());
  return list;
}

Structure unpack(const std::int32_t* list, Index length, Index size) {
  require_intact(length >= 1 && list[0] >= 0 && 1 + 2 * Index(list[0]) + size <= length);
  const std::int32_t *next = list + 1, *end = list + length;
  Structure structure;
  Ints owner;
  for (int s = 0; s < list[0]; ++s, next += 2) {
    const Index width = next[0], below = next[1];
    require_intact(width > 0 && below >= 0 && Index(owner.size()) + width + below <= size);
    structure.supernodes.push_back({0, int(width), int(below), kNone, 0, 0});
    owner.insert(owner.end(), width, s);
  }
  require_intact(Index(owner.size()) == size && size + lay_out(structure) == end - next);
  structure.order.assign(next, next + size);
  structure.position = inverse(structure.order);
  structure.rows.assign(next + size, end);
  for (Supernode& s : structure.supernodes) {
    int previous = s.first + s.width - 1;
    for (Index at = s.rows; at < s.rows + s.below; ++at) {
      require_intact(previous < structure.rows[at] && structure.rows[at] < size);
      previous = structure.rows[at];
    }
    if (s.below) s.parent = owner[structure.rows[s.rows]];
  }
  return structure;
}

}  // namespace ttcg::symbolic
