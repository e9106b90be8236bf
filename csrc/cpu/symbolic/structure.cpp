#include "cpu/symbolic/structure.h"

#include <numeric>

#include "cpu/symbolic/tree.h"

namespace ttcg::symbolic {
namespace {

// Whether a supernode costs more than so many zeros would, over a factorisation and a few solves.
// The times are nanoseconds: for each zero, for a supernode, and for passing on its update.
bool is_worth_merging(double zeros, double height, double below) {
  return zeros * (4 + 0.02 * height) < 300 + below * (8 + 0.25 * below);
}

// For each pivot, the last one of its supernode. That one's width becomes the supernode's.
Ints find_supernodes(const Postorder& tree, const Ints& below, Ints& widths, bool merges) {
  const int count = int(below.size());
  Ints last(count);
  std::vector<Index> zeros(count);
  for (int j = 0; j < count; ++j) {
    last[j] = j;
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
  for (int j = count - 1; j >= 0; --j) last[j] = last[last[j]];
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
  Ints reached(cursors.size() + 1);
  int row = 0;
  for (int node : nodes) {
    const int own = owner[node], weight = graph.weight(node);
    int count = 0;
    // Free of branches, which no processor could predict here.
    const auto reach = [&](int s) {
      reached[count] = s;
      count += (s < own) & (cursors[s].last_row != row);
      cursors[s].last_row = row;
    };
    graph.around(node, [&](int other) { reach(owner[other]); });
    for (int i = 0; i < count; ++i) {
      Cursor& cursor = cursors[reached[i]];
      rows[cursor.next++] = row;
      for (int k = 1; k < weight; ++k) rows[cursor.next++] = row + k;
      reach(cursor.parent);
    }
    row += weight;
  }
}

}  // namespace

Structure analyse(const Graph& graph, const Elimination& elimination, bool merges,
                  Index most_entries) {
  const int count = int(elimination.pivots.size());
  Ints parents(count), below(count), widths(count);
  for (int j = 0; j < count; ++j) parents[j] = elimination.pivots[j].parent;
  const Postorder tree(parents);
  const auto each_node = [&](int j, const auto& visit) {
    const Elimination::Pivot& pivot = elimination.pivots[tree.old[j]];
    for (int i = pivot.first; i < pivot.first + pivot.nodes; ++i) visit(elimination.order[i]);
  };
  for (int j = 0; j < count; ++j) {
    below[j] = elimination.pivots[tree.old[j]].below;
    each_node(j, [&](int node) { widths[j] += graph.weight(node); });
  }
  const Ints last = find_supernodes(tree, below, widths, merges);

  Structure structure;
  Ints& number = parents;
  for (int j = 0; j < count; ++j) {
    if (last[j] != j) continue;
    number[j] = int(structure.supernodes.size());
    structure.supernodes.push_back({0, widths[j], below[j], tree.parent[j], 0, 0});
  }
  for (Supernode& s : structure.supernodes) {
    if (s.parent != kNone) s.parent = number[last[s.parent]];
  }
  const Index rows = lay_out(structure);
  if (structure.entries > most_entries) return structure;

  Ints starts(structure.supernodes.size() + 1), owner(graph.nodes()), nodes(graph.nodes());
  for (int j = 0; j < count; ++j)
    starts[number[last[j]] + 1] += elimination.pivots[tree.old[j]].nodes;
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (int j = 0; j < count; ++j) {
    const int s = number[last[j]];
    each_node(j, [&](int node) { owner[nodes[starts[s]++] = node] = s; });
  }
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
