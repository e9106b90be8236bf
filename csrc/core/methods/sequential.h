// `sequential`: textbook preconditioned CG on A_0 d = r. A diagonal preconditioner is fused into
// the vector phases; any other leaves M r in z.
#pragma once

#include "core/driver/monitor.h"

namespace ttcg {
inline namespace TTCG_TARGET {
namespace methods::sequential {

struct State : System {
  double rho, previous_rho, alpha, beta;

  TTCG_HD void set_rho(double value) {
    if (!iterating || !require_positive(value, Status::bad_preconditioner)) return;
    rho = value;
    beta = previous_rho > 0 ? rho / previous_rho : 0;
  }
};

template <class Real>
struct Workspace : Work<Real> {
  Real* p;  // the search direction

  using Work<Real>::Work;

  template <class Arena>
  TTCG_HD void take_vectors(Arena& arena) {
    arena.take(p, this->stride * this->terms);
  }
};

template <int Sums = 0>
struct CgPhase : Phase<Sums, State, Workspace> {
  TTCG_HD bool wants(const State& s) const { return s.iterating; }
};

// d = p = 0, and rho = r.z under a diagonal preconditioner
struct Begin : CgPhase<1> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Workspace<Real>& w, Span span) const {
    span.each([&](auto at, auto* sums) {
      at.store(w.d, at.zero());
      at.store(w.p, at.zero());
      sums[0] += at[w.r] * (at[w.weights] * at[w.r]);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Workspace<Real>& w, State& s, const double* sums) const {
    s.update_terms = 1;
    s.previous_rho = s.alpha = 0;
    if (!w.general_preconditioner()) s.set_rho(sums[0]);
  }
};

// rho = r.z, and beta = rho / the rho before
struct Beta : CgPhase<1> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Workspace<Real>& w, Span span) const {
    const auto scale = span.scalar(&System::preconditioner_scale);
    span.each([&](auto at, auto* sums) { sums[0] += at[w.r] * (scale * at[w.z]); });
  }

  template <class Real>
  TTCG_HD void finish(const Workspace<Real>&, State& s, const double* sums) const {
    s.set_rho(sums[0]);
  }
};

// p = z + beta p
struct Direction : CgPhase<> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Workspace<Real>& w, Span span) const {
    const auto beta = span.scalar(&State::beta);
    if (w.general_preconditioner()) {
      const auto scale = span.scalar(&System::preconditioner_scale);
      span.each([&](auto at, auto*) { at.store(w.p, scale * at[w.z] + beta * at[w.p]); });
    } else {
      span.each([&](auto at, auto*) { at.store(w.p, at[w.weights] * at[w.r] + beta * at[w.p]); });
    }
  }
};

// alpha = rho / p.q, with q = A_0 p
struct Alpha : CgPhase<1> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Workspace<Real>& w, Span span) const {
    span.each([&](auto at, auto* sums) { sums[0] += at[w.p] * at[w.q]; });
  }

  template <class Real>
  TTCG_HD void finish(const Workspace<Real>& w, State& s, const double* sums) const {
    ++s.products;
    if (!s.require_positive(sums[0], Status::not_positive_definite)) return;
    s.alpha = s.rho / sums[0];
    s.previous_rho = s.rho;
    if (s.order_iterations < w.problem.trace_length && s.order == 0 && s.run == Run::first) {
      double* entry = w.problem.trace + 2 * (s.id * w.problem.trace_length + s.order_iterations);
      entry[0] = s.alpha * s.preconditioner_scale;
      entry[1] = s.beta;
    }
  }
};

// d += alpha p, r -= alpha q, and the next rho under a diagonal preconditioner
struct Step : CgPhase<2> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Workspace<Real>& w, Span span) const {
    const auto alpha = span.scalar(&State::alpha);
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
  TTCG_HD void finish(const Workspace<Real>& w, State& s, const double* sums) const {
    count_iteration<Real>(s, sums[0], w.problem.maxiter);
    if (!w.general_preconditioner()) s.set_rho(sums[1]);
  }
};

struct Method {
  static constexpr const char* kName = "sequential";
  static constexpr MethodTraits kTraits{Structure::positive_definite, MethodTraits::kInterleaves};

  using State = sequential::State;
  template <class Real>
  using Workspace = sequential::Workspace<Real>;

  TTCG_DRIVER
  template <class Team, class Real>
  static TTCG_HD void run(Team& team, const Workspace<Real>& w, Monitor<Team>& monitor, bool) {
    team.run(Begin{});
    while (monitor.running()) {
      if (w.general_preconditioner()) {
        team.precondition(w.r, w.z);
        team.run(Beta{});
      }
      team.run(Direction{});
      monitor.multiply(w.p, w.q);
      team.run(Alpha{});
      team.run(Step{});
      monitor.end_iteration();
      monitor.ask_callback(false);
    }
  }
};

}  // namespace methods::sequential
}  // namespace TTCG_TARGET
}  // namespace ttcg
