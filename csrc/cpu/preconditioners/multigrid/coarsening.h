// The step from one level to the next: the smoothed prolongation P, and P^T A P.
#pragma once

#include <optional>
#include <utility>

#include "cpu/preconditioners/multigrid/fit.h"
#include "cpu/preconditioners/multigrid/strength.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <int B, int K>
struct Step {
  Rows<float, B * K> prolongation, restriction;  // with the same (b, k) blocks
  Level<K, K> coarse;                            // not yet scaled
};

// A thread's part of a shared count, which it adds to seldom.
class Tally {
 public:
  explicit Tally(std::atomic<Index>& total) : total_(total) {}
  Tally(const Tally&) = delete;
  ~Tally() { total_ += own_; }

  void add(Index count) {
    if ((own_ += count) > 1 << 14) total_ += std::exchange(own_, 0);
  }

 private:
  std::atomic<Index>& total_;
  Index own_ = 0;
};

template <int B, int K>
class Coarsening {
 public:
  Coarsening(const Level<B, K>& fine, const Strength<B, K>& strength, const Aggregates& aggregates,
             int threads)
      : b(fine.b),
        k(fine.k),
        fine_(fine),
        strength_(strength),
        owner_(aggregates.owner),
        count_(aggregates.count),
        fit_(fit_candidates(fine, aggregates, threads)),
        threads_(threads) {}

  Step<B, K> run() const {
    // On a graph with no locality, smoothing would fill the coarse matrix.
    std::optional<Step<B, K>> smoothed = attempt(kDamping / fine_.radius);
    return smoothed ? std::move(*smoothed) : attempt(0).value();
  }

 private:
  using Transfer = Rows<float, B * K>;
  using Coarse = Rows<double, K * K>;

  static constexpr double kDamping = 4.0 / 3;  // of the Jacobi step that smooths P, over A's radius
  static constexpr Index kLongestRow = 64;     // of P, in blocks: a hub's row is not smoothed
  static constexpr double kMostFill = 4;       // blocks of A P for each of A, above which no row is
  static constexpr double kMostGrowth = 1.5;   // the same for the coarse matrix

  std::optional<Step<B, K>> attempt(double weight) const {
    Transfer p = prolongation(weight), restriction = p.transposed();
    std::optional<Coarse> a = galerkin(restriction, p, weight != 0);
    if (!a) return {};
    Level<K, K> coarse{k, k, std::move(*a), fit_.r, inherited_rounding()};
    return Step<B, K>{std::move(p), std::move(restriction), std::move(coarse)};
  }

  // P = (I - weight A) Q. A's weak links count as inside the aggregate, which keeps P from
  // spreading across an anisotropy, and still takes R to the smoothed near-null vectors.
  Transfer prolongation(double weight) const {
    const auto fill = [&, weak = std::vector<double>(b * k)](Index node,
                                                             RowSum<B * K>& sum) mutable {
      const Index own = owner_[node];
      const bool filters = own >= 0 && has_full_rank(own);
      const double bar = strength_.bar(node);
      const auto smooth = [&](Index other, const double* block) {
        if (filters && other != node && strength_.weight(node, other, block) <= bar) {
          add_product(weak.data(), -weight, block, fine_.candidates_at(other));
        } else if (owner_[other] >= 0) {
          add_product(sum[owner_[other]], -weight, block, q_at(other));
        }
      };
      if (weight != 0) fine_.a.along(node, smooth);
      if (filters) lump(weak.data(), own, sum[own]);
      if (sum.size() > kLongestRow) sum.drain([](Index, const double*) {});
      if (own < 0) return;
      double* block = sum[own];
      for (Index i = 0; i < b * k; ++i) block[i] += q_at(node)[i];
    };
    return Transfer::build(fine_.nodes(), count_, b * k, 4 * fine_.nodes(), threads_,
                           [&] { return fill; });
  }

