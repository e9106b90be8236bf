// The degrees are the bounds of Amestoy, Davis and Duff, "An approximate minimum degree ordering
// algorithm" (1996). The pivot is the variable with the least approximate fill for each of its
// unknowns, as in Rothberg and Eisenstat, "Node selection strategies for bottom-up sparse matrix
// ordering" (1998).
//
// A vertex starts as a variable. Once eliminated it is an element: the clique of its neighbours.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <new>

#include "cpu/symbolic/ordering.h"

namespace ttcg::symbolic {
namespace {

struct Vertex {
  // Its list in the pool. A variable's has elements and then variables; an element's, variables.
  int start, length, elements;
  int weight;  // a variable's unknowns, negated while it is in the pivot's clique; otherwise 0
  int degree;  // a bound on the unknowns linked to a variable; those in an element
  // An element's unknowns outside the pivot's clique, plus the current stamp; 0 once absorbed.
  int outside;
  int next, previous;  // among the variables of one score
};

// The logarithm, in 32 steps for each doubling, so that there are few scores to search.
int score_of(float fill) {
  constexpr int kOne = 127 << 23;
  const float shifted = 1 + greater(fill, 0.0f);
  std::int32_t bits;
  std::memcpy(&bits, &shifted, sizeof bits);
  return (bits - kOne) >> 18;
}

class QuotientGraph {
 public:
  QuotientGraph(const Graph& graph, const Ints& part) {
    constexpr int kHub = -2;
    // A hub would be in most cliques, and make each step slow. It goes last in any case.
    const int most_degree = greater(16, int(10 * std::sqrt(double(graph.nodes()))));
    Ints local(graph.nodes());
    for (int node = 0; node < graph.nodes(); ++node) {
      local[node] = graph.degree(node) > most_degree ? kHub : kNone;
      is_whole_ &= local[node] != kHub;
    }
    Index links = 0;
    for (int node : part) {
      if (local[node] == kHub) {
        hubs_.push_back(node);
        continue;
      }
      local[node] = own_++;
      nodes_.push_back(node);
      links += graph.degree(node);
    }
    effort_left_ = kMostEffort * (links + own_);
    pool_.reserve(2 * links + own_);
    vertices_.reserve(own_ + own_ / 8);
    // The loop goes on to the border: later nodes, which count in degrees but are never pivots.
    for (int v = 0; v < int(nodes_.size()); ++v) {
      const int node = nodes_[v], start = int(pool_.size());
      int degree = 0;
      graph.around(node, [&](int other) {
        if (std::uint32_t(local[other]) >= std::uint32_t(own_)) {
          if (v >= own_ || local[other] == kHub) return;
          if (local[other] == kNone) {
            local[other] = int(nodes_.size());
            nodes_.push_back(other);
          }
        }
        pool_.push_back(local[other]);
        degree += graph.weight(other);
      });
      const int length = int(pool_.size()) - start;
      vertices_.push_back({start, length, 0, graph.weight(node), degree, 1, kNone, kNone});
      left_ += graph.weight(node);
    }
    const int count = int(vertices_.size());
    heads_.assign(score_of(std::numeric_limits<float>::max()) + 1, kNone);
    followers_.assign(count, kNone);
    last_follower_.resize(count);
    for (int v = 0; v < count; ++v) last_follower_[v] = v;
    for (int v = 0; v < own_; ++v) enqueue(v, 0);
  }

  Elimination run() {
    Elimination result;
    result.order.reserve(own_ + hubs_.size());
    Ints elements, step_of(vertices_.size(), std::numeric_limits<int>::max());
    for (int pivot; (pivot = cheapest()) != kNone;) {
      dequeue(pivot);
      is_whole_ &= effort_left_ > 0;
      if (effort_left_ > 0) {
        form_clique(pivot);
        measure_overlaps();
        update_lists(pivot);
        merge_twins();
        requeue(pivot);
      }
      const int first = int(result.order.size());
      for (int v = pivot; v != kNone; v = followers_[v]) {
        result.order.push_back(nodes_[v]);
        step_of[v] = int(elements.size());
      }
      elements.push_back(pivot);
      result.pivots.push_back({first, int(result.order.size()) - first, 0, kNone});
    }
    result.order.insert(result.order.end(), hubs_.begin(), hubs_.end());
    if (!is_whole_) return {std::move(result.order), {}};
    // Each element still has the list that it was formed with.
    for (std::size_t step = 0; step < elements.size(); ++step) {
      const Vertex& element = vertices_[elements[step]];
      int parent = int(elements.size());
      for (int i = 0; i < element.length; ++i)
        parent = lesser(parent, step_of[pool_[element.start + i]]);
      result.pivots[step].below = element.degree;
      result.pivots[step].parent = element.length ? parent : kNone;
    }
    return result;
  }

