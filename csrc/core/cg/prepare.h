// Before the first column: check A0's diagonal, find its size, and scale the preconditioner to it.
#pragma once

#include "core/cg/phase.h"

namespace ttcg {
inline namespace TTCG_TARGET {

struct Enrol : Phase<> {
  template <class Real>
  TTCG_HD void finish(const Work<Real>& w, System& s, const double*) const {
    const Index slot = &s - w.systems, number = w.first + slot;
    s = System{};
    s.slot = slot;
    s.matrix = w.problem.method == Method::recycle ? number : number / w.problem.columns;
    s.id = number;
    s.unit = s.inverse_unit = s.gain = 1;
    s.capacity = w.capacity;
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
      const double entry = w.weights[index];
      sums[0] += entry;
      sums[1] += 1 / entry;
      sums[2] += entry <= 0;
      sums[3] += poison(entry);
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double* sums) const {
    if (sums[2] > 0) s.defect = greater(s.defect, Status::not_positive_definite);
    if (!is_finite(sums[3])) s.defect = Status::non_finite;
    if (s.defect != Status::converged) return;
    // Midway between the largest entries and the smallest, on a logarithmic scale.
    const int exponent = (exponent_of<double>(sums[0]) - exponent_of<double>(sums[1])) / 2;
    if (own) {
      set_size(s, exponent);
    } else {
      s.gain = power_of_two(exponent) * s.inverse_unit * s.inverse_unit;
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
      } else if (from_diagonal && s.defect == Status::converged) {
        w.weights[index] = Real(s.gain / w.weights[index]);
      } else {
        w.weights[index] = Real(s.inverse_unit * s.inverse_unit);
      }
    });
  }

  template <class Real>
  TTCG_HD void finish(const Work<Real>&, System& s, const double*) const {
    if (!from_diagonal) s.gain = s.inverse_unit * s.inverse_unit;
  }
};

// r = noise the size of a residual, to see what an opaque operator makes of it.
struct DrawResidual : Phase<> {
  template <class Real, class Span>
  TTCG_HD void sweep(const Work<Real>& w, Span span) const {
    span.entries([&](const System& s, Index row, Index index) {
      w.r[index] = row < w.length ? Real(s.unit * w.probe(row, 0)) : 0;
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
      s.gain = power_of_two(-exponent) * s.inverse_unit * s.inverse_unit;
    }
  }
};

TTCG_DRIVER
template <class Team>
TTCG_HD void prepare(Team& team) {
  const auto& w = team.work;
  const Preconditioning kind = w.problem.preconditioning;
  team.update(Enrol{});

  bool has_diagonal = team.diagonal(w.weights);
  if (has_diagonal) {
    team.run(SurveyDiagonal{{}, true});
  } else {
    team.run(DrawResidual{});
    team.multiply_symmetric(w.r, w.q);
    team.run(MeasureResponse{{}, true});
  }
  if (kind == Preconditioning::diagonal) {
    team.run(LoadDiagonal{});
    team.run(SurveyDiagonal{{}, false});
    has_diagonal = true;
  }
  team.run(MakeWeights{{}, has_diagonal && kind != Preconditioning::none});
  if (kind == Preconditioning::general) {
    team.run(DrawResidual{});
    team.precondition(w.r, w.z);
    team.run(MeasureResponse{{}, false});
  }
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
