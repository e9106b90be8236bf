// The costly stages of multigrid's set-up, in double precision: smoothing the prolongation, and the
// coarse matrices. Any values give a positive definite cycle, so that it is the solver that says
// what is wrong with a bad matrix.
#include <limits>
#include <optional>

#include "cpu/operators/sparse.h"
#include "cpu/preconditioners/multigrid/level.h"
#include "cpu/preconditioners/multigrid/multigrid.h"
#include "cpu/preconditioners/multigrid/strength.h"

namespace ttcg {
namespace {

constexpr Index kCoarsest = 100;      // unknowns, from which on a coarse level is factored
constexpr Index kLongestRow = 64;     // of P, in blocks: a hub's row is not smoothed
constexpr double kMostFill = 4;       // entries of A P for each of A, above which no row is
constexpr double kMostGrowth = 1.5;   // the same for the coarse matrix
constexpr double kDamping = 4.0 / 3;  // of the Jacobi step that smooths P, over A's radius

// What makes a link strong: see Strength. Coarse levels and blocks have more, and lighter, links.
constexpr double kStrongOnFinest = 0.2, kStrongOnCoarse = 0.1, kStrongInBlocks = 0.05;

// A finished matrix, in the packed form.
struct Csr {
  SparseShape shape;
  Buffer<std::int32_t> indices;
  Buffer<float> values;
};

// Writes out blocks of `height` rows, with each value times weight(row, column).
template <class Weight>
Csr finish(const Rows& blocks, Index height, int threads, const Weight& weight) {
  const Index breadth = blocks.area() / height, rows = blocks.rows() * height;
  const Index nnz = blocks.entries() * blocks.area();
  if (greater(nnz, rows) > std::numeric_limits<std::int32_t>::max()) {
    throw std::invalid_argument("multigrid takes fewer than 2^31 entries: use \"jacobi\"");
  }
  Csr csr{{rows, blocks.columns() * breadth, nnz},
          Buffer<std::int32_t>(rows + 1 + nnz),
          Buffer<float>(nnz)};
  std::int32_t *crow = csr.indices.get(), *col = crow + rows + 1;
  crow[0] = 0;
  for (Index block = 0, row = 0; block < blocks.rows(); ++block) {
    for (Index i = 0; i < height; ++i, ++row) {
      crow[row + 1] = crow[row] + std::int32_t(blocks.size_of(block) * breadth);
    }
  }
  blocks.each_row(threads, [&](Index block) {
    for (Index i = 0, row = block * height, entry = crow[row]; i < height; ++i, ++row) {
      blocks.along(block, [&](Index first, const double* values) {
        for (Index j = 0; j < breadth; ++j, ++entry) {
          col[entry] = std::int32_t(first * breadth + j);
          csr.values[entry] = float(values[i * breadth + j] * weight(row, col[entry]));
        }
      });
    }
  });
  return csr;
}

// As a real matrix without repeated entries.
template <class Real, int Parts>
Rows read_matrix(const MultigridSetUp& call) {
  const Matrix& matrix = call.matrix;
  const Real* values = static_cast<const Real*>(matrix.values);
  const Index size = call.n * Parts, entries = matrix.nnz * Parts * Parts;
  return with_pattern(matrix, call.n, call.n, [&](auto pattern) {
    require_well_formed(pattern.covers_all_entries());
    return Rows::build<1>(size, size, 1, entries, call.threads, [&](Index row, RowSum<1>& sum) {
      require_well_formed(pattern.along(row / Parts, [&](Index at, Index column) {
        *sum[column * Parts + row % Parts] += values[at * Parts];
        if (Parts == 1) return;
        *sum[column * 2 + 1 - row % 2] += row % 2 ? values[at * 2 + 1] : -values[at * 2 + 1];
      }));
    });
  });
}

Level finest_level(const MultigridSetUp& call) {
  const bool wide = is_double(call.dtype);
  const auto read = is_complex(call.dtype)
                        ? (wide ? read_matrix<double, 2> : read_matrix<float, 2>)
                        : (wide ? read_matrix<double, 1> : read_matrix<float, 1>);
  Level level{read(call), call.block_size, {}, {}, {}};
  const Index size = level.a.rows(), k = call.candidate_count;
  level.candidates.resize(size * k);
  if (call.candidates) {
    std::copy_n(call.candidates, size * k, level.candidates.data());
  } else {
    for (Index row = 0; row < size; row += k) {
      for (Index j = 0; j < k; ++j) level.candidates[(row + j) * k + j] = 1;
    }
  }
  level.rounding.resize(size);
  level.normalise(call.threads);
  for (double factor : level.factors) level.sound &= factor > 0;
  level.rounding.assign(size, wide ? 16 * Limits<double>::epsilon : Limits<float>::epsilon);

  // The vectors have taken on the square root of A's scale, and their squares must stay in range.
  double largest = std::numeric_limits<double>::min();
  for (double value : level.candidates) largest = greater(largest, std::fabs(value));
  for (double& value : level.candidates) value *= 1 / largest;
  return level;
}

// The step from a level to the next. K is the number of near-null vectors, or 0 for any.
template <int K>
class Coarsening {
 public:
  Coarsening(const Level& fine, Index k, const Strength& strength, const Fit& fit, int threads)
      : fine_(fine), k_(k), strength_(strength), fit_(fit), threads_(threads) {}

