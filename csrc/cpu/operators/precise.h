// Residuals in more than the working precision, with which iterative refinement gains digits that
// a direct solve would lose. They are off the fast path, and so neither vectorised nor threaded.
#pragma once

#include <vector>

#include "core/driver/system.h"
#include "cpu/operators/sparse.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// A system's vector among interleaved ones.
template <class Real>
struct Strided {
  Real* first;
  Index step;

  Real& operator[](Index index) const { return first[index * step]; }
};

// Adds up multiples of stored matrices' products, and of vectors.
template <class Real, bool IsComplex>
class PreciseSum {
  using Part = std::conditional_t<sizeof(Real) < sizeof(double), double, long double>;
  using Wide = Number<IsComplex, Part>;
  using Value = Number<IsComplex, Real>;

 public:
  explicit PreciseSum(Index n) : n_(n), sum_(n), x_(n) {}

  // The factor is a power of two, in two halves.
  void add(Strided<const Real> x, double up_a, double up_b) {
    read(x, up_a, up_b);
    for (Index i = 0; i < n_; ++i) sum_[i] = sum_[i] + x_[i];
  }

  void add_product(const Matrix& a, Index entry, Strided<const Real> x, double up_a, double up_b) {
    if (a.format == Matrix::zero) return;
    read(x, up_a, up_b);
    const Value* values = static_cast<const Value*>(a.values) + entry * a.batch_stride;
    if (a.format == Matrix::dense) {
      return multiply(a, values, [&](Index row, const auto& visit) {
        for (Index column = 0; column < n_; ++column) visit(row * n_ + column, column);
      });
    }
    with_pattern(a, n_, n_, [&](auto pattern) {
      multiply(a, values, [&](Index row, const auto& visit) {
        require_well_formed(pattern.along(row, visit));
      });
    });
  }

  void write(Strided<Real> out) const {
    const Part* parts = reinterpret_cast<const Part*>(sum_.data());
    for (Index i = 0; i < n_ * (1 + IsComplex); ++i) out[i] = Real(parts[i]);
  }

 private:
  static Part widened(Real value) { return value; }
  static Complex<Part> widened(Complex<Real> value) { return {value.re, value.im}; }

  void read(Strided<const Real> x, double up_a, double up_b) {
    Part* parts = reinterpret_cast<Part*>(x_.data());
    for (Index i = 0; i < n_ * (1 + IsComplex); ++i) parts[i] = Part(x[i]) * up_a * up_b;
  }

  template <class Along>
  void multiply(const Matrix& a, const Value* values, const Along& along) {
    const auto value = [&](Index at) { return widened(conjugate(values[at], a.conjugated)); };
    for (Index row = 0; row < n_; ++row) {
      if (a.transposed) {
        along(row, [&](Index at, Index j) { sum_[j] = multiply_add(sum_[j], value(at), x_[row]); });
      } else {
        Wide sum = sum_[row];
        along(row, [&](Index at, Index j) { sum = multiply_add(sum, value(at), x_[j]); });
        sum_[row] = sum;
      }
    }
  }

  const Index n_;
  std::vector<Wide> sum_, x_;
};

// out = sum over l of A_l x_(k-l) - b_k, at the scale of order k, which the lower orders and b
// lack. `term(k)` gives a coefficient of x.
template <class Real, bool IsComplex, class Term>
void precise_defect(const Problem& problem, const std::vector<Matrix>& matrices, const System& s,
                    const Term& term, Strided<Real> out) {
  PreciseSum<Real, IsComplex> sum(problem.n);
  if (s.order < problem.rhs_terms) {
    const Index start = (s.order * problem.systems() + s.id) * problem.n * problem.parts();
    sum.add({static_cast<const Real*>(problem.rhs) + start, 1}, -s.up_a, s.up_b);
  }
  for (int l = 0; l <= s.order && l < problem.matrix_terms; ++l) {
    sum.add_product(matrices[l], s.matrix, term(s.order - l), l ? s.up_a : 1, l ? s.up_b : 1);
  }
  sum.write(out);
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
