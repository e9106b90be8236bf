// `recycle`: CG that keeps its directions and their images under A_0, and uses them for every order
// and column. Conjugating each new direction against all stored ones makes the bound of n
// directions hold in floating point. Once the store is full, this is deflated CG.
#pragma once

#include "core/cg/sequential.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <class Real>
TTCG_HD bool store_spans_everything(const Work<Real>& w, const System& s) {
  return s.stored == w.problem.global_n * w.problem.parts();
}

// Past half of all directions, the later orders will need the rest anyway. Under a tight tolerance
// this order may as well have them, which makes all orders as accurate as a direct solve.
template <class Real>
TTCG_HD void aim_higher_if_free(const Work<Real>& w, System& s) {
  const bool free = w.problem.order > 0 && 2 * s.stored > w.problem.global_n * w.problem.parts();
  if (free && s.stored < s.capacity && s.tolerance <= 1e-9 * s.rhs_norm) {
    s.target = lesser(s.target, 256 * Limits<Real>::epsilon * s.rhs_norm);
  }
}

// The multiples of the stored directions in A_0^-1 r, or in p.
template <bool OfResidual>
struct Overlap : Phase<> {
  TTCG_HD bool wants(const System& s) const { return OfResidual ? s.projecting : s.conjugating; }
  TTCG_HD int sums(const System& s) const { return s.stored; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    Real* basis = OfResidual ? w.directions : w.images;
    const Real* vector = OfResidual ? w.r : w.p;
    span.each_sum(span.system().stored,
                  [&](auto at, int j) { return at[w.term(basis, j)] * at[vector]; });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    Real* factors = w.factors_of(s);
    const double* inverse_curvatures = w.memory_of(s);
    for (int j = 0, stored = s.stored; j < stored; ++j) {
      factors[j] = Real(sums[j] * inverse_curvatures[j]);
    }
  }
};

// Solves within the stored directions.
struct Project : Phase<2> {
  TTCG_HD bool wants(const System& s) const { return s.projecting; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const Real* factors = w.factors_of(span.system());
    const int stored = span.system().stored;
    const auto inverse_unit = span.scalar(&System::inverse_unit);
    span.each([&](auto at, auto* sums) {
      auto update = at.zero(), image = at.zero();
      TTCG_UNROLL_TWICE
      for (int j = 0; j < stored; ++j) {
        update = update + factors[j] * at[w.term(w.directions, j)];
        image = image + factors[j] * at[w.term(w.images, j)];
      }
      const auto r = at[w.r] - image, relative = inverse_unit * r;
      at.store(w.d, at[w.d] + update);
      at.store(w.r, r);
      sums[0] += relative * relative;
      sums[1] += r * (at[w.weights] * r);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    const double before = s.residual;
    aim_higher_if_free(w, s);
    s.set_residual(sums[0]);
    // Directions that no longer help, yet leave room for no other, are spoilt: go on without.
    if (s.iterating && s.residual > before / 2 && ++s.stalls > 2) {
      s.stored = s.capacity = 0;
      s.previous_rho = 0;
    }
    s.projecting = s.iterating && store_spans_everything(w, s);
    if (!w.general_preconditioner()) s.set_rho(sums[1]);
  }
};

// Takes the stored directions out of p.
struct Conjugate : Phase<2> {
  TTCG_HD bool wants(const System& s) const { return s.conjugating; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const Real* factors = w.factors_of(span.system());
    const int stored = span.system().stored;
    const auto unit = span.scalar(&System::unit);
    span.each([&](auto at, auto* sums) {
      auto removed = at.zero();
      TTCG_UNROLL_TWICE
      for (int j = 0; j < stored; ++j) removed = removed + factors[j] * at[w.term(w.directions, j)];
      const auto p = at[w.p] - removed;
      at.store(w.p, p);
      sums[0] += at[w.r] * p;
      // CG's recurrence has conjugated p once. If much was left, this pass needs a second too.
      const auto large = Real(1e3) * (unit * removed), kept = unit * p;
      sums[1] += large * large - kept * kept;
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double* sums) const {
    s.conjugating = !s.conjugated && !(sums[1] <= 0);
    s.conjugated = true;
    if (s.conjugating) return;
    // r.p = r.z as long as r is orthogonal to the store. Where it is far off, p may be all noise.
    s.slope = sums[0];
    const double drift = fabs(s.slope - s.rho);
    s.drifted = drift > 1e-3 * s.rho;
    s.projecting = !(drift < s.rho / 2);
    if (s.projecting) s.previous_rho = 0;
  }
};

// Stores p and q. For a complex system, i p is a conjugate direction too, and its image is free.
struct Remember : Phase<> {
  TTCG_HD bool wants(const System& s) const { return s.stepping() && s.stored < s.capacity; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    Real* direction = w.term(w.directions, span.system().stored);
    Real* image = w.term(w.images, span.system().stored);
    span.each([&](auto at, auto*) {
      at.store(direction, at[w.p]);
      at.store(image, at[w.q]);
      if (w.problem.parts() == 1) return;
      at.store(w.term(direction, 1), at.times_i(w.p));
      at.store(w.term(image, 1), at.times_i(w.q));
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double*) const {
    for (int part = 0; part < w.problem.parts(); ++part) {
      w.memory_of(s)[s.stored++] = 1 / s.curvature;
    }
    s.drifted |= store_spans_everything(w, s);
    aim_higher_if_free(w, s);
  }
};

TTCG_DRIVER
template <class Team>
TTCG_HD void project_on_store(Team& team) {
  while (team.maybe(&System::projecting)) {
    team.run(Overlap<true>{});
    team.run(Project{});
    if (team.poll_interval > 1) return;  // not worth a wait: the next turn projects again
  }
}

TTCG_DRIVER
template <class Team>
TTCG_HD void run_recycle(Team& team, Monitor<Team>& monitor) {
  team.run(BeginRun{});
  project_on_store(team);
  while (monitor.running()) {
    next_direction(team);
    for (int pass = 0; pass < 2 && team.maybe(&System::conjugating); ++pass) {
      team.run(Overlap<false>{});
      team.run(Conjugate{});
    }
    monitor.multiply(team.work.p, team.work.q);
    team.run(Curvature{});
    team.run(Remember{});
    team.run(Step{});
    project_on_store(team);
    monitor.count_turn();
    monitor.ask_callback(false);
  }
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