  // Returns the coarse level, and appends P and its transpose.
  Level run(std::vector<Csr>& matrices) const {
    // On a graph with no locality, smoothing would fill the coarse matrix.
    std::optional<Level> smoothed = attempt(kDamping / fine_.radius, matrices);
    return smoothed ? std::move(*smoothed) : attempt(0, matrices).value();
  }

 private:
  std::optional<Level> attempt(double weight, std::vector<Csr>& matrices) const {
    const Rows p = prolongation(weight);
    const Rows image = times_a(p);
    const double entries = double(fine_.a.entries());
    if (weight != 0 && image.entries() * fine_.block_size > kMostFill * entries) return {};
    const Rows restriction = p.transposed();
    Level coarse{galerkin(restriction, image), k(), fit_.r, inherited_rounding(), {}};
    if (weight != 0 && coarse.a.entries() * fine_.block_size > kMostGrowth * k() * entries)
      return {};
    coarse.normalise(threads_);

    const double gain = coarse.sound ? std::sqrt(fine_.radius / coarse.radius) : 0;
    const double* factors = coarse.factors.data();
    matrices.push_back(finish(p, 1, threads_, [=](Index, Index j) { return gain * factors[j]; }));
    matrices.push_back(
        finish(restriction, k(), threads_, [=](Index i, Index) { return gain * factors[i]; }));
    return coarse;
  }

  Index k() const { return K ? K : k_; }
  Index aggregates() const { return Index(fit_.r.size()) / (k() * k()); }

  // P = (I - weight A) Q. With a single vector, A's weak links count as inside the aggregate, which
  // keeps P from spreading across an anisotropy.
  Rows prolongation(double weight) const {
    const Rows& a = fine_.a;
    const auto fill = [&](Index row, RowSum<K>& sum) {
      const auto add = [&](Index other, double multiple) {
        if (fit_.aggregate[other] < 0) return;
        double* block = sum[fit_.aggregate[other]];
        for (Index j = 0; j < k(); ++j) block[j] += multiple * fit_.q[other * k() + j];
      };
      const Index own = fit_.aggregate[row];
      const bool filters = K == 1 && fine_.block_size == 1 && own >= 0 && fit_.r[own] > 0;
      double weak = 0;
      if (weight != 0) {
        a.along(row, [&](Index column, const double* value) {
          if (filters && !strength_.is_strong(row, column, *value)) {
            weak += *value * fine_.candidates[column];
          } else {
            add(column, -weight * *value);
          }
        });
      }
      if (weak != 0) *sum[own] -= weight * weak / fit_.r[own];
      if (sum.size() > kLongestRow) sum.clear();
      add(row, 1);
    };
    return Rows::build<K>(a.rows(), aggregates(), k(), 4 * a.rows(), threads_, fill);
  }

  Rows times_a(const Rows& p) const {
    const auto fill = [&](Index row, RowSum<K>& sum) {
      fine_.a.along(row, [&](Index middle, const double* value) {
        p.along(middle, [&, multiple = *value](Index column, const double* __restrict from) {
          double* __restrict block = sum[column];
          for (Index j = 0; j < k(); ++j) block[j] += multiple * from[j];
        });
      });
    };
    return Rows::build<K>(p.rows(), p.columns(), k(), 3 * p.entries(), threads_, fill);
  }

  // P^T A P, with its blocks written out.
  Rows galerkin(const Rows& restriction, const Rows& image) const {
    const Index count = aggregates(), size = count * k();
    const auto multiply = [&](Index row, RowSum<K * K>& sum) {
      restriction.along(row, [&](Index middle, const double* __restrict left) {
        image.along(middle, [&](Index column, const double* __restrict right) {
          double* __restrict block = sum[column];
          for (Index i = 0; i < k(); ++i) {
            for (Index j = 0; j < k(); ++j) block[i * k() + j] += left[i] * right[j];
          }
        });
      });
    };
    Rows blocks = Rows::build<K * K>(count, count, k() * k(), 32 * count, threads_, multiply);
    if (K == 1) return blocks;
    const auto expand = [&](Index row, RowSum<1>& sum) {
      blocks.along(row / k(), [&](Index column, const double* block) {
        for (Index j = 0; j < k(); ++j) *sum[column * k() + j] = block[row % k() * k() + j];
      });
    };
    return Rows::build<1>(size, size, 1, blocks.entries() * blocks.area(), threads_, expand);
  }

