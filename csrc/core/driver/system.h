// The scalar state of one system, and the rules that decide when it is done.
#pragma once

#include "core/driver/numbers.h"
#include "core/problem.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// A run is one solve of A0 d = r from zero. An order takes one, or more if rounding interferes.
enum class Run : int { none, first, top_up, correction };

// What a system remembers of an order, which a restart may bring it back to.
struct OrderRecord {
  Index iterations;
  double settled_residual;  // at which its corrections were accepted
};

// What the driver knows of a system. Each method derives its own state from this.
//
// Vectors are scaled by powers of two, so that no dot product overflows or underflows: residuals
// are about `unit`, the root of A0's size, and solutions about 1 / unit. Norms are relative to
// that.
struct System {
  Index slot;    // its place in the team
  Index matrix;  // its batch entry
  Index id;      // its number in the problem

  double unit, inverse_unit;
  double preconditioner_scale;  // the multiple of the preconditioner that is about 1 / unit^2
  double asymmetry;             // of A0, relative; zero until it is measured
  bool asymmetric;              // A0 and its adjoint differ by more than rounding
  bool exact_preconditioner;    // as in Problem
  Status matrix_fault;          // what is wrong with A0, whatever the column

  // The current column.
  Status status;
  int status_order;
  Index iterations, products;
  bool failed;     // the status is an error
  bool halted;     // by an error or the callback: no order iterates any more
  bool bad_guess;  // x0 is not finite

  // The current order. Its vectors are up_a * up_b = 2^exponent times the true ones.
  int order, exponent;
  double up_a, up_b, down_a, down_b;
  Index order_iterations;
  double rhs_norm, tolerance, true_residual;
  double guess_allowance;  // a start is dropped if its residual is over this times rhs_norm
  bool open;               // its true residual has yet to be accepted
  bool discarding;         // its start is being dropped
  bool postponed;          // the callback has left it for later

  // Iterative refinement, where rounding puts the tolerance out of reach.
  bool correcting;
  int corrections, small_corrections;
  double correction, last_correction;  // |d| / |x|
  double settled_residual;

  // The current run.
  Run run;
  bool iterating;
  bool exhausted;           // maxiter has ended it
  bool restart;             // asks the method to build on no earlier direction
  int update_terms;         // the coefficients of d that x has yet to get
  double residual, target;  // the method's own residual norm, and where it stops

  TTCG_HD void report(Status event) {
    if (event <= status) return;
    status = event;
    status_order = order;
    failed = status >= Status::maxiter;
  }

  TTCG_HD void fail(Status cause) {
    report(cause);
    halted = true;
    iterating = false;
  }

  // Fails the system unless a quadratic form came out positive.
  TTCG_HD bool require_positive(double value, Status cause) {
    if (!is_finite(value)) {
      fail(Status::non_finite);
    } else if (value <= 0) {
      fail(cause);
    }
    return !halted;
  }

  TTCG_HD void set_residual(double squared_norm) {
    residual = sqrt(squared_norm);
    if (!is_finite(residual)) fail(Status::non_finite);
    if (residual <= target) iterating = false;
  }
};

inline constexpr Index kLongRun = 200;  // iterations, after which A0 is tested for symmetry

// Counts an iteration, and ends the run if that is due.
template <class Real>
TTCG_HD void count_iteration(System& s, double squared_norm, Index maxiter) {
  ++s.iterations;
  ++s.order_iterations;
  s.set_residual(squared_norm);
  if (!s.iterating) return;
  if (s.order_iterations >= maxiter) {
    s.iterating = false;
    s.exhausted = true;
  } else if (s.order_iterations >= kLongRun) {
    const double bearable =
        s.order_iterations < 10 * kLongRun ? 1e-2 : Limits<Real>::slight_asymmetry;
    if (s.asymmetry > bearable) s.fail(Status::not_symmetric);
  }
}

// Where rounding puts the tolerance out of reach, a small residual proves nothing: only corrections
// that settle do. Returns whether the order has ended, either way.
TTCG_HD inline bool judge_correction(System& s, double residual) {
  constexpr double kSmall = 0.03, kNegligible = 1e-3, kSettled = 1e-5;
  constexpr int kMostCorrections = 8;

  ++s.corrections;
  const bool small = s.correction < kSmall;
  s.small_corrections = small ? s.small_corrections + 1 : 0;
  // Iterations may leave out the part of the error that matters most, but a factor does not.
  const bool settled =
      s.small_corrections >= 2 || (s.exact_preconditioner && s.correction < kSettled);
  if (settled && residual > s.true_residual / 2 && residual <= s.rhs_norm) {
    s.report(s.correction > kNegligible ? Status::low_accuracy : Status::rounding_limited);
    s.settled_residual = residual;
    return true;
  }
  const bool stuck = !small && s.corrections > 1 && !(s.correction <= s.last_correction / 2);
  if (stuck || s.corrections == kMostCorrections) s.fail(Status::ill_conditioned);
  s.last_correction = s.correction;
  return s.halted;
}

TTCG_HD inline bool order_has_ended(System& s, double residual, Index maxiter) {
  if (!is_finite(residual)) {
    s.fail(Status::non_finite);
    return true;
  }
  if (residual <= greater(s.tolerance, s.settled_residual)) return true;
  if (s.halted) {
    s.report(Status::stopped);
    return true;
  }
  if (s.postponed) return true;
  if (!s.exhausted && s.run == Run::correction && judge_correction(s, residual)) return true;
  if (s.order_iterations < maxiter) return false;
  s.report(Status::maxiter);
  return true;
}

// Given the true residual of the current order, closes the order or sets up its next run.
template <class Real>
TTCG_HD void judge(System& s, double residual, Index maxiter) {
  s.open = s.iterating = !order_has_ended(s, residual, maxiter);
  s.residual = s.true_residual = residual;
  if (s.open) {
    constexpr double kCorrected = 1e-4;  // the part of its residual that a correction may leave
    if (s.run == Run::none) {
      // A little under the tolerance, as the recurrence drifts from the true residual.
      s.run = Run::first;
      s.target = greater(0.9 * s.tolerance, Limits<Real>::epsilon * lesser(residual, s.rhs_norm));
      // One step with a factor leaves only rounding, which more steps of the same run cannot see.
      if (s.exact_preconditioner) s.target = greater(s.target, kCorrected * residual);
    } else if (s.run == Run::first && residual < 100 * s.tolerance && !s.exact_preconditioner) {
      s.run = Run::top_up;
      s.target = s.tolerance / 2;
    } else {
      s.run = Run::correction;
      s.target = kCorrected * residual;
    }
  }
  s.correcting = s.open && s.run == Run::correction;
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
