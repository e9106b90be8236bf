// A team (core/driver/phase.h) of the whole device. The host runs the driver and launches each
// phase, for all systems in step. Their scalars stay on the device.
#include "core/methods.h"
#include "cpu/interrupt.h"
#include "cuda/device.h"
#include "cuda/grid_kernels.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <class R>
class GridTeam {
 public:
  using Real = R;

  // A product of the caller's costs more than a wait, so none is spent on finished systems.
  const int poll_interval;
  static constexpr bool polls_freely = false;
  Work<Real>& work;

  template <class Method>
  GridTeam(const CudaCall& call, Method, WorkOf<Method, Real>& own)
      : poll_interval(call.calls_back() ? 1 : 8),
        work(own),
        call_(call),
        device_(call.queue),
        interrupt_(call.check_signals) {
    work.count = work.slots;
    const Index most_parts = divide_up(device_.resident_blocks(kBlock), work.slots);
    pool_.part_rows = round_up(greater<Index>(divide_up(work.rows, most_parts), 1), kBlock);
    pool_.parts = greater<Index>(divide_up(work.rows, pool_.part_rows), 1);

    const auto place = [&](char* base) {
      Arena arena{base, 0};
      arena.take(answer_, 1);
      arena.take(pool_.arrivals, work.slots);
      arena.take(pool_.totals, work.slots * work.most_sums);
      arena.take(pool_.partial, work.slots * pool_.parts * work.most_sums);
      lay_out<Method>(own, arena);
      return arena.used;
    };
    char* base = static_cast<char*>(call.hooks->allocate(place(nullptr)));
    place(base);
    // The counters start at zero, and so do the vectors that the caller sees of idle systems.
    device_.clear(base, work.vectors_end - base);
  }

  template <class Phase>
  void run(const Phase& phase) {
    Pool pool = pool_;
    pool.room = most_sums<Phase>();
    if (call_.distributed && pool.room > 0) {
      device_.clear(pool.totals, work.slots * pool.room * sizeof(double));
      pool.stage = Stage::sweep;
      launch(phase, pool);
      reduce(work.slots * pool.room);
      pool.stage = Stage::finish;
      pool.parts = 1;
    }
    launch(phase, pool);
  }

  template <class Phase>
  void update(const Phase& phase) {
    const Shape shape{divide_up(work.count, kBlock), kBlock};
    device_.launch(update_kernel<Real, Phase>, shape, work_of<Phase>(work), phase);
  }

  template <class State>
  bool any(bool State::* flag) {
    device_.launch(any_kernel<Real, State>, {1, kBlock}, work, Flag<State>{flag}, answer_);
    int answer = 0;
    device_.copy(&answer, answer_, 1, cudaMemcpyDeviceToHost);
    return answer;
  }

  template <class State>
  bool maybe(bool State::* flag) {
    return poll_interval > 1 || any(flag);
  }

  bool has_term(int l) const { return call_.matrices[l].format != Matrix::zero; }

  void multiply(int l, const Real* in, Real* out, int vectors, bool add) {
    for (Index j = 0, at = 0; j < vectors; ++j, at += work.stride) {
      multiply_vector(l, false, in + at, out + at, add);
    }
  }

  void multiply_symmetric(const Real* in, Real* out) { multiply_vector(0, true, in, out, false); }

  bool diagonal(Real* out) {
    const Matrix& a = call_.matrices[0];
    if (a.format == Matrix::external) return false;
    run(ReadDiagonal<Real>{{}, a, out});
    return true;
  }

  void precondition(const Real* in, Real* out) { call_.hooks->precondition(in, out, work.rows); }
  Action observe(int order) { return call_.hooks->observe(order); }
  void precise_defects(Real*) {}  // see Problem::has_precise_residuals
  void checkpoint() { interrupt_.poll(); }

 private:
  // The host cannot see how many sums a phase with a `sums` of its own will ask for.
  template <class P>
  int most_sums() const {
    using Default = decltype(&P::Defaults::sums);
    return std::is_same_v<decltype(&P::sums), Default> ? P::kSums : work.most_sums;
  }

  template <class Phase>
  void launch(const Phase& phase, const Pool& pool) {
    const Shape shape{work.count * pool.parts, kBlock, sizeof(WarpSums)};
    device_.launch(phase_kernel<Real, Phase>, shape, work_of<Phase>(work), phase, pool);
  }

  void reduce(Index count) {
    message_.resize(count);
    device_.copy(message_.data(), pool_.totals, count, cudaMemcpyDeviceToHost);
    call_.hooks->reduce(message_.data(), count);
    device_.copy(pool_.totals, message_.data(), count, cudaMemcpyHostToDevice);
  }

  // With a stored matrix, the symmetric product is asked for only inside a run.
  void multiply_vector(int l, bool symmetric, const Real* in, Real* out, bool add) {
    Matrix a = call_.matrices[l];
    if (a.format == Matrix::external || (a.format == Matrix::dense && call_.dense_by_hooks)) {
      return call_.hooks->multiply(l, symmetric, in, out, work.rows, add);
    }
    if (symmetric) a = hermitian_as(a, false);  // by rows, a warp shares each
    const Index parts = blocks_for_rows(a, work.problem.n);
    const auto kernel = is_complex(work.problem.dtype) ? multiply_kernel<Real, Complex<Real>>
                                                       : multiply_kernel<Real, Real>;
    device_.launch(kernel, {work.count * parts, kBlock}, work,
                   GridProduct<Real>{a, in, out, add, symmetric, parts});
  }

  const CudaCall& call_;
  const Device device_;
  Interrupt interrupt_;
  Pool pool_{};
  int* answer_ = nullptr;
  std::vector<double> message_;
};

template <class Method, class Real>
void solve_in_step(const CudaCall& call) {
  WorkOf<Method, Real> work(call.problem, call.problem.units(), 1);
  GridTeam<Real> team(call, Method{}, work);
  solve<Method>(team);
}

}  // namespace TTCG_TARGET

void solve_by_grid(const CudaCall& call) {
  with_types(call.problem.method_number, call.problem.dtype, [&](auto method, auto real) {
    solve_in_step<decltype(method), decltype(real)>(call);
  });
}

}  // namespace ttcg