  std::vector<double> inherited_rounding() const {
    std::vector<double> rounding(aggregates() * k());
    for (Index row = 0; row < fine_.a.rows(); ++row) {
      for (Index j = 0, own = fit_.aggregate[row]; j < k() && own >= 0; ++j) {
        const double entry = fit_.q[row * k() + j];
        rounding[own * k() + j] += entry * entry * fine_.rounding[row];
      }
    }
    return rounding;
  }

  const Level& fine_;
  const Index k_;
  const Strength& strength_;
  const Fit& fit_;
  const int threads_;
};

class Growing final : public Hierarchy {
 public:
  explicit Growing(const MultigridSetUp& call) : k_(call.candidate_count), threads_(call.threads) {
    if (call.n == 0) return;
    Level level = finest_level(call);
    const double top = 1 / std::sqrt(level.radius);
    double* factors = call.factors;
    for (double factor : level.factors) *factors++ = factor > 0 ? top * factor : 1;
    add(std::move(level));
  }

  const Graph* graph() const override { return last_ ? &last_->strength.graph : nullptr; }
  const std::vector<double>& candidates() const override { return last_.value().level.candidates; }

  void coarsen(const Fit& fit) override {
    const Level& level = last_.value().level;
    const Index rows = level.a.rows(), count = Index(fit.r.size()) / (k_ * k_), size = count * k_;
    bool fits = Index(fit.aggregate.size()) == rows && Index(fit.q.size()) == rows * k_ &&
                Index(fit.r.size()) == size * k_;
    for (Index aggregate : fit.aggregate) fits &= aggregate >= -1 && aggregate < count;
    if (!fits) throw std::invalid_argument("the aggregates do not fit multigrid's level");

    // Factoring a coarse level that is no smaller would be a direct solve.
    const bool whole = size >= rows && size <= kCoarsest;
    if (size == 0 || whole || Index(matrices_.size()) > 3 * (kDeepest - 1)) {
      return close(Rows(0, rows, 1), 0);
    }
    const auto step = k_ == 1   ? &Growing::coarse_level<1>
                      : k_ == 3 ? &Growing::coarse_level<3>
                      : k_ == 6 ? &Growing::coarse_level<6>
                                : &Growing::coarse_level<0>;
    add((this->*step)(fit));
  }

  std::vector<SparseShape> shapes() const override {
    std::vector<SparseShape> shapes;
    for (const Csr& csr : matrices_) shapes.push_back(csr.shape);
    return shapes;
  }

  void copy_to(std::int32_t* indices, float* values) const override {
    for (const Csr& csr : matrices_) {
      indices = std::copy_n(csr.indices.get(), csr.shape.rows + 1 + csr.shape.nnz, indices);
      values = std::copy_n(csr.values.get(), csr.shape.nnz, values);
    }
  }

 private:
  struct Last {
    Level level;
    Strength strength;
  };

  template <int K>
  Level coarse_level(const Fit& fit) {
    return Coarsening<K>(last_->level, k_, last_->strength, fit, threads_).run(matrices_);
  }

  void add(Level level) {
    last_.reset();
    if (!level.sound) return;
    const bool finest = matrices_.empty();
    const double shrink = 1 / level.radius;
    matrices_.push_back(finish(level.a, 1, threads_, [=](Index, Index) { return shrink; }));
    if (!finest && level.a.rows() <= kCoarsest) {
      return close(level.inverse_factor(), std::sqrt(level.radius));
    }
    Strength strength =
        level.block_size == 1
            ? Strength(level.a, finest ? kStrongOnFinest : kStrongOnCoarse, threads_)
            : Strength(node_links(level.a, level.block_size, threads_), kStrongInBlocks, threads_);
    last_.emplace(Last{std::move(level), std::move(strength)});
  }

  // Ends the hierarchy with P^T = `restriction`.
  void close(const Rows& restriction, double gain) {
    const auto weight = [=](Index, Index) { return gain; };
    matrices_.push_back(finish(restriction.transposed(), 1, 1, weight));
    matrices_.push_back(finish(restriction, 1, 1, weight));
    last_.reset();
  }

  const Index k_;
  const int threads_;
  std::optional<Last> last_;
  std::vector<Csr> matrices_;
};

}  // namespace

template <>
std::unique_ptr<Hierarchy> begin_hierarchy<Isa::TTCG_TARGET>(const MultigridSetUp& call) {
  return std::make_unique<Growing>(call);
}

}  // namespace ttcg