 private:
  int cheapest() {
    while (lowest_ < int(heads_.size()) && heads_[lowest_] == kNone) ++lowest_;
    return lowest_ < int(heads_.size()) ? heads_[lowest_] : kNone;
  }

  // `linked` of its neighbours are known to form a clique already.
  void enqueue(int v, int linked) {
    Vertex& x = vertices_[v];
    const float fill = float(x.degree - linked) * float(x.degree + linked) / float(x.weight);
    const int score = score_of(fill);
    x.next = heads_[score];
    x.previous = ~score;
    if (x.next != kNone) vertices_[x.next].previous = v;
    heads_[score] = v;
    lowest_ = lesser(lowest_, score);
  }

  void dequeue(int v) {
    const Vertex& x = vertices_[v];
    if (x.next != kNone) vertices_[x.next].previous = x.previous;
    (x.previous < 0 ? heads_[~x.previous] : vertices_[x.previous].next) = x.next;
  }

  // v is eliminated right after `leader`.
  void follow(int leader, int v) {
    followers_[last_follower_[leader]] = v;
    last_follower_[leader] = last_follower_[v];
    vertices_[v].weight = 0;
  }

  // The pivot becomes an element, and absorbs those that it was in.
  void form_clique(int pivot) {
    Vertex& p = vertices_[pivot];
    left_ -= p.weight;
    p.weight = p.degree = 0;
    clique_.clear();
    const auto add = [&](int begin, int end) {
      for (int at = begin; at < end; ++at) {
        const int v = pool_[at], weight = vertices_[v].weight;
        if (weight <= 0) continue;
        p.degree += weight;
        vertices_[v].weight = -weight;
        clique_.push_back(v);
        if (v < own_) dequeue(v);
      }
    };
    for (int at = p.start; at < p.start + p.elements; ++at) {
      Vertex& element = vertices_[pool_[at]];
      if (element.outside) add(element.start, element.start + element.length);
      element.outside = 0;
    }
    add(p.start + p.elements, p.start + p.length);
  }

  // Moves the stamp above every `outside`, leaving room for what is added to it.
  void advance_stamp(int step) {
    stamp_ += step;
    if (stamp_ < kHighestStamp) return;
    for (Vertex& x : vertices_) x.outside = x.outside != 0;
    stamp_ = 2;
  }

  void measure_overlaps() {
    for (int v : clique_) {
      const Vertex x = vertices_[v];
      effort_left_ -= 1 + x.length;
      for (int at = x.start; at < x.start + x.elements; ++at) {
        Vertex& element = vertices_[pool_[at]];
        const int before = element.outside >= stamp_ ? element.outside : element.degree + stamp_;
        element.outside = element.outside ? before + x.weight : 0;
      }
    }
  }

