// A block's share of a phase (core/driver/phase.h): some rows of one system, a row per thread.
//
// A system's vectors are contiguous and have no padding.
#pragma once

#include "core/driver/phase.h"
#include "cuda/threads.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <class Real>
struct Row {
  Index index;

  __device__ Real zero() const { return 0; }
  __device__ Real operator[](const Real* vector) const { return vector[index]; }
  __device__ void store(Real* vector, Real value) const { vector[index] = value; }

  __device__ Real times_i(const Real* vector) const {
    return index % 2 ? vector[index - 1] : -vector[index + 1];
  }
};

template <class Real, int Sums, class State>
struct BlockSpan {
  const State& own;
  Index start;       // of the system's entries in a vector
  Index begin, end;  // rows
  double* sums;      // this thread's
  BlockSums block;

  __device__ const State& system() const { return own; }

  template <class Field, class Owner>
  __device__ Real scalar(Field Owner::* field) const {
    return Real(own.*field);
  }

  template <class Function>
  __device__ void each(const Function& function) const {
    Real partial[Sums + 1] = {};
    each_row([&](Index row) { function(Row<Real>{start + row}, partial); });
    for (int i = 0; i < Sums; ++i) sums[i] += partial[i];
  }

  template <class Function>
  __device__ void each_sum(int count, const Function& function) const {
    block.contribute_all(count, start + begin, start + end,
                         [&](Index index, int j) { return function(Row<Real>{index}, j); });
  }

  template <class Function>
  __device__ void entries(const Function& function) const {
    each_row([&](Index row) { function(own, row, start + row); });
  }

  template <class Function>
  __device__ void sum_entries(const Function& function) const {
    each_row([&](Index row) { function(own, row, start + row, sums); });
  }

  // A thread has few rows, so unrolling would only cost registers.
  template <class Function>
  __device__ void each_row(const Function& function) const {
#pragma unroll 1
    for (Index row = begin + threadIdx.x; row < end; row += blockDim.x) function(row);
  }
};

// Sweeps some rows of a system with the whole block, and gathers their sums for thread 0.
template <class Real, class Phase>
__device__ inline void sweep_rows(const Phase& phase, const Work<Real>& work, Index slot,
                                  Index begin, Index end, BlockSums block) {
  constexpr int kSums = Phase::kSums;
  static_assert(kSums <= kFewSums);
  using State = typename Phase::State;
  const State& s = state_of<Phase>(work, slot);
  double sums[kSums + 1] = {};
  phase.sweep(work_of<Phase>(work),
              BlockSpan<Real, kSums, State>{s, slot * work.rows, begin, end, sums, block});
  for (int i = 0; i < kSums; ++i) block.contribute(i, sums[i]);
  block.gather(phase.sums(s));
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
