// The entry points of the CUDA kernels. Plain C++, so that the bindings need no CUDA header.
#pragma once

#include <vector>

#include "core/hooks.h"
#include "core/series_call.h"
#include "core/sparse_call.h"

namespace ttcg {

// Where work is sent: torch's current stream on the tensors' device.
struct Queue {
  int device;
  void* stream;
};

struct CudaCall {
  Problem problem;
  std::vector<Matrix> matrices;  // no sparse one is transposed
  Queue queue;
  Hooks* hooks;  // never null: the workspace comes from it
  bool distributed;
  bool dense_by_hooks;  // whether the hooks multiply by the dense matrices too
  void (*check_signals)();

  // Whether an iteration needs the host.
  bool calls_back() const {
    bool found = distributed || dense_by_hooks || problem.observed ||
                 problem.preconditioning == Preconditioning::general;
    for (const Matrix& matrix : matrices) found |= matrix.format == Matrix::external;
    return found;
  }
};

// One block per system and one launch for all, with no wait. The call must not call back.
void solve_by_blocks(const CudaCall& call);

// One kernel per phase, driven from the host.
void solve_by_grid(const CudaCall& call);

// The matrix must not be transposed. A malformed index sets `malformed`, which is on the device.
void launch_sparse(const SparseCall& call, Queue queue, bool* malformed);

void launch_series(const SeriesCall& call, Queue queue);

}  // namespace ttcg
