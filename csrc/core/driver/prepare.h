// Before the first column: check A0's diagonal, find its size, and scale the preconditioner to it.
#pragma once

#include "core/driver/phase.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// A team knows a system by its slot alone, so this phase gets that from the state's address.
template <class Method>
struct NewSystem : Phase<0, typename Method::State, Method::template Workspace> {
  template <class Workspace, class State>
  TTCG_HD void finish(const Workspace& w, State& s, const double*) const {
    const Index slot = &s - &w.template system<State>(0), unit = w.first + slot;
    s = State{};
    s.slot = slot;
    s.matrix = w.problem.columns_in_turn() ? unit : unit / w.problem.columns;
    s.id = unit;
    s.unit = s.inverse_unit = s.preconditioner_scale = 1;
    s.exact_preconditioner = w.problem.exact_preconditioner;
    w.initialise(s);
  }
};

TTCG_HD inline void set_size(System& s, int exponent) {
  s.unit = power_of_two(exponent / 2);
  s.inverse_unit = power_of_two(-exponent / 2);
}

// Looks at the diagonal in `weights`: A0's own, or one given as the preconditioner.
struct SurveyDiagonal : Phase<4> {
  bool own;

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.sum_entries([&](const System&, Index row, Index index, double* sums) {
      if (row >= w.length) return;
      Real& weight = w.weights[index];
      if (w.problem.method.needs < Structure::positive_definite) {
        weight = weight == 0 ? 1 : magnitude(weight);
      }
      const double entry = weight;
      sums[0] += entry;
      sums[1] += 1 / entry;
      sums[2] += entry <= 0;
      sums[3] += poison(entry);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double* sums) const {
    if (sums[2] > 0) s.matrix_fault = greater(s.matrix_fault, Status::not_positive_definite);
    if (!is_finite(sums[3])) s.matrix_fault = Status::non_finite;
    if (s.matrix_fault != Status::converged) return;
    // Midway between the largest entries and the smallest, on a logarithmic scale.
    const int exponent = (exponent_of<double>(sums[0]) - exponent_of<double>(sums[1])) / 2;
    if (own) {
      set_size(s, exponent);
    } else {
      s.preconditioner_scale = power_of_two(exponent) * s.inverse_unit * s.inverse_unit;
    }
  }
};

struct LoadDiagonal : Phase<> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const Real* diagonal = static_cast<const Real*>(w.problem.diagonal);
    span.entries([&](const System& s, Index row, Index index) {
      if (row >= w.length) return;
      w.weights[index] = diagonal[s.matrix * w.problem.diagonal_stride + row / w.problem.parts()];
    });
  }
};

// Turns the diagonal into its scaled inverse. Without one the weights are a constant.
struct MakeWeights : Phase<> {
  bool from_diagonal;

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.entries([&](const System& s, Index row, Index index) {
      if (row >= w.length) {
        w.weights[index] = 0;
      } else if (from_diagonal && s.matrix_fault == Status::converged) {
        w.weights[index] = Real(s.preconditioner_scale / w.weights[index]);
      } else {
        w.weights[index] = Real(s.inverse_unit * s.inverse_unit);
      }
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double*) const {
    if (!from_diagonal) s.preconditioner_scale = s.inverse_unit * s.inverse_unit;
    if (s.exact_preconditioner) s.preconditioner_scale = 1;
  }
};

// r = noise the size of a residual, to see what an opaque operator makes of it.
struct DrawResidual : Phase<> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.entries([&](const System& s, Index row, Index index) {
      w.r[index] = row < w.length ? Real(s.unit * w.noise_at(row, 0)) : 0;
    });
  }
};

// Compares r with A0 r in q, or with M r in z.
struct MeasureResponse : Phase<2> {
  bool of_matrix;

  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    const Real* response = of_matrix ? w.q : w.z;
    span.each([&](auto at, auto* sums) {
      sums[0] += magnitude(at[response]);
      sums[1] += magnitude(at[w.r]);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double* sums) const {
    const int exponent = sums[0] > 0 ? exponent_of<Real>(sums[0] / sums[1]) : 0;
    if (of_matrix) {
      ++s.products;
      set_size(s, exponent);
    } else {
      s.preconditioner_scale = power_of_two(-exponent) * s.inverse_unit * s.inverse_unit;
    }
  }
};

TTCG_DRIVER
template <class Method, class Team>
TTCG_HD void prepare(Team& team) {
  const auto& w = team.work;
  const Preconditioning kind = w.problem.preconditioning;
  team.update(NewSystem<Method>{});

  bool has_diagonal = team.diagonal(w.weights);
  if (has_diagonal) {
    team.run(SurveyDiagonal{{}, true});
  } else {
    team.run(DrawResidual{});
    team.multiply_symmetric(w.r, w.q);  // only its size matters
    team.run(MeasureResponse{{}, true});
  }
  if (kind == Preconditioning::diagonal) {
    team.run(LoadDiagonal{});
    team.run(SurveyDiagonal{{}, false});
    has_diagonal = true;
  }
  team.run(MakeWeights{{}, has_diagonal && kind != Preconditioning::none});
  if (kind == Preconditioning::general && !w.problem.exact_preconditioner) {
    team.run(DrawResidual{});
    team.precondition(w.r, w.z);
    team.run(MeasureResponse{{}, false});
  }
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