  // Drops what the new element covers from its variables' lists, and bounds what is left.
  void update_lists(int pivot) {
    Vertex& p = vertices_[pivot];
    const int stamp = int(stamp_);
    hashes_.resize(clique_.size());
    for (std::size_t i = 0; i < clique_.size(); ++i) {
      const int v = clique_[i];
      Vertex& x = vertices_[v];
      std::int32_t* list = pool_.data() + x.start;
      Index degree = 0;
      std::uint32_t hash = 0;
      int kept = 0;
      for (int at = 0, end = x.elements; at < end; ++at) {
        const int e = list[at], outside = vertices_[e].outside - stamp;
        const bool stays = outside > 0;
        vertices_[e].outside = stays ? outside + stamp : 0;
        list[kept] = e;
        kept += stays;
        degree += stays ? outside : 0;
        hash += stays ? e : 0;
      }
      const int elements = kept;
      for (int at = x.elements, end = x.length; at < end; ++at) {
        const int other = list[at], weight = vertices_[other].weight;
        const bool stays = weight > 0;
        list[kept] = other;
        kept += stays;
        degree += stays ? weight : 0;
        hash += stays ? other : 0;
      }
      if (kept == 0 && v < own_) {  // it causes no fill of its own
        p.degree += x.weight;
        left_ += x.weight;
        follow(pivot, v);
        continue;
      }
      // There is room, since the pivot or one of its elements has left the list.
      list[kept] = list[elements];
      list[elements] = list[0];
      list[0] = pivot;
      x.elements = elements + 1;
      x.length = kept + 1;
      x.degree = int(lesser<Index>(x.degree, degree));
      hashes_[i] = hash;
    }
    largest_element_ = greater(largest_element_, p.degree);
    advance_stamp(largest_element_ + 1);
  }

  // Variables with the same lists become one.
  void merge_twins() {
    int bits = 2;
    while ((std::size_t(1) << bits) < 4 * clique_.size()) ++bits;
    slots_.assign(std::size_t(1) << bits, kNone);
    for (std::size_t i = 0; i < clique_.size(); ++i) {
      const int v = clique_[i];
      if (!vertices_[v].weight || v >= own_) continue;
      std::size_t slot = hashes_[i] * 0x9e3779b1u >> (32 - bits);
      for (; slots_[slot] != kNone; slot = (slot + 1) & (slots_.size() - 1)) {
        if (hashes_[slots_[slot]] == hashes_[i] && are_twins(clique_[slots_[slot]], v)) break;
      }
      if (slots_[slot] == kNone) {
        slots_[slot] = int(i);
        continue;
      }
      const int leader = clique_[slots_[slot]];
      vertices_[leader].weight += vertices_[v].weight;
      follow(leader, v);
    }
  }

  bool are_twins(int u, int v) {
    const Vertex &a = vertices_[u], &b = vertices_[v];
    if (a.length != b.length || a.elements != b.elements) return false;
    for (int i = 1; i < a.length; ++i) vertices_[pool_[a.start + i]].outside = int(stamp_);
    bool same = true;
    for (int i = 1; i < a.length; ++i) same &= vertices_[pool_[b.start + i]].outside == stamp_;
    advance_stamp(1);
    return same;
  }

  void requeue(int pivot) {
    Vertex& p = vertices_[pivot];
    int count = 0;
    for (int v : clique_) {
      Vertex& x = vertices_[v];
      if (!x.weight) continue;
      x.weight = -x.weight;
      x.degree = lesser(x.degree + p.degree, left_) - x.weight;
      if (v < own_) enqueue(v, p.degree - x.weight);
      clique_[count++] = v;
    }
    if (count > p.length) {
      if (pool_.size() + count > std::numeric_limits<int>::max()) throw std::bad_alloc();
      p.start = int(pool_.size());
      pool_.resize(pool_.size() + count);
    }
    std::copy_n(clique_.data(), count, pool_.data() + p.start);
    p.length = count;
    p.outside = 1;
  }

  // Entries of lists that it reads, for each link. A mesh takes a few. A graph with no small
  // separators would take thousands, for a factor that ends up full in any order.
  static constexpr Index kMostEffort = 30;
  static constexpr Index kHighestStamp = 1 << 30;

  int own_ = 0;  // vertices that are to be ordered; the rest are the border
  Ints nodes_, hubs_;
  std::vector<Vertex> vertices_;
  Ints pool_, heads_, followers_, last_follower_;
  Ints clique_, slots_;
  std::vector<std::uint32_t> hashes_;
  int left_ = 0, lowest_ = 0, largest_element_ = 0;
  Index stamp_ = 2, effort_left_ = 0;
  bool is_whole_ = true;  // whether every node has been eliminated, so that the cliques are exact
};

}  // namespace

Elimination eliminate_by_minimum_degree(const Graph& graph, const Ints& part) {
  return QuotientGraph(graph, part).run();
}

}  // namespace ttcg::symbolic
