// Looks at what A0^-1 makes of noise. A right-hand side such as A0 x hides the small eigenvalues
// from CG, and with them most of the error.
#pragma once

#include "core/driver/monitor.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// r = white noise, for A0 scaled to a unit diagonal.
struct BeginSurvey : Phase<1> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.sum_entries([&](const System&, Index row, Index index, double* sums) {
      const Real entry = row < w.length ? Real(w.noise_at(row, 1)) : 0;
      w.r[index] = row < w.length ? entry / square_root(w.inverse_sizes[index]) : 0;
      sums[0] += entry * entry;
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    s.run = Run::survey;
    s.iterating = s.matrix_fault == Status::converged;
    s.size = sums[0];
    // An eigenvector has about 1 / n of the noise's square. The chance that it has less than this
    // part of that, and is missed, is the root of the depth.
    s.target = w.problem.survey_depth * sums[0] / double(w.problem.global_n * w.problem.parts());
    s.stagnation.begin(sqrt(sums[0]));
  }
};

// From the spectrum; or with a factor, from z = A0^-1 r.
struct EndSurvey : Phase<1> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    if (!w.problem.exact_preconditioner) return;
    span.sum_entries([&](const System&, Index row, Index index, double* sums) {
      if (row < w.length) sums[0] += double(w.z[index]) * w.z[index] / w.inverse_sizes[index];
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    const bool is_singular = !(s.spectrum.condition() < Limits<Real>::singular_condition);
    const double found = w.problem.exact_preconditioner ? kFactorMargin * sqrt(sums[0] / s.size)
                         : is_singular                  ? INFINITY
                                                        : s.spectrum.inverse_of_smallest;
    set_amplification(s, found);
    if (s.singular) s.spectrum = {};  // the right-hand side may have no part in that eigenvector
    const bool is_first = w.problem.columns_in_turn() || s.id % w.problem.columns == 0;
    if (is_first) w.problem.amplifications[s.matrix] = found;
    if (s.exhausted && w.problem.is_provisional) s.matrix_fault = Status::maxiter;
    s.iterating = s.exhausted = s.broke_down = false;
    s.update_terms = 0;
    s.run = Run::none;
  }
};

// The method starts afresh, so that a solve takes the same iterations with a survey as without.
template <class Method>
struct ForgetSurvey : Phase<0, typename Method::State, Method::template Workspace> {
  template <class Workspace, class State>
  TTCG_HD void finish(const Workspace& w, State& s, const double*) const {
    const Spectrum found = s.spectrum;
    w.initialise(s);
    s.spectrum = found;
  }
};

TTCG_DRIVER
template <class Method, class Team>
TTCG_HD void survey(Team& team, Monitor<Team>& monitor) {
  const auto& w = team.work;
  team.run(BeginSurvey{});
  if (w.problem.exact_preconditioner) {
    team.precondition(w.r, w.z);
  } else {
    project_on_range(team, w.r);
    monitor.is_surveying = true;
    Method::run(team, work_of<Method>(w), monitor, false);
    monitor.is_surveying = false;
    team.update(ForgetSurvey<Method>{});
  }
  team.run(EndSurvey{});
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
