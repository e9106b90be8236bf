#include "cpu/lanes/lanes.h"

#include "core/driver/system.h"
#include "cpu/interrupt.h"
#include "cpu/lanes/factors.h"
#include "cpu/operators/packed.h"

namespace ttcg {
namespace {

// What all the groups share: the checked patterns of the sparse coefficients, and that of L.
struct Patterns {
  Patterns(const CpuCall& call, const symbolic::Structure* structure)
      : of_terms(call.problem.matrix_terms), owned(of_terms.size()) {
    const Matrix& first = call.matrices[0];
    for (std::size_t l = 0; l < of_terms.size(); ++l) {
      const Matrix& a = call.matrices[l];
      if (a.format != Matrix::csr) continue;
      const bool shared = a.crow == first.crow && a.col == first.col && a.nnz == first.nnz;
      of_terms[l] = shared && call.packed
                        ? &static_cast<const PackedSparse*>(call.packed)->pattern()
                        : &owned[l].emplace(a, call.problem.n, 1);
    }
    if (structure) of_factor.emplace(*structure, *of_terms[0]);
  }

  std::vector<const CompactPattern*> of_terms;
  std::vector<std::optional<CompactPattern>> owned;
  std::optional<LanePattern> of_factor;
};

template <class Real, bool IsComplex>
class Group {
  using Reals = Pack<Real>;
  using Mask = decltype(Reals{} < Reals{});
  using Lanes = Number<IsComplex, Reals>;
  static constexpr int kLanes = kWidth<Real>;

 public:
  Group(const CpuCall& call, const Patterns& patterns)
      : problem_(call.problem),
        length_(problem_.n * problem_.parts()),
        pitch_(round_up(length_, kLanes)),
        factor_(patterns.of_factor ? &*patterns.of_factor : nullptr, problem_.n),
        vectors_((problem_.order + 4) * pitch_),
        c_(vectors_.get()),
        r_(c_ + pitch_),
        d_(r_ + pitch_) {
    for (int l = 0; l < problem_.matrix_terms; ++l) {
      terms_.emplace_back(call.matrices[l], patterns.of_terms[l], problem_.n);
    }
  }

  void take(Index first) {
    first_ = first;
    count_ = int(lesser<Index>(kLanes, problem_.matrices - first));
    terms_[0].take(first, count_);
    factor_.factorise(terms_[0]);
    for (std::size_t l = 1; l < terms_.size(); ++l) terms_[l].take(first, count_);
  }

  void solve(Index column) {
    system_ = first_ * problem_.columns + column;
    failed_ = limited_ = iterations_ = products_ = Mask{};
    for (int order = 0; order <= problem_.order; ++order) solve_order(order);
    for (int lane = 0; lane < count_; ++lane) {
      Index* report = problem_.report + system_ + lane * problem_.columns;
      const Status status = failed_[lane]    ? Status::ill_conditioned
                            : limited_[lane] ? Status::rounding_limited
                                             : Status::converged;
      report[kStatus * problem_.systems()] = Index(status);
      report[kIterations * problem_.systems()] = iterations_[lane];
      report[kProducts * problem_.systems()] = products_[lane];
      report[kStatusOrder * problem_.systems()] = 0;
    }
  }

 private:
  static Lanes* numbers(Reals* vector) { return reinterpret_cast<Lanes*>(vector); }
  static TTCG_INLINE Reals size_of(Reals value) { return value < 0 ? -value : value; }
  static TTCG_INLINE Reals size_of(Complex<Reals> z) { return size_of(z.re) + size_of(z.im); }

  static TTCG_INLINE bool any(Mask mask) {
    return total<Real>(mask ? broadcast(Real(1)) : Reals{}) != 0;
  }

  Reals* solution(int order) const { return d_ + (order + 1) * pitch_; }
  Index place(int order) const { return order * problem_.systems() + system_; }

