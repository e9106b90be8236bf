// The CPU solver's entry points, and what it keeps from one solve for the next.
#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "core/hooks.h"
#include "cpu/isa.h"
#include "cpu/preconditioners/preconditioner.h"

namespace ttcg {

// The checked pattern of a sparse A0, and copies of its values in the form that multiplies fastest.
struct PackedMatrix {
  virtual ~PackedMatrix() = default;
  virtual bool fits(const Problem& problem, const Matrix& matrix) const = 0;
  // Whether this was packed with `previous`, and found to have its pattern.
  virtual bool shares_pattern(const PackedMatrix& previous) const = 0;
};

// Shares the pattern of `previous`, which may be null, if it is the same.
template <Isa>
std::unique_ptr<PackedMatrix> pack_matrix(const Problem& problem, const Matrix& matrix,
                                          const PackedMatrix* previous, int threads);

// A method's store, for all the matrices of a batch. It serves one solve at a time.
struct KeptStore {
  std::atomic<bool> in_use{false};
  int method_number = -1;
  Index bytes = 0;
  std::shared_ptr<char> memory;
  std::vector<Index> sizes;  // see Problem::kept_sizes
};

struct CpuCall {
  Problem problem;
  std::vector<Matrix> matrices;
  int threads;
  const PackedMatrix* packed;            // if and only if A0 is sparse
  const Preconditioner* preconditioner;  // if null, a general one is the hooks'
  KeptStore* store;                      // may be null
  Hooks* hooks;                          // if not null, all systems run in step
  bool distributed;
  void (*check_signals)();  // throws on Ctrl-C; only for the calling thread
};

template <Isa>
void solve_on_cpu(const CpuCall& call);

// How a call would run, for Python's cost model.
struct PlanSummary {
  bool banded, interleaved;
  int teams, threads_per_team;
};

template <Isa>
PlanSummary summarise_plan(const CpuCall& call);

}  // namespace ttcg