  TTCG_INLINE void add_product(double* __restrict sum, double multiple, const double* block,
                               const double* vectors) const {
    for (Index i = 0; i < b; ++i) {
      for (Index l = 0; l < b; ++l) {
        const double entry = multiple * block[i * b + l];
        for (Index j = 0; j < k; ++j) sum[i * k + j] += entry * vectors[l * k + j];
      }
    }
  }

  // Moves weak R^-1 into the block.
  void lump(double* weak, Index aggregate, double* block) const {
    const double* r = &fit_.r[aggregate * k * k];
    for (Index i = 0; i < b; ++i, weak += k, block += k) {
      for (Index j = 0; j < k; ++j) {
        const double entry = std::exchange(weak[j], 0.0) / r[j * k + j];
        for (Index l = j + 1; l < k; ++l) weak[l] -= entry * r[j * k + l];
        block[j] += entry;
      }
    }
  }

  bool has_full_rank(Index aggregate) const {
    bool full = true;
    for (Index j = 0; j < k; ++j) full &= fit_.r[(aggregate * k + j) * k + j] > 0;
    return full;
  }

  const double* q_at(Index node) const { return fit_.q.data() + node * b * k; }

  // A row at a time, from a column of A P, so that A P is never stored. If it is `limited`, it
  // gives up as soon as it has too many entries.
  std::optional<Coarse> galerkin(const Transfer& restriction, const Transfer& p,
                                 bool limited) const {
    constexpr bool kHalf = K != 1;  // a branch costs more than a product of numbers
    const double links = double(fine_.a.entries());
    const double most = kMostGrowth * links * b / k / (kHalf ? 2 : 1) + count_;
    std::atomic<Index> image_entries{0}, entries{0};
    const auto too_full = [&] {
      return limited && (image_entries > kMostFill * links || entries > most);
    };
    const auto start = [&] {
      return [&, image = RowSum<B * K>(fine_.nodes(), b * k), image_tally = Tally(image_entries),
              tally = Tally(entries)](Index row, RowSum<K * K>& sum) mutable {
        if (too_full()) return;
        restriction.along(row, [&](Index middle, const float* left) {
          fine_.a.along(middle, [&](Index node, const double* block) {
            add_transposed_product(image[node], block, left, b, b, k);
          });
        });
        image_tally.add(image.size());
        image.drain([&](Index node, const double* left) {
          p.along(node, [&](Index column, const float* right) {
            if (!kHalf || column <= row)
              add_transposed_product(sum.again(column), left, right, b, k, k);
          });
        });
        tally.add(sum.size());
      };
    };
    Coarse a = Coarse::build(count_, count_, k * k, 32 * count_, threads_, start);
    if (too_full()) return {};
    return kHalf ? mirrored(a) : std::move(a);
  }

  Coarse mirrored(const Coarse& lower) const {
    const Coarse upper = lower.transposed();
    const auto fill = [&](Index row, RowSum<K * K>& sum) {
      lower.along(
          row, [&](Index column, const double* block) { std::copy_n(block, k * k, sum[column]); });
      upper.along(row, [&](Index column, const double* block) {
        double* to = sum[column];
        for (Index i = 0; i < k; ++i) {
          for (Index j = 0; j < k; ++j) to[i * k + j] = block[j * k + i];
        }
      });
    };
    return Coarse::build(count_, count_, k * k, 2 * lower.entries(), threads_,
                         [&] { return fill; });
  }

  std::vector<double> inherited_rounding() const {
    std::vector<double> rounding(count_ * k);
    for (Index row = 0; row < fine_.size(); ++row) {
      for (Index j = 0, own = owner_[row / b]; j < k && own >= 0; ++j) {
        const double entry = fit_.q[row * k + j];
        rounding[own * k + j] += entry * entry * fine_.rounding[row];
      }
    }
    return rounding;
  }

  const Extent<B> b;
  const Extent<K> k;
  const Level<B, K>& fine_;
  const Strength<B, K>& strength_;
  const std::vector<std::int32_t>& owner_;
  const Index count_;
  const Fit fit_;
  const int threads_;
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