  void read(const void* series, int order, Reals* to) const {
    to_lanes(static_cast<const Real*>(series) + place(order) * length_, problem_.columns * length_,
             count_, length_, to);
  }

  TTCG_INLINE Reals largest(const Reals* vector) const {
    Reals most{};
    for (Index i = 0; i < length_; ++i)
      most = size_of(vector[i]) > most ? size_of(vector[i]) : most;
    return most;
  }

  TTCG_INLINE Reals norm(const Reals* vector) const {
    Reals sum{};
    for (Index i = 0; i < length_; ++i) sum += vector[i] * vector[i];
    for (int lane = 0; lane < kLanes; ++lane) sum[lane] = std::sqrt(sum[lane]);
    return sum;
  }

  // r = c - A0 x, and its norm.
  TTCG_INLINE Reals find_residual(Reals* x) {
    for (Index i = 0; i < length_; ++i) r_[i] = c_[i];
    terms_[0].subtract(numbers(x), numbers(r_));
    return norm(r_);
  }

  void solve_order(int order) {
    if (order < problem_.rhs_terms) {
      read(problem_.rhs, order, c_);
    } else {
      std::fill_n(c_, length_, Reals{});
    }
    for (int l = 1; l <= order && l < problem_.matrix_terms; ++l) {
      if (!terms_[l].is_zero()) terms_[l].subtract(numbers(solution(order - l)), numbers(c_));
    }
    // A power of two brings c to about one, so that its norms neither overflow nor underflow.
    const Reals most = largest(c_), one = broadcast(Real(1));
    const Reals down = most == 0 ? one : Reals(Mask(most) & Mask(broadcast(Real(INFINITY))));
    const Reals up = 1 / down;
    for (Index i = 0; i < length_; ++i) c_[i] *= up;
    const Reals rhs_norm = norm(c_), absolute = Real(order ? 0 : problem_.atol) * up;
    Reals tolerance = Real(problem_.rtol) * rhs_norm;
    tolerance = absolute > tolerance ? absolute : tolerance;

    Reals* x = solution(order);
    factor_.solve(numbers(c_), numbers(x));
    Mask solved = rhs_norm != 0;
    if (order < problem_.guess_terms) solved &= ~keep_good_guess(order, up, tolerance);
    iterations_ -= solved;
    products_ += 1;
    Reals residual = find_residual(x);
    if (any(~(residual <= tolerance))) residual = refine(x, residual, rhs_norm, tolerance);

    Reals overflow{};
    for (Index i = 0; i < length_; ++i) overflow += 0 * (x[i] *= down);
    failed_ |= overflow != 0;
    from_lanes(x, length_, static_cast<Real*>(problem_.solution) + place(order) * length_,
               problem_.columns * length_, count_);
    residual = residual == 0 ? residual : residual / rhs_norm;
    Real* residuals = static_cast<Real*>(problem_.residual) + place(order);
    for (int lane = 0; lane < count_; ++lane) residuals[lane * problem_.columns] = residual[lane];
  }

  // Returns the lanes whose start meets the tolerance, and so is the answer.
  Mask keep_good_guess(int order, Reals up, Reals tolerance) {
    read(problem_.guess, order, d_);
    Reals poison{};
    for (Index i = 0; i < length_; ++i) {
      poison += 0 * d_[i];
      d_[i] *= up;
    }
    failed_ |= poison != 0;
    const Mask good = find_residual(d_) <= tolerance;
    products_ += 1;
    Reals* x = solution(order);
    for (Index i = 0; i < length_; ++i) x[i] = good ? d_[i] : x[i];
    return good;
  }

