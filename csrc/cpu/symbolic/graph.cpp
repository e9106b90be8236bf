#include "cpu/symbolic/graph.h"

#include <algorithm>
#include <atomic>
#include <limits>
#include <numeric>

#include "cpu/operators/sparse.h"

namespace ttcg::symbolic {
namespace {

// For each row, the first of its neighbours that has the same list of columns, or itself.
template <class Integer>
Ints find_twins(const Pattern<Integer> pattern, int threads) {
  const Index n = pattern.rows;
  std::vector<std::uint32_t> sums(n);
  std::atomic<bool> well_formed{pattern.covers_all_entries()};
  parallel_for(threads, threads, [&](Index part) {
    const Range rows = share(n, part, threads);
    for (Index row = rows.begin; row < rows.end; ++row) {
      std::uint32_t sum = 0;
      if (!pattern.along(row, [&](Index, Index column) { sum += column; })) well_formed = false;
      sums[row] = sum;
    }
  });
  require_well_formed(well_formed);

  Ints twins(n);
  parallel_for(threads, threads, [&](Index part) {
    const Range rows = share(n, part, threads);
    const Integer *crow = pattern.crow, *col = pattern.col;
    for (Index row = rows.begin; row < rows.end; ++row) {
      twins[row] = row;
      for (Index entry = crow[row]; entry < crow[row + 1] && col[entry] < row; ++entry) {
        const Index other = col[entry];
        if (sums[other] != sums[row]) continue;
        if (!std::equal(col + crow[row], col + crow[row + 1], col + crow[other],
                        col + crow[other + 1])) {
          continue;
        }
        twins[row] = other;
        break;
      }
    }
  });
  return twins;
}

// Also says no if the lists are not sorted.
bool is_symmetric(const Graph& graph) {
  Ints next(graph.starts.begin(), graph.starts.end() - 1);
  for (int node = 0; node < graph.nodes(); ++node) {
    // Its links to earlier nodes have been matched by now, so only later ones may be left.
    for (int at = next[node]; at < graph.starts[node + 1]; ++at) {
      const int other = graph.neighbours[at], mirror = next[other]++;
      if (other < node || mirror == graph.starts[other + 1]) return false;
      if (graph.neighbours[mirror] != node) return false;
    }
  }
  return true;
}

// Fills the graph's lists from links(node, add), which may repeat itself.
template <class Links>
void collect(Graph& graph, int nodes, Index most, const Links& links) {
  Ints starts(nodes + 1), neighbours(most + 1), last_seen(nodes, -1);
  int count = 0;
  for (int node = 0; node < nodes; ++node) {
    last_seen[node] = node;
    links(node, [&](int other) {
      neighbours[count] = other;
      count += last_seen[other] != node;
      last_seen[other] = node;
    });
    starts[node + 1] = count;
  }
  neighbours.resize(count);
  graph.starts = std::move(starts);
  graph.neighbours = std::move(neighbours);
}

void add_transpose(Graph& graph) {
  Graph mirror{Ints(graph.nodes() + 1), Ints(graph.neighbours.size()), {}, {}};
  for (int other : graph.neighbours) ++mirror.starts[other + 1];
  std::partial_sum(mirror.starts.begin(), mirror.starts.end(), mirror.starts.begin());
  Ints next = mirror.starts;
  for (int node = 0; node < graph.nodes(); ++node) {
    graph.around(node, [&](int other) { mirror.neighbours[next[other]++] = node; });
  }
  collect(graph, graph.nodes(), 2 * graph.neighbours.size(), [&](int node, const auto& add) {
    mirror.around(node, add);
    graph.around(node, add);
  });
}

template <class Integer>
Graph read(const Pattern<Integer> pattern, int parts, int threads) {
  const int n = int(pattern.rows);
  Graph graph{{}, {}, {0}, Ints(n * parts)};
  Ints node_of = find_twins(pattern, threads), first_rows;
  first_rows.reserve(n);
  Index links = 0;
  for (int row = 0; row < n; ++row) {
    const bool is_first = node_of[row] == row;
    node_of[row] = is_first ? int(first_rows.size()) : node_of[node_of[row]];
    if (!is_first) continue;
    first_rows.push_back(row);
    links += pattern.crow[row + 1] - pattern.crow[row];
  }
  const int nodes = int(first_rows.size());
  Ints& ends = graph.member_starts;
  ends.assign(nodes + 1, 0);
  for (int node : node_of) ends[node] += parts;
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  for (int row = n - 1; row >= 0; --row) {
    for (int part = parts - 1; part >= 0; --part) {
      graph.members[--ends[node_of[row]]] = row * parts + part;
    }
  }
  collect(graph, nodes, links, [&](int node, const auto& add) {
    pattern.along(first_rows[node], [&](Index, Index column) { add(node_of[column]); });
  });
  if (!is_symmetric(graph)) add_transpose(graph);
  return graph;
}

}  // namespace

Graph read_graph(const Matrix& matrix, Index n, int parts, int threads) {
  constexpr Index kThreadedEntries = 30'000;
  if (greater(matrix.nnz, n * parts) >= std::numeric_limits<std::int32_t>::max() / 2) {
    throw std::bad_alloc();
  }
  if (matrix.nnz < kThreadedEntries) threads = 1;
  return with_pattern(matrix, n, n, [&](auto pattern) { return read(pattern, parts, threads); });
}

}  // namespace ttcg::symbolic
