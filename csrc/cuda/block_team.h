// A team (core/driver/phase.h) of one block, which runs the driver on the device for one system.
//
// Every thread runs the driver, and all take the same branches: these depend only on the system's
// scalars, which thread 0 alone changes, between two barriers. Phases are not inlined, which keeps
// the kernel small; they find their state in shared memory, so a call passes next to nothing.
#pragma once

#include "cuda/products.h"
#include "cuda/span.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// As many coefficients of A(t) as travel in a kernel's arguments.
struct TermGroup {
  static constexpr int kSize = 8;
  Matrix terms[kSize];
};

// Lies at the start of shared memory, and the method's workspace right after it.
struct BlockState {
  TermGroup first_terms;
  const TermGroup* later_terms;  // in global memory
  double* sums;
  WarpSums warp_sums;

  __device__ const Matrix& term(int l) const {
    constexpr int size = TermGroup::kSize;
    return l < size ? first_terms.terms[l] : later_terms[l / size - 1].terms[l % size];
  }
};

template <class Workspace>
struct BlockHeader {
  BlockState state;
  Workspace work;
};

template <class R>
class BlockTeam {
 public:
  using Real = R;
  static constexpr int poll_interval = 1;
  static constexpr bool polls_freely = true;

  const Work<Real>& work = shared_work();

  template <class Phase>
  static __device__ __attribute__((noinline)) void run(const Phase phase) {
    if (!phase.wants(system<typename Phase::State>())) return;
    sweep_rows(phase, shared_work(), 0, 0, shared_work().rows, {state().warp_sums, state().sums});
    finish(phase);
  }

  template <class Phase>
  static __device__ __attribute__((noinline)) void update(const Phase phase) {
    __syncthreads();  // spare, until a driver updates a flag that it has just read
    finish(phase);
  }

  template <class State>
  static __device__ bool any(bool State::* flag) {
    return system<State>().*flag;
  }

  template <class State>
  static __device__ bool maybe(bool State::* flag) {
    return any(flag);
  }

  static __device__ bool has_term(int l) { return state().term(l).format != Matrix::zero; }

  static __device__ void multiply(int l, const Real* in, Real* out, int vectors, bool add) {
    for (int j = 0; j < vectors; ++j) {
      const Index at = j * shared_work().stride;
      multiply_vector(l, false, in + at, out + at, add);
    }
  }

  static __device__ void multiply_symmetric(const Real* in, Real* out) {
    multiply_vector(0, true, in, out, false);
  }

  static __device__ bool diagonal(Real* out) {
    run(ReadDiagonal<Real>{{}, state().term(0), out});
    return true;
  }

  // A solve that needs the host goes to the grid's team.
  static __device__ void precondition(const Real*, Real*) {}
  static __device__ Action observe(int) { return Action::proceed; }
  static __device__ void checkpoint() {}
  static __device__ void precise_defects(Real*) {}

 private:
  static __device__ BlockState& state() { return shared<BlockState>(); }
  static __device__ const Work<Real>& shared_work() {
    return shared<BlockHeader<Work<Real>>>().work;
  }

  template <class State = System>
  static __device__ State& system() {
    return shared_work().template system<State>(0);
  }

  template <class Phase>
  static __device__ void finish(const Phase& phase) {
    if (threadIdx.x == 0) {
      phase.finish(work_of<Phase>(shared_work()), system<typename Phase::State>(), state().sums);
    }
    __syncthreads();
  }

  static __device__ __attribute__((noinline)) void multiply_vector(int l, bool symmetric,
                                                                   const Real* in, Real* out,
                                                                   bool add) {
    const Problem& problem = shared_work().problem;
    // By columns, a thread per row needs no shuffle.
    const Matrix a = symmetric ? hermitian_as(state().term(l), true) : state().term(l);
    if (is_complex(problem.dtype)) {
      multiply_system<Complex<Real>>(a, problem.n, system(), in, out, add, crew_of(0, 1));
    } else {
      multiply_system<Real>(a, problem.n, system(), in, out, add, crew_of(0, 1));
    }
    __syncthreads();
  }
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
