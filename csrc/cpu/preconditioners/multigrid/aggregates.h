// Gathers a level's nodes into aggregates, each of which is a node of the next level.
#pragma once

#include "cpu/preconditioners/multigrid/multigrid.h"
#include "cpu/preconditioners/multigrid/strength.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <int B, int K>
class Aggregator {
 public:
  Aggregator(const Level<B, K>& level, const Strength<B, K>& strength, int threads)
      : a_(level.a), strength_(strength), threads_(threads) {}

  Aggregates find(bool finest) const {
    const std::vector<std::int32_t> none(a_.rows(), kNone);
    Aggregates found{none, none, 0, a_.entries()};
    if (B == 1 && finest) set_slivers_apart(found);
    plant(found);
    attach(found);
    return found;
  }

  // Whether every link that holds these together is still there, and not far from strong. One that
  // is not may join two stiff parts, which the coarse level could then not move apart.
  bool suit(const Aggregates& earlier) const {
    if (Index(earlier.owner.size()) != a_.rows() || earlier.links != a_.entries()) return false;
    std::atomic<bool> all{true};
    a_.each_row(threads_, [&](Index node) {
      const Index parent = earlier.parent[node];
      const double bar = kSlack * strength_.bar(node);
      const auto holds = [&](Index other, const double* block) {
        return other == parent && strength_.weight(node, other, block) > bar;
      };
      if (parent == kNone ? bar > 0 : parent != node && !a_.any(node, holds)) all = false;
    });
    return all;
  }

 private:
  static constexpr std::int32_t kNone = Aggregates::kNone;
  static constexpr double kSlack = 0.25;      // of a strong link's weight, down to which one holds
  static constexpr double kSliver = 0.3;      // a positive entry above this marks one
  static constexpr double kMostApart = 0.05;  // of the nodes
  static constexpr int kMostRounds = 64;

  // A sliver ties its nodes by large entries of both signs. The smoother cannot move them one at a
  // time, nor an aggregate all alike, so each becomes an aggregate of its own.
  void set_slivers_apart(Aggregates& found) const {
    std::vector<std::pair<double, std::int32_t>> worst;
    for (Index node = 0; node < a_.rows(); ++node) {
      double push = 0;
      a_.along(node, [&](Index other, const double* entry) {
        if ((std::fabs(*entry) > kSliver) & (other != node)) {
          if (strength_.weight(node, other, entry) < 0) push = greater(push, std::fabs(*entry));
        }
      });
      if (push > 0 && strength_.bar(node) > 0) worst.emplace_back(-push, std::int32_t(node));
    }
    found.count = lesser<Index>(worst.size(), Index(kMostApart * a_.rows()));
    std::nth_element(worst.begin(), worst.begin() + found.count, worst.end());
    for (Index i = 0; i < found.count; ++i) {
      found.owner[worst[i].second] = std::int32_t(i);
      found.parent[worst[i].second] = worst[i].second;
    }
  }

  // A free node whose partners are all free takes them. A partner's link is strong for both, so no
  // aggregate reaches through a soft material from one stiff part to another.
  void plant(Aggregates& found) const {
    const auto is_apart = [&, apart = found.count](Index node) {
      return found.owner[node] != kNone && found.owner[node] < apart;
    };
    for (Index node = 0; node < a_.rows(); ++node) {
      if (found.owner[node] != kNone) continue;
      const auto is_partner = [&](Index other, const double* block) {
        const double bar = greater(strength_.bar(node), strength_.bar(other));
        return strength_.weight(node, other, block) > bar && !is_apart(other);
      };
      const auto is_taken = [&](Index other, const double* block) {
        return found.owner[other] != kNone && is_partner(other, block);
      };
      if (a_.any(node, is_taken)) continue;
      a_.along(node, [&](Index other, const double* block) {
        if (!is_partner(other, block)) return;
        found.owner[node] = found.owner[other] = std::int32_t(found.count);
        found.parent[node] = found.parent[other] = std::int32_t(node);
      });
      found.count += found.owner[node] != kNone;
    }
  }

  // Each other node joins the aggregate that its heaviest strong link leads to, a ring at a time.
  void attach(Aggregates& found) const {
    std::vector<std::int32_t> free;
    for (Index node = 0; node < a_.rows(); ++node) {
      if (found.owner[node] == kNone && strength_.bar(node) > 0) free.push_back(std::int32_t(node));
    }
    for (int round = 0; round < kMostRounds && !free.empty(); ++round) {
      const Index count = free.size();
      each_range(count, 8 * count, threads_, [&](Range own) {
        for (Index i = own.begin; i < own.end; ++i) {
          found.parent[free[i]] = heaviest_taken(free[i], found.owner);
        }
      });
      Index left = 0;
      for (const std::int32_t node : free) {
        const std::int32_t parent = found.parent[node];
        if (parent == kNone) {
          free[left++] = node;
        } else {
          found.owner[node] = found.owner[parent];
        }
      }
      free.resize(left == count ? 0 : left);
    }
  }

  std::int32_t heaviest_taken(Index node, const std::vector<std::int32_t>& owner) const {
    std::int32_t found = kNone;
    double most = strength_.bar(node);
    strength_.along(node, [&](Index other, double weight) {
      const bool better = (owner[other] != kNone) & (weight > most);
      found = better ? std::int32_t(other) : found;
      most = better ? weight : most;
    });
    return found;
  }

  const Rows<double, B * B>& a_;
  const Strength<B, K>& strength_;
  const int threads_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