  // Iterative refinement. Returns the last residual.
  __attribute__((noinline)) Reals refine(Reals* x, Reals residual, Reals rhs_norm,
                                         Reals tolerance) {
    System systems[kLanes];
    Mask open = ~(residual <= tolerance), limited{};
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!open[lane]) continue;
      System& s = systems[lane] = System{};
      s.run = Run::first;
      s.exact_preconditioner = true;
      s.rhs_norm = rhs_norm[lane];
      s.tolerance = tolerance[lane];
    }
    for (Reals correction{};;) {
      for (int lane = 0; lane < kLanes; ++lane) {
        if (!open[lane]) continue;
        System& s = systems[lane];
        ++s.order_iterations;
        s.correction = correction[lane];
        judge<Real>(s, residual[lane], problem_.maxiter);
        open[lane] = -s.open;
        limited[lane] = -(s.status == Status::rounding_limited);
        if (s.status > Status::rounding_limited) failed_[lane] = -1;
      }
      if (!any(open)) break;
      factor_.solve(numbers(r_), numbers(d_));
      for (Index i = 0; i < length_; ++i) x[i] = open ? x[i] + d_[i] : x[i];
      correction = largest(d_) / largest(x);
      residual = find_residual(x);
      iterations_ -= open;
      products_ -= open;
    }
    if (any(limited)) failed_ |= limited & ~(largest(r_) <= rounding_of_product(x));
    limited_ |= limited;
    return residual;
  }

  // Corrections also stall if A0 is not Hermitian, but then at a residual above this.
  Reals rounding_of_product(Reals* x) {
    std::fill_n(d_, length_, Reals{});
    terms_[0].subtract(numbers(x), numbers(d_), [](Lanes a, Lanes b) {
      if constexpr (IsComplex) return Lanes{size_of(a) * size_of(b), {}};
      if constexpr (!IsComplex) return size_of(a * b);
    });
    return Real(8 * Limits<Real>::epsilon) * largest(d_);
  }

  const Problem& problem_;
  const Index length_, pitch_;
  std::vector<LaneMatrix<Real, IsComplex>> terms_;
  LaneFactor<Real, IsComplex> factor_;
  Buffer<Reals> vectors_;
  Reals *const c_, *const r_, *const d_;  // as in core/driver/work.h; the solution follows
  Index first_ = 0, system_ = 0;          // of the first lane
  int count_ = 0;
  Mask failed_, limited_, iterations_, products_;
};

template <class Real, bool IsComplex>
void solve_as(const CpuCall& call, const Patterns& patterns) {
  constexpr double kLeastShared = 10'000;  // multiplications of registers
  const Problem& problem = call.problem;
  const Index groups = divide_up(problem.matrices, kWidth<Real>);
  const double entries = patterns.of_factor ? patterns.of_factor->rows.size() + 8.0 * problem.n
                                            : (problem.n + 8.0) * problem.n;
  const double work = 3 * entries * (problem.order + 1) * problem.columns * groups;
  const int threads = work < kLeastShared ? 1 : int(lesser<Index>(call.threads, groups));
  // Neighbouring groups share cache lines of the results, so they go to one thread.
  const Index at_once = divide_up(groups, 16 * threads);
  Interrupt interrupt(call.check_signals);
  std::atomic<Index> next{0};
  parallel_for(threads, threads, [&](Index) {
    interrupt.guard([&] {
      Group<Real, IsComplex> group(call, patterns);
      for (Index first; (first = next.fetch_add(at_once)) < groups; interrupt.poll()) {
        for (Index i = first; i < lesser(first + at_once, groups); ++i) {
          group.take(i * kWidth<Real>);
          for (Index column = 0; column < problem.columns; ++column) group.solve(column);
        }
      }
    });
  });
  interrupt.rethrow();
}

}  // namespace

template <>
void solve_in_lanes<Isa::TTCG_TARGET>(const CpuCall& call, const symbolic::Structure* structure) {
  const Patterns patterns(call, structure);
  switch (call.problem.dtype) {
    case DType::float32:
      return solve_as<float, false>(call, patterns);
    case DType::float64:
      return solve_as<double, false>(call, patterns);
    case DType::complex64:
      return solve_as<float, true>(call, patterns);
    case DType::complex128:
      return solve_as<double, true>(call, patterns);
  }
}

}  // namespace ttcg
