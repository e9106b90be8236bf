// `sequential`: textbook preconditioned CG on A_0 d = r. A diagonal preconditioner is fused into
// the vector phases; any other leaves M r in z.
#pragma once

#include "core/cg/monitor.h"

namespace ttcg {
inline namespace TTCG_TARGET {

struct BeginRun : Phase<1> {
  TTCG_HD bool wants(const System& s) const { return s.iterating; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.each([&](auto at, auto* sums) {
      at.store(w.d, at.zero());
      at.store(w.p, at.zero());
      sums[0] += at[w.r] * (at[w.weights] * at[w.r]);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    s.pending = true;
    s.terms = 1;
    s.direction_order = -1;
    s.previous_rho = s.alpha = 0;
    s.stalls = 0;
    s.projecting = s.stored > 0;
    if (!w.general_preconditioner()) s.set_rho(sums[0]);
  }
};

// rho = r.z
struct Align : Phase<1> {
  TTCG_HD bool wants(const System& s) const { return s.stepping(); }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const auto gain = span.scalar(&System::gain);
    span.each([&](auto at, auto* sums) { sums[0] += at[w.r] * (gain * at[w.z]); });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double* sums) const {
    s.set_rho(sums[0]);
  }
};

// p = z + beta p
struct Direction : Phase<> {
  TTCG_HD bool wants(const System& s) const { return s.stepping(); }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const auto beta = span.scalar(&System::beta);
    if (w.general_preconditioner()) {
      const auto gain = span.scalar(&System::gain);
      span.each([&](auto at, auto*) { at.store(w.p, gain * at[w.z] + beta * at[w.p]); });
    } else {
      span.each([&](auto at, auto*) { at.store(w.p, at[w.weights] * at[w.r] + beta * at[w.p]); });
    }
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double*) const {
    s.conjugating = s.stored > 0;
    s.conjugated = s.drifted = false;
  }
};

// alpha = r.p / p.q
struct Curvature : Phase<1> {
  TTCG_HD bool wants(const System& s) const { return s.stepping(); }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.each([&](auto at, auto* sums) { sums[0] += at[w.p] * at[w.q]; });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    ++s.products;
    if (!s.require_positive(sums[0], Status::not_positive_definite)) return;
    s.curvature = sums[0];
    s.alpha = s.slope / s.curvature;
    s.previous_rho = s.rho;
    if (s.spent < w.problem.trace_length && s.order == 0 && s.run == Run::first) {
      double* entry = w.problem.trace + 2 * (s.id * w.problem.trace_length + s.spent);
      entry[0] = s.alpha * s.gain;
      entry[1] = s.beta;
    }
  }
};

// d += alpha p, r -= alpha q
struct Step : Phase<2> {
  TTCG_HD bool wants(const System& s) const { return s.stepping(); }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const auto alpha = span.scalar(&System::alpha);
    const auto inverse_unit = span.scalar(&System::inverse_unit);
    const bool weighted = !w.general_preconditioner();
    span.each([&](auto at, auto* sums) {
      const auto r = at[w.r] - alpha * at[w.q], relative = inverse_unit * r;
      at.store(w.d, at[w.d] + alpha * at[w.p]);
      at.store(w.r, r);
      sums[0] += relative * relative;
      if (weighted) sums[1] += r * (at[w.weights] * r);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    s.stalls = 0;
    s.projecting = s.drifted;
    count_iteration<Real>(s, sums[0], w.problem.maxiter);
    if (!w.general_preconditioner()) s.set_rho(sums[1]);
  }
};

TTCG_DRIVER
template <class Team>
TTCG_HD void next_direction(Team& team) {
  if (team.work.general_preconditioner()) {
    team.precondition(team.work.r, team.work.z);
    team.run(Align{});
  }
  team.run(Direction{});
}

TTCG_DRIVER
template <class Team>
TTCG_HD void run_sequential(Team& team, Monitor<Team>& monitor) {
  team.run(BeginRun{});
  while (monitor.running()) {
    next_direction(team);
    monitor.multiply(team.work.p, team.work.q);
    team.run(Curvature{});
    team.run(Step{});
    monitor.count_turn();
    monitor.ask_callback(false);
  }
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
