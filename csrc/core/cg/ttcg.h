// `ttcg`: CG with every variable a series, from B. Christianson, "Differentiating through Conjugate
// Gradient". At order k the residual is t^k r and the direction t^k p, so the powers of t cancel in
// alpha and beta. A run ends when the leading coefficient of r is small: that is a jump.
//
// The leading coefficients run plain CG. The higher ones, the tail, never feed back into them.
#pragma once

#include "core/cg/monitor.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// quotient = factor * numerator / denominator. A tail that is about to overflow is dropped.
template <class Real>
TTCG_HD void divide_series(System& s, const double* numerator, const double* denominator,
                           double factor, Real* quotient) {
  for (int j = 0; j < s.terms; ++j) {
    double rest = factor * numerator[j];
    TTCG_UNROLL_TWICE
    for (int i = 0; i < j; ++i) rest -= quotient[i] * denominator[j - i];
    rest /= denominator[0];
    if (j > 0 && !(fabs(rest) < Limits<Real>::root_of_max)) {
      s.terms = 1;
      s.has_tail = false;
      return;
    }
    quotient[j] = Real(rest);
  }
}

// Coefficient j of the product of a scalar series and a series of vectors.
template <class Real, class At>
TTCG_INLINE auto scaled_term(const Work<Real>& w, At at, const Real* scalar, Real* vectors, int j) {
  auto total = at.zero();
  TTCG_UNROLL_TWICE
  for (int i = 0; i <= j; ++i) total = total + scalar[i] * at[w.term(vectors, j - i)];
  return total;
}

// Coefficient j of the entrywise product of two series of vectors.
template <class Real, class At>
TTCG_INLINE auto product_term(const Work<Real>& w, At at, Real* left, Real* right, int j) {
  auto total = at.zero();
  TTCG_UNROLL_TWICE
  for (int i = 0; i <= j; ++i) total = total + at[w.term(left, i)] * at[w.term(right, j - i)];
  return total;
}

struct SeriesPhase : Phase<> {
  TTCG_HD bool wants(const System& s) const { return s.iterating; }
};

