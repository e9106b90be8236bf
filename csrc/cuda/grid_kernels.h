// The kernels of the grid's team. A task is one of the `parts` shares of one system's rows.
#pragma once

#include "cuda/products.h"
#include "cuda/span.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// Sums that several processes share pass through the host between a sweep and its finish.
enum class Stage : int { whole, sweep, finish };

// How the blocks of a system pool their sums.
struct Pool {
  Stage stage;
  Index parts, part_rows;
  Index room;          // for this many sums, in each of:
  double* partial;     // (system, part, sum)
  double* totals;      // (system, sum)
  unsigned* arrivals;  // (system): blocks that have handed in their sums; zero between kernels
};

// True in the last block of a system to get here, which then sees what the others have written.
__device__ inline bool arrives_last(unsigned* arrivals, Index parts) {
  bool last = false;
  if (threadIdx.x == 0) {
    __threadfence();
    last = atomicAdd(arrivals, 1u) == parts - 1;
    __threadfence();
    if (last) *arrivals = 0;
  }
  return __syncthreads_or(last);
}

// Whichever block is last adds up the parts, and always in the same order. The system's scalars
// change only then, when no other block can still be reading them.
template <class Real, class Phase>
__global__ void __launch_bounds__(kBlock, kLeastResident)
    phase_kernel(const WorkOf<Phase, Real> work, const Phase phase, const Pool pool) {
  WarpSums& warp_sums = shared<WarpSums>();
  for (Index task = blockIdx.x; task < work.count * pool.parts; task += gridDim.x) {
    const Index slot = task / pool.parts, begin = (task - slot * pool.parts) * pool.part_rows;
    auto& s = state_of<Phase, Real>(work, slot);
    if (!phase.wants(s)) continue;
    const BlockSums totals{warp_sums, pool.totals + slot * pool.room};
    const int count = phase.sums(s);
    if (pool.stage != Stage::finish) {
      sweep_rows<Real>(phase, work, slot, begin, lesser(work.rows, begin + pool.part_rows),
                       {warp_sums, pool.partial + task * pool.room});
      if (!arrives_last(pool.arrivals + slot, pool.parts)) continue;
      const volatile double* partial = pool.partial + slot * pool.parts * pool.room;
      totals.contribute_all(count, 0, pool.parts, [&](Index part, int j) -> double {
        return partial[part * pool.room + j];
      });
      totals.gather(count);
    }
    __syncthreads();
    if (pool.stage != Stage::sweep && threadIdx.x == 0) phase.finish(work, s, totals.totals);
  }
}

template <class Real, class Phase>
__global__ void __launch_bounds__(kBlock, kLeastResident)
    update_kernel(const WorkOf<Phase, Real> work, const Phase phase) {
  const Crew crew = crew_of(blockIdx.x, gridDim.x);
  for (Index slot = crew.rank; slot < work.count; slot += crew.size) {
    phase.finish(work, state_of<Phase, Real>(work, slot), nullptr);
  }
}

// nvcc cannot pass a bare pointer to a member to a kernel.
template <class State>
struct Flag {
  using Field = bool State::*;
  Field field;
};

// For one block.
template <class Real, class State>
__global__ void __launch_bounds__(kBlock, kLeastResident)
    any_kernel(const Work<Real> work, const Flag<State> flag, int* answer) {
  bool found = false;
  for (Index slot = threadIdx.x; slot < work.count; slot += blockDim.x) {
    found |= work.template system<State>(slot).*flag.field;
  }
  found = __syncthreads_or(found);
  if (threadIdx.x == 0) *answer = found;
}

template <class Real>
struct GridProduct {
  Matrix a;
  const Real* in;
  Real* out;
  bool add;
  bool only_iterating;  // the iterations after a system's last then cost next to nothing
  Index parts;
};

template <class Real, class Value>
__global__ void __launch_bounds__(kBlock, kLeastResident)
    multiply_kernel(const Work<Real> work, const GridProduct<Real> product) {
  for (Index task = blockIdx.x; task < work.count * product.parts; task += gridDim.x) {
    // Neighbouring blocks take the same rows, which the columns of a matrix then find in the cache.
    const Index part = task / work.count, slot = task - part * work.count, at = slot * work.rows;
    System& s = work.system(slot);
    if (product.only_iterating && !s.iterating) continue;
    multiply_system<Value>(product.a, work.problem.n, s, product.in + at, product.out + at,
                           product.add, crew_of(part, product.parts));
  }
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
