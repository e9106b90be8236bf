// Solves each system with one block, from start to end in one launch.
#include <algorithm>

#include "core/driver/phase.h"

// Here everything runs on the device, so nvcc can check that it calls nothing of the host's.
#undef TTCG_DRIVER
#define TTCG_DRIVER

#include "core/methods.h"
#include "cuda/block_team.h"
#include "cuda/device.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// Puts each array in shared memory if it still fits, and else in the block's global workspace.
// With null bases it only measures.
struct SplitArena {
  static constexpr Index kSharedAlignment = 16;
  char* shared_base;
  Index shared_used, shared_limit;
  Arena global;

  template <class T>
  TTCG_HD void take(T*& array, Index count) {
    const Index bytes = round_up(count * Index(sizeof(T)), kSharedAlignment);
    if (shared_used + bytes > shared_limit) return global.take(array, count);
    array = shared_base ? reinterpret_cast<T*>(shared_base + shared_used) : nullptr;
    shared_used += bytes;
  }
};

template <class Method, class Workspace>
TTCG_HD SplitArena split_memory(Workspace& work, double*& sums, char* shared_base,
                                Index shared_limit, char* global_base) {
  const Index header = round_up(sizeof(BlockHeader<Workspace>), SplitArena::kSharedAlignment);
  SplitArena arena{shared_base, header, shared_limit, {global_base, 0}};
  arena.take(sums, work.most_sums);
  lay_out<Method>(work, arena);
  return arena;
}

struct BlockPlan {
  Index units;
  Index shared_limit;
  char* workspace;
  Index workspace_per_block;
  const TermGroup* later_terms;
};

template <class Real, class Method>
__global__ void __launch_bounds__(kBlock, kLeastResident)
    solve_kernel(const WorkOf<Method, Real> work, const TermGroup first_terms,
                 const BlockPlan plan) {
  auto& header = shared<BlockHeader<WorkOf<Method, Real>>>();
  if (threadIdx.x == 0) {
    header.work = work;
    header.work.count = 1;
    header.state.first_terms = first_terms;
    header.state.later_terms = plan.later_terms;
    split_memory<Method>(header.work, header.state.sums, shared_memory, plan.shared_limit,
                         plan.workspace + blockIdx.x * plan.workspace_per_block);
  }
  __syncthreads();
  BlockTeam<Real> team;
  for (Index unit = blockIdx.x; unit < plan.units; unit += gridDim.x) {
    if (threadIdx.x == 0) header.work.first = unit;  // which only a phase's `finish` reads
    solve<Method>(team);
  }
}

// A copy from the host's memory could not be captured in a graph, but a kernel's arguments can.
__global__ void store_terms_kernel(const TermGroup group, TermGroup* to) {
  if (threadIdx.x == 0) *to = group;
}

namespace {

TermGroup term_group(const CudaCall& call, Index number) {
  TermGroup group{};
  const Index first = number * TermGroup::kSize;
  const Index count = lesser<Index>(call.problem.matrix_terms - first, TermGroup::kSize);
  std::copy_n(call.matrices.begin() + first, count, group.terms);
  return group;
}

const TermGroup* store_later_terms(const CudaCall& call, const Device& device) {
  const Index groups = divide_up(call.problem.matrix_terms, TermGroup::kSize) - 1;
  if (groups == 0) return nullptr;
  auto* stored = static_cast<TermGroup*>(call.hooks->allocate(groups * sizeof(TermGroup)));
  for (Index i = 0; i < groups; ++i) {
    device.launch(store_terms_kernel, {1, kWarp}, term_group(call, i + 1), stored + i);
  }
  return stored;
}

// A block waits on memory and on its barriers, so with many systems it leaves room for neighbours.
Index shared_limit(const Device& device, Index units) {
  constexpr Index kNeighbours = 4;
  const Index blocks = lesser(divide_up(units, device.multiprocessors()), kNeighbours);
  return lesser(device.most_shared_bytes(),
                device.attribute(cudaDevAttrMaxSharedMemoryPerMultiprocessor) / blocks -
                    device.attribute(cudaDevAttrReservedSharedMemoryPerBlock));
}

template <class Method, class Real>
void solve_as(const CudaCall& call) {
  constexpr Index kMostWorkspace = Index(1) << 30;  // unless one block needs more
  const Device device(call.queue);
  BlockPlan plan{};
  plan.units = call.problem.units();
  const Index rows = call.problem.n * call.problem.parts();
  const int threads = int(lesser<Index>(round_up(rows, kWarp), kBlock));
  const Index resident =
      lesser(plan.units, device.resident_blocks(solve_kernel<Real, Method>, threads));
  Problem problem = call.problem;
  problem.store_bytes /= greater<Index>(resident, 1);  // the cap is for all blocks together
  WorkOf<Method, Real> work(problem, 1, 1);
  plan.shared_limit = shared_limit(device, plan.units);
  plan.later_terms = store_later_terms(call, device);

  double* sums;
  const SplitArena sizes = split_memory<Method>(work, sums, nullptr, plan.shared_limit, nullptr);
  Shape shape{plan.units, threads, sizes.shared_used};
  if (const Index bytes = sizes.global.used) {
    const Index affordable = greater<Index>(kMostWorkspace / bytes, 1);
    shape.blocks = lesser(resident, affordable);
    plan.workspace = static_cast<char*>(call.hooks->allocate(shape.blocks * bytes));
    plan.workspace_per_block = bytes;
  }
  device.launch(solve_kernel<Real, Method>, shape, work, term_group(call, 0), plan);
}

}  // namespace
}  // namespace TTCG_TARGET

void solve_by_blocks(const CudaCall& call) {
  with_types(call.problem.method_number, call.problem.dtype,
             [&](auto method, auto real) { solve_as<decltype(method), decltype(real)>(call); });
}

}  // namespace ttcg