// Clears d, and leaves the true x_k in z for the products of the tail's residual.
struct BeginSeriesRun : SeriesPhase {
  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const auto down_a = span.scalar(&System::down_a), down_b = span.scalar(&System::down_b);
    const int order = span.system().order;
    span.each([&](auto at, auto*) {
      at.store(w.z, down_b * (down_a * at[w.term(w.x, order)]));
      for (int j = 0; j <= w.problem.order - order; ++j) at.store(w.term(w.d, j), at.zero());
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double*) const {
    s.pending = true;
    s.terms = w.problem.order - s.order + 1;
    s.has_tail = s.terms > 1;
  }
};

// r_j = b_(k+j) - q
struct TailResidual : SeriesPhase {
  int j;

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.entries([&](const System& s, Index row, Index index) {
      const Real entry = w.rhs(s, s.order + j, row) - w.q[index];
      w.term(w.r, j)[index] = entry * Real(s.up_a) * Real(s.up_b);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double*) const {
    ++s.products;
  }
};

struct SeriesWeigh : SeriesPhase {
  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const auto gain = span.scalar(&System::gain);
    span.each([&](auto at, auto*) {
      for (int j = 0; j < span.system().terms; ++j) {
        Real* z = w.term(w.z, j);
        at.store(z, w.general_preconditioner() ? gain * at[z] : at[w.weights] * at[w.term(w.r, j)]);
      }
    });
  }
};

// rho = r.z, and beta = rho / the rho before. One more sum is for the callback.
struct SeriesAlign : SeriesPhase {
  TTCG_HD int sums(const System& s) const { return s.terms + 1; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const System& s = span.system();
    const bool compares = w.problem.observed && s.direction_order >= 0;
    span.each_sum(s.terms + 1, [&](auto at, int j) {
      if (j < s.terms) return product_term(w, at, w.r, w.z, j);
      return compares ? at[w.r] * at[w.first_z] : at.zero();
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    if (!s.require_positive(sums[0], Status::bad_preconditioner)) return;
    double* rho = w.memory_of(s);
    if (s.direction_order >= 0) {
      if (w.problem.observed) {
        w.problem.orthogonality[s.id] = fabs(sums[s.terms]) / sqrt(sums[0]) / sqrt(s.first_rho);
      }
      const double rescale = power_of_two(s.direction_exponent - s.exponent);
      divide_series(s, sums, rho, rescale, w.factors_of(s));
    }
    for (int j = 0; j < s.terms; ++j) rho[j] = sums[j];
  }
};

// p = z + t^jump beta p: after a jump the old direction stays, shifted by the power of t.
struct SeriesDirection : SeriesPhase {
  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const System& s = span.system();
    const bool restart = s.direction_order < 0;
    const int jump = restart ? s.terms : s.order - s.direction_order;
    const Real* beta = w.factors_of(s);
    span.each([&](auto at, auto*) {
      for (int j = s.terms - 1; j >= 0; --j) {
        at.store(w.term(w.p, j), at[w.term(w.z, j)] + scaled_term(w, at, beta, w.p, j - jump));
      }
      if (restart && w.problem.observed) at.store(w.first_z, at[w.z]);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double*) const {
    if (s.direction_order < 0) s.first_rho = w.memory_of(s)[0];
    s.direction_order = s.order;
    s.direction_exponent = s.exponent;
  }
};

// alpha = rho / p.q
struct SeriesCurvature : SeriesPhase {
  TTCG_HD int sums(const System& s) const { return s.terms; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.each_sum(span.system().terms,
                  [&](auto at, int j) { return product_term(w, at, w.p, w.q, j); });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    s.products += s.terms;
    if (!s.require_positive(sums[0], Status::not_positive_definite)) return;
    divide_series(s, w.memory_of(s), sums, 1.0, w.factors_of(s));
  }
};

// d += alpha p, r -= alpha q
struct SeriesStep : Phase<1> {
  TTCG_HD bool wants(const System& s) const { return s.iterating; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const Real* alpha = w.factors_of(span.system());
    const auto inverse_unit = span.scalar(&System::inverse_unit);
    span.each([&](auto at, auto* sums) {
      for (int j = 0; j < span.system().terms; ++j) {
        Real *d = w.term(w.d, j), *r = w.term(w.r, j);
        at.store(d, at[d] + scaled_term(w, at, alpha, w.p, j));
        at.store(r, at[r] - scaled_term(w, at, alpha, w.q, j));
      }
      const auto relative = inverse_unit * at[w.r];
      sums[0] += relative * relative;
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double* sums) const {
    const double before = s.residual;
    count_iteration<Real>(s, sums[0], w.problem.maxiter);
    s.abrupt = s.residual < 1e-3 * before;
    if (w.problem.observed) w.problem.orthogonality[s.id] = 0;
  }
};

// Adds the tail of d to the higher coefficients of x.
struct EndSeriesRun : Phase<> {
  TTCG_HD bool wants(const System& s) const { return s.pending; }

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const System& s = span.system();
    const auto down_a = span.scalar(&System::down_a), down_b = span.scalar(&System::down_b);
    span.each([&](auto at, auto*) {
      for (int j = 1; j < s.terms; ++j) {
        Real* x = w.term(w.x, s.order + j);
        at.store(x, at[x] + down_b * (down_a * at[w.term(w.d, j)]));
      }
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double*) const {
    if (!s.has_tail) s.direction_order = -1;
    s.has_tail = false;
  }
};

TTCG_DRIVER
template <class Team>
TTCG_HD void form_tail_residual(Team& team, int order) {
  const auto& w = team.work;
  for (int k = order + 1; k <= w.problem.order; ++k) {
    for (int l = 0; l <= k && l < w.problem.matrix_terms; ++l) {
      if (!team.has_term(l)) continue;
      team.multiply(l, k - l == order ? w.z : w.term(w.x, k - l), w.q, 1, l > 0);
    }
    team.run(TailResidual{{}, k - order});
  }
}

TTCG_DRIVER
template <class Team>
TTCG_HD void align_series(Team& team, int terms) {
  const auto& w = team.work;
  if (!team.maybe(&System::iterating)) return;
  for (int j = 0; j < terms && w.general_preconditioner(); ++j) {
    team.precondition(w.term(w.r, j), w.term(w.z, j));
  }
  team.run(SeriesWeigh{});
  team.run(SeriesAlign{});
}

TTCG_DRIVER
template <class Team>
TTCG_HD void run_ttcg(Team& team, Monitor<Team>& monitor) {
  const auto& w = team.work;
  int terms = w.problem.order - monitor.order + 1;
  team.run(BeginSeriesRun{});
  form_tail_residual(team, monitor.order);
  align_series(team, terms);
  while (monitor.running()) {
    team.run(SeriesDirection{});
    if (!team.maybe(&System::has_tail)) terms = 1;
    for (int l = 0; l < terms && l < w.problem.matrix_terms; ++l) {
      if (team.has_term(l)) team.multiply(l, w.p, w.term(w.q, l), terms - l, l > 0);
    }
    team.run(SeriesCurvature{});
    team.run(SeriesStep{});
    monitor.count_turn();
    align_series(team, terms);
    monitor.ask_callback(true);
  }
  team.run(EndSeriesRun{});
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
