// Smoothed-aggregation multigrid: the entry points of its set-up and its cycle.
//
// A hierarchy is three sparse matrices for each level: A, scaled so that its spectrum ends at 1,
// the prolongation P from the level below, and P's transpose. Below the last level is the identity,
// so the last P is the inverse Cholesky factor of the coarsest matrix, or has no columns.
#pragma once

#include <memory>

#include "cpu/isa.h"
#include "cpu/preconditioners/preconditioner.h"

namespace ttcg {

inline constexpr Index kDeepest = 64;  // levels

struct SparseShape {
  Index rows, columns, nnz;
};

// The matrices of all the hierarchies, end to end. Each has crow and then col in `indices`.
struct PackedLevels {
  std::vector<Index> depths;  // the number of levels of each batch entry
  std::vector<SparseShape> shapes;
  std::int32_t* indices;
  float* values;
};

struct MultigridSetUp {
  DType dtype;
  Matrix matrix;  // one batch entry
  Index n;
  // In real numbers: a complex unknown is two.
  Index block_size, candidate_count;
  const double* candidates;  // near-null vectors (size, candidate_count); null for constants
  double* factors;           // receives Scaling's
  int threads;
};

struct Graph {
  std::vector<std::int32_t> crow, col;
};

// The near-null vectors on each aggregate of nodes, as Q R. Q is the tentative prolongation, and R
// holds the coarse level's near-null vectors.
struct Fit {
  std::vector<std::int32_t> aggregate;  // of each row; -1 for none
  std::vector<double> q, r;             // (row, k) and (aggregate, k, k)
};

// A hierarchy as it grows. The caller finds each level's aggregates, and fits the vectors on them.
class Hierarchy {
 public:
  virtual ~Hierarchy() = default;

  // The strong links between the last level's nodes; null once the hierarchy is complete.
  virtual const Graph* graph() const = 0;
  // The last level's near-null vectors: (row, k).
  virtual const std::vector<double>& candidates() const = 0;
  // Adds a level, or ends the hierarchy if the fit has no aggregates.
  virtual void coarsen(const Fit& fit) = 0;

  virtual std::vector<SparseShape> shapes() const = 0;
  virtual void copy_to(std::int32_t* indices, float* values) const = 0;
};

template <Isa>
std::unique_ptr<Hierarchy> begin_hierarchy(const MultigridSetUp& call);

// The smoother is x += (constant - linear A) r.
struct Smoother {
  float constant, linear;
};

// C is one V-cycle. Checks and copies the levels, whose arrays must be as long as their shapes say.
template <Isa>
std::unique_ptr<Preconditioner> make_multigrid(const Scaling& scaling, const PackedLevels& levels,
                                               Smoother smoother, int threads);

}  // namespace ttcg
