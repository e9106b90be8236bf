#include "cpu/symbolic/schedule.h"

#include <algorithm>
#include <array>
#include <functional>
#include <set>

namespace ttcg::symbolic {
namespace {

constexpr double kLeastShared = 25'000;  // nanoseconds

// Roughly, in nanoseconds. Only the ratios matter.
double time_of(const Supernode& s, Task task) {
  const double below = s.below;
  if (task == Task::solve) return 30 + 2 * below + 0.4 * double(s.entries());
  return 200 + 40.0 * s.width + double(s.entries()) + 0.3 * below * below + 0.015 * s.flops();
}

// Subtrees by their time and their root, the longest first.
using Pool = std::set<std::pair<double, int>, std::greater<>>;

// Each goes to the thread with the least so far. Returns the most that one has.
template <class Assign>
double deal(const Pool& pool, int threads, const Assign& assign) {
  std::vector<double> loads(threads);
  for (const auto& [time, root] : pool) {
    const auto least = std::min_element(loads.begin(), loads.end());
    *least += time;
    assign(int(least - loads.begin()), root);
  }
  return *std::max_element(loads.begin(), loads.end());
}

}  // namespace

bool is_shared(const Supernode& s, Task task) { return time_of(s, task) >= kLeastShared; }

Schedule make_schedule(const Structure& structure, Task task, int threads) {
  const std::vector<Supernode>& supernodes = structure.supernodes;
  const int count = int(supernodes.size());
  const Schedule alone{{{{0, count - 1}}}, {}};
  if (threads == 1) return alone;
  std::vector<double> times(count);
  Ints first(count, count);
  double total = 0;
  for (int s = 0; s < count; ++s) {
    const int parent = supernodes[s].parent;
    times[s] += time_of(supernodes[s], task);
    first[s] = lesser(first[s], s);
    (parent < 0 ? total : times[parent]) += times[s];
    if (parent >= 0) first[parent] = lesser(first[parent], first[s]);
  }
  if (total < kLeastShared) return alone;

  // Pools the trees in a stretch of supernodes. Small neighbours count as one, to keep it short.
  Pool pool;
  const double small = total / (64 * threads);
  const auto add_trees = [&](int begin, int end) {
    for (int root = end - 1; root >= begin; root = first[root] - 1) {
      for (int next; (next = first[root] - 1) >= begin && times[root] + times[next] < small;) {
        times[root] += times[next];
        first[root] = first[next];
      }
      pool.emplace(times[root], root);
    }
  };
  add_trees(0, count);

  // Moves the root of the longest subtree to the top, until the shares are even.
  Ints top;
  Pool best_pool;
  std::size_t best_top = 0;
  double above = 0, best_time = 2 * total;
  while (int(top.size()) < 100 * threads && above + total / threads < 0.98 * best_time) {
    if (const double time = above + deal(pool, threads, [](int, int) {}); time < best_time) {
      best_time = time;
      best_pool = pool;
      best_top = top.size();
    }
    if (pool.empty() || pool.begin()->first < small) break;
    const int root = top.emplace_back(pool.begin()->second);
    const double own = time_of(supernodes[root], task);
    above += is_shared(supernodes[root], task) ? (own + kLeastShared / 4) / threads * 1.15 : own;
    total -= own;
    pool.erase(pool.begin());
    add_trees(first[root], root);
  }
  Schedule schedule{std::vector<std::vector<Schedule::Subtree>>(threads),
                    Ints(top.begin(), top.begin() + best_top)};
  std::sort(schedule.top.begin(), schedule.top.end());
  deal(best_pool, threads,
       [&](int thread, int root) { schedule.shares[thread].push_back({first[root], root}); });
  return schedule;
}

// A sequence of supernodes has two stacks, which grow towards each other. A supernode's update goes
// on one, while those of its children are read from the top of the other.
UpdatePlaces place_updates(const Structure& structure, const Schedule& schedule) {
  const std::vector<Supernode>& supernodes = structure.supernodes;
  const int count = int(supernodes.size());
  std::vector<char> side(count);
  for (int s = count - 1; s >= 0; --s) {
    side[s] = supernodes[s].parent >= 0 && !side[supernodes[s].parent];
  }
  const auto is_implicit = [&](int s) {
    constexpr int kWidest = 8, kLeastBelow = 24;
    const bool is_leaf = s == 0 || supernodes[s - 1].parent != s;
    return is_leaf && supernodes[s].width <= kWidest && supernodes[s].below >= kLeastBelow;
  };
  UpdatePlaces places{std::vector<Index>(count)};
  std::vector<Index> from_children(count);
  const auto place = [&](const auto& each) {
    std::array<Index, 2> heights{};
    Index peak = 0;
    each([&](int s) { from_children[s] = 0; });
    each([&](int s) {
      if (is_implicit(s)) return;
      const Index size = round_up(Index(supernodes[s].below) * supernodes[s].below, 16);
      places.starts[s] = heights[side[s]] + (side[s] ? size : 0);
      heights[side[s]] += size;
      peak = greater(peak, heights[0] + heights[1]);
      heights[!side[s]] -= from_children[s];
      if (supernodes[s].parent >= 0) from_children[supernodes[s].parent] += size;
    });
    each([&](int s) {
      places.starts[s] = places.size + (side[s] ? peak - places.starts[s] : places.starts[s]);
      if (is_implicit(s)) places.starts[s] = UpdatePlaces::kImplicit;
    });
    places.size += peak;
  };
  for (const auto& share : schedule.shares) {
    place([&](const auto& visit) {
      for (const auto [first, root] : share) {
        for (int s = first; s <= root; ++s) visit(s);
      }
    });
  }
  place([&](const auto& visit) { std::for_each(schedule.top.begin(), schedule.top.end(), visit); });
  return places;
}

}  // namespace ttcg::symbolic
