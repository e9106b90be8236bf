#include "cpu/solve.h"

#include "core/cg/solve.h"
#include "cpu/team.h"

namespace ttcg {
namespace {

// Teams take jobs as they become free. A job's result does not depend on who runs it.
template <class Team>
void run_jobs(const CpuCall& call, const Plan& plan) {
  Interrupt interrupt(call.check_signals);
  std::atomic<Index> next{0}, finished{0};
  // Neighbouring jobs share cache lines of the results, so they go to one team.
  const Index helping = divide_up(plan.jobs, 64 * plan.teams);
  parallel_for(plan.teams, plan.teams, [&](Index) {
    interrupt.guard([&] {
      Team team(call, plan, interrupt);
      for (Index first; (first = next.fetch_add(helping)) < plan.jobs;) {
        const Index end = lesser(first + helping, plan.jobs);
        for (Index job = first; job < end; ++job) {
          team.take(plan.units_of(job));
          solve(team);
        }
        finished += end - first;
      }
      // Only the calling thread sees Ctrl-C, so it keeps watch until the others are done.
      while (finished < plan.jobs && interrupt.on_calling_thread()) {
        interrupt.poll();
        std::this_thread::yield();
      }
    });
  });
  interrupt.rethrow();
}

template <class Real>
void solve_as(const CpuCall& call) {
  const Plan plan(call, kWidth<Real>);
  if (plan.layout == Layout::separate) {
    run_jobs<CpuTeam<Real, false>>(call, plan);
  } else {
    run_jobs<CpuTeam<Real, true>>(call, plan);
  }
}

}  // namespace

template <>
void solve_on_cpu<Isa::TTCG_TARGET>(const CpuCall& call) {
  is_double(call.problem.dtype) ? solve_as<double>(call) : solve_as<float>(call);
}

}  // namespace ttcg
