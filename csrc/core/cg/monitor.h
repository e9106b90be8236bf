// What every method does between two iterations: interrupts, the symmetry test and the callback.
#pragma once

#include "core/cg/column.h"
#include "core/cg/diagnose.h"

namespace ttcg {
inline namespace TTCG_TARGET {

struct Obey : Phase<> {
  Action action;

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double*) const {
    if (action == Action::restart || action == Action::full_restart) s.direction_order = -1;
    if (action == Action::restart) return;
    if (action == Action::stop) s.halted = true;
    s.postponed = s.iterating && action != Action::stop;
    s.iterating = s.projecting = false;
  }
};

// Directions found while A0 was taken for symmetric do not fit one that is not.
struct ForgetDirections : Phase<> {
  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double*) const {
    s.stored = 0;
  }
};

// The state of a solve that all its systems share.
template <class Team>
struct Monitor {
  using Real = typename Team::Real;

  Team& team;
  int order = 0;
  Index turns = 0;
  bool symmetry_measured = false, trusts_symmetry = true;
  bool stopped = false, jumped = false, heeds_jumps = true, restarting = false;

  TTCG_DRIVER
  TTCG_HD void multiply(const Real* in, Real* out) {
    if (trusts_symmetry) {
      team.multiply_symmetric(in, out);
    } else {
      team.multiply(0, in, out, 1, false);
    }
  }

  TTCG_DRIVER
  TTCG_HD void measure_symmetry() {
    if (!symmetry_measured) measure_asymmetry(team);
    symmetry_measured = true;
  }

  // Corrections prove something only if they solve with the matrix as it was given.
  TTCG_DRIVER
  TTCG_HD void before_corrections() {
    measure_symmetry();
    if (!trusts_symmetry || !team.any(&System::asymmetric)) return;
    trusts_symmetry = false;
    team.update(ForgetDirections{});
  }

  TTCG_DRIVER
  TTCG_HD bool running() {
    const bool due = team.work.problem.observed || turns % team.poll_interval == 0;
    return !due || team.any(&System::iterating);
  }

  // May overwrite q and z.
  TTCG_DRIVER
  TTCG_HD void count_turn() {
    team.checkpoint();
    if (++turns == kLongRun) measure_symmetry();
  }

  // Only a `steerable` run, the paper's, can jump and restart.
  TTCG_DRIVER
  TTCG_HD void ask_callback(bool steerable) {
    if (!team.work.problem.observed) return;
    team.run(ExportIterate{});
    const Action action = team.observe(order);
    if (action == Action::proceed || (action != Action::stop && !steerable)) return;
    if (action == Action::jump && !heeds_jumps) return;
    stopped |= action == Action::stop;
    jumped |= action == Action::jump;
    restarting |= action == Action::full_restart;
    team.update(Obey{{}, action});
  }
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
