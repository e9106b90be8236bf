// Orderings from breadth-first searches, whose levels are cheap separators.
#include "cpu/symbolic/ordering.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <optional>

#include "cpu/interrupt.h"
#include "cpu/parallel.h"

namespace ttcg::symbolic {
namespace {

// The nodes in the order in which a search reaches them, one connected component after another.
struct Levels {
  Ints nodes, starts{0};
  int first_of_largest = 0, largest = 0;  // that component's first level, and its nodes

  int count() const { return int(starts.size()) - 1; }
  int width(int level) const { return starts[level + 1] - starts[level]; }
};

// Each component is searched from its first node in `seeds`, which lists them all.
Levels search(const Graph& graph, const Ints& seeds) {
  Levels levels{Ints(graph.nodes() + 1)};
  std::vector<std::uint16_t> seen(graph.nodes());  // not a char, whose stores may alias anything
  std::int32_t* queue = levels.nodes.data();
  int head = 0, tail = 0;
  for (int seed : seeds) {
    if (seen[seed]) continue;
    const int first = levels.count(), before = tail;
    seen[queue[tail++] = seed] = 1;
    while (head < tail) {
      for (const int end = levels.starts.emplace_back(tail); head < end; ++head) {
        graph.around(queue[head], [&](int other) {
          queue[tail] = other;
          tail += 1 - seen[other];
          seen[other] = 1;
        });
      }
    }
    if (tail - before <= levels.largest) continue;
    levels.first_of_largest = first;
    levels.largest = tail - before;
  }
  levels.nodes.pop_back();
  return levels;
}

Ints natural_order(const Graph& graph) {
  Ints order(graph.nodes());
  std::iota(order.begin(), order.end(), 0);
  return order;
}

// The entries below the diagonal of a factor in the given order, if it is a narrow, full band.
double band_entries(const Graph& graph) {
  constexpr double kMostFill = 1.5;
  const double most = kMostFill * double(graph.neighbours.size()) / 2;
  double envelope = 0;
  for (int node = 0; node < graph.nodes() && envelope <= most; ++node) {
    int first = node;
    graph.around(node, [&](int other) { first = lesser(first, other); });
    envelope += node - first;
  }
  return envelope <= most ? envelope : -1;
}

// Two parts with no link between them, and the separator.
using Bisection = std::array<Ints, 3>;

// At a level of a search from a far node, if one is narrow enough to add little to the factor.
std::optional<Bisection> bisect(const Graph& graph) {
  // The cube of a separator's unknowns that costs a factor as much as two threads save on a link.
  constexpr double kCubeForLink = 750, kLeastPart = 0.35;
  const int n = graph.nodes();
  Levels levels = search(graph, natural_order(graph));
  std::reverse(levels.nodes.begin(), levels.nodes.end());
  levels = search(graph, levels.nodes);

  const double weight = double(graph.unknowns()) / n, links = double(graph.neighbours.size());
  int best = -1;
  double best_gain = 0;
  for (int level = 0; level < levels.count(); ++level) {
    const double part = lesser(levels.starts[level], n - levels.starts[level + 1]) / double(n);
    const double gain = 2 * part * kCubeForLink * links - std::pow(levels.width(level) * weight, 3);
    if (part < kLeastPart || gain <= best_gain) continue;
    best = level;
    best_gain = gain;
  }
  if (best < 0) return {};
  std::vector<std::uint8_t> side(n);
  for (int i = levels.starts[best + 1]; i < n; ++i) side[levels.nodes[i]] = 1;
  for (int i = levels.starts[best]; i < levels.starts[best + 1]; ++i) {
    const int node = levels.nodes[i];
    graph.around(node, [&](int other) { side[node] = side[other] == 1 ? 2 : side[node]; });
  }
  Bisection parts;
  for (int node = 0; node < n; ++node) parts[side[node]].push_back(node);
  return parts;
}

// The two parts side by side, and then the separator as a single pivot.
Elimination eliminate_parts(const Graph& graph, const Bisection& parts) {
  Elimination halves[2], whole;
  Interrupt failure(nullptr);
  parallel_for(2, 2, [&](Index i) {
    failure.guard([&] { halves[i] = eliminate_by_minimum_degree(graph, parts[i]); });
  });
  failure.rethrow();
  const int last = int(halves[0].pivots.size() + halves[1].pivots.size());
  whole.pivots.reserve(last + 1);
  whole.order.reserve(graph.nodes());
  for (const Elimination& half : halves) {
    const int earlier = int(whole.pivots.size()), border = int(half.pivots.size());
    for (Elimination::Pivot pivot : half.pivots) {
      pivot.first += int(whole.order.size());
      if (pivot.parent != kNone)
        pivot.parent = pivot.parent == border ? last : earlier + pivot.parent;
      whole.pivots.push_back(pivot);
    }
    whole.order.insert(whole.order.end(), half.order.begin(), half.order.end());
  }
  const Ints& separator = parts[2];
  const Elimination::Pivot root{int(whole.order.size()), int(separator.size()), 0, kNone};
  if (root.nodes) whole.pivots.push_back(root);
  if (halves[0].pivots.empty() || halves[1].pivots.empty()) whole.pivots.clear();
  whole.order.insert(whole.order.end(), separator.begin(), separator.end());
  return whole;
}

}  // namespace

Elimination eliminate_quickly(const Graph& graph, int threads) {
  constexpr std::size_t kLeastShared = 10'000;  // links
  if (band_entries(graph) >= 0) return eliminate_in_order(graph, natural_order(graph));
  const auto parts =
      threads > 1 && graph.neighbours.size() >= kLeastShared ? bisect(graph) : std::nullopt;
  Elimination found = parts ? eliminate_parts(graph, *parts)
                            : eliminate_by_minimum_degree(graph, natural_order(graph));
  return found.pivots.empty() ? eliminate_in_order(graph, found.order) : std::move(found);
}

Forecast forecast(const Graph& graph) {
  const double nodes = greater(1, graph.nodes()), weight = graph.unknowns() / nodes;
  if (const double entries = band_entries(graph); entries >= 0) {
    return {(1 + entries / nodes) * weight, 1, true};
  }
  const Levels levels = search(graph, natural_order(graph));
  double squares = 0;
  for (int level = 0; level < levels.count(); ++level) squares += std::pow(levels.width(level), 2);
  // On a mesh, the nodes within some levels grow as that power of their number.
  const auto within = [&](int count) {
    const std::int32_t* starts = levels.starts.data() + levels.first_of_largest;
    return double(starts[count] - starts[0]);
  };
  int count = 1;
  while (4 * within(count) < levels.largest) ++count;
  const int half = (count + 1) / 2;
  const double growth = std::log(within(count) / within(half));
  return {squares / nodes * weight, count > 1 ? growth / std::log(1.0 * count / half) : 1, false};
}

}  // namespace ttcg::symbolic
