#include "cpu/lanes/lanes.h"

#include "core/driver/judge.h"
#include "cpu/interrupt.h"
#include "cpu/lanes/factors.h"
#include "cpu/operators/packed.h"
#include "cpu/operators/precise.h"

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
        matrices_(call.matrices),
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
    amplification_ = larger(Real(kFactorMargin) * factor_.amplification(numbers(d_)), Reals{} + 1);
    for (std::size_t l = 1; l < terms_.size(); ++l) terms_[l].take(first, count_);
  }

  void solve(Index column) {
    system_ = first_ * problem_.columns + column;
    limited_ = iterations_ = products_ = Mask{};
    failed_ = amplification_ > Real(Limits<Real>::nearly_singular);
    lower_error_ = Reals{};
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
    write(problem_.conditions<Real>(), broadcast(Real(1)));
  }

 private:
  static Lanes* numbers(Reals* vector) { return reinterpret_cast<Lanes*>(vector); }
  static TTCG_INLINE Reals size_of(Reals value) { return value < 0 ? -value : value; }
  static TTCG_INLINE Reals size_of(Complex<Reals> z) { return size_of(z.re) + size_of(z.im); }

  static TTCG_INLINE Reals larger(Reals a, Reals b) { return a > b ? a : b; }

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
    for (Index i = 0; i < length_; ++i) most = larger(size_of(vector[i]), most);
    return most;
  }

  // As in core/driver/system.h. All but the first are largest entries, which cannot overflow. The
  // weights allow for a residual's reach, since M r would cost as much as the solve.
  struct Norms {
    Reals residual, weighted, size;
  };

  TTCG_INLINE Norms measure(const Reals* r, const Reals* x) const {
    const Reals* weights = factor_.weights();
    Reals sum{}, weighted{}, size{};
    for (Index i = 0; i < length_; ++i) {
      sum += r[i] * r[i];
      weighted = larger(size_of(r[i]) * weights[i >> IsComplex], weighted);
      size = larger(size_of(x[i]), size);
    }
    for (int lane = 0; lane < kLanes; ++lane) sum[lane] = std::sqrt(sum[lane]);
    return {sum, weighted, size};
  }

  // r = c - A0 x
  TTCG_INLINE Norms find_residual(Reals* x) {
    for (Index i = 0; i < length_; ++i) r_[i] = c_[i];
    terms_[0].subtract(numbers(x), numbers(r_));
    return measure(r_, x);
  }

  // The current order, scaled by `up`.
  struct Order {
    int number;
    Reals up, absolute_tolerance, tolerance, error;
    Norms of_rhs, found;
  };

  // `predicted_error` of core/driver/judge.h, in every lane.
  TTCG_INLINE Reals predicted(const Order& order) const {
    const Reals rounding = broadcast(Real(Limits<Real>::epsilon / 4));
    const Reals weighted = larger(order.found.weighted, rounding * order.of_rhs.weighted);
    const Reals error = larger(weighted / order.found.size, rounding) * amplification_;
    return order.of_rhs.residual == 0 ? Reals{} : error;
  }

  TTCG_INLINE void write(Real* row, Reals values) const {
    if (problem_.columns == 1 && count_ == kLanes) return store(row + system_, values);
    for (int lane = 0; lane < count_; ++lane) row[system_ + lane * problem_.columns] = values[lane];
  }

  void form_rhs(int k) {
    if (k < problem_.rhs_terms) {
      read(problem_.rhs, k, c_);
    } else {
      std::fill_n(c_, length_, Reals{});
    }
    bool has_products = false;
    for (int l = 1; l <= k && l < problem_.matrix_terms; ++l) {
      if (terms_[l].is_zero()) continue;
      terms_[l].subtract(numbers(solution(k - l)), numbers(c_));
      has_products = true;
    }
    if (!has_products) lower_error_ = Reals{};
  }

  void solve_order(int k) {
    form_rhs(k);
    // A power of two brings c to about one, so that its norms neither overflow nor underflow.
    const Reals most = largest(c_), one = broadcast(Real(1));
    const Reals down = most == 0 ? one : Reals(Mask(most) & Mask(broadcast(Real(INFINITY))));
    Order order;
    order.number = k;
    order.up = 1 / down;
    for (Index i = 0; i < length_; ++i) c_[i] *= order.up;
    order.of_rhs = measure(c_, c_);
    order.absolute_tolerance = Real(k ? 0 : problem_.atol) * order.up;
    order.tolerance = larger(order.absolute_tolerance, Real(problem_.rtol) * order.of_rhs.residual);

    Reals* x = solution(k);
    factor_.solve(numbers(c_), numbers(x));
    Mask solved = order.of_rhs.residual != 0;
    if (k < problem_.guess_terms) solved &= ~keep_good_guess(order);
    iterations_ -= solved;
    products_ += 1;
    order.found = find_residual(x);
    order.error = predicted(order);
    const Mask done = (order.found.residual <= order.tolerance) &
                      (order.error <= Real(error_tolerance<Real>(problem_)));
    if (any(~done)) refine(order, ~done);

    Reals overflow{};
    for (Index i = 0; i < length_; ++i) overflow += 0 * (x[i] *= down);
    failed_ |= overflow != 0;
    from_lanes(x, length_, static_cast<Real*>(problem_.solution) + place(k) * length_,
               problem_.columns * length_, count_);
    const Reals residual = order.found.residual;
    write(problem_.residuals<Real>(k), residual == 0 ? residual : residual / order.of_rhs.residual);
    write(problem_.errors<Real>(k), lower_error_ = larger(lower_error_, order.error));
  }

  // Returns the lanes whose start the driver would take as the answer.
  Mask keep_good_guess(const Order& order) {
    read(problem_.guess, order.number, d_);
    Reals poison{};
    for (Index i = 0; i < length_; ++i) {
      poison += 0 * d_[i];
      d_[i] *= order.up;
    }
    failed_ |= poison != 0;
    const Norms found = find_residual(d_);
    Mask good = found.residual <= order.tolerance;
    if (is_finite(problem_.xtol)) {
      good &= (found.weighted <= Real(4 * Limits<Real>::epsilon) * found.size) |
              (found.residual < order.absolute_tolerance);
    }
    products_ += 1;
    Reals* x = solution(order.number);
    for (Index i = 0; i < length_; ++i) x[i] = good ? d_[i] : x[i];
    return good;
  }

  System new_system(const Order& order, int lane) const {
    System s{};
    s.matrix = first_ + lesser(lane, count_ - 1);
    s.id = system_ + (s.matrix - first_) * problem_.columns;
    s.order = order.number;
    s.up_a = order.up[lane];
    s.up_b = 1;
    s.run = Run::first;
    s.order_iterations = 1;
    s.rhs_norm = order.of_rhs.residual[lane];
    s.weighted_rhs = order.of_rhs.weighted[lane];
    s.tolerance = order.tolerance[lane];
    s.absolute_tolerance = order.absolute_tolerance[lane];
    s.amplification = amplification_[lane];
    return s;
  }

  void find_precise_residual(const System& s, int lane) {
    const auto in_lane = [&](Reals* vector) { return reinterpret_cast<Real*>(vector) + lane; };
    const auto term = [&](int k) { return Strided<const Real>{in_lane(solution(k)), kLanes}; };
    precise_defect<Real, IsComplex>(problem_, matrices_, s, term, {in_lane(r_), kLanes});
    for (Index i = 0; i < length_; ++i) r_[i][lane] = -r_[i][lane];
  }

  // Iterative refinement, under the driver's rules.
  __attribute__((noinline)) void refine(Order& order, Mask open) {
    System systems[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) systems[lane] = new_system(order, lane);
    Reals* x = solution(order.number);
    for (Norms found = order.found;;) {
      Mask moving{};
      for (int lane = 0; lane < kLanes; ++lane) {
        if (!open[lane]) continue;
        System& s = systems[lane];
        s.residual = order.found.residual[lane] = found.residual[lane];
        s.weighted = found.weighted[lane];
        if (s.residual == 0 && s.weighted > 0) s.residual = DBL_MIN;  // see `set_residual`
        s.size = found.size[lane];
        judge<Real>(s, problem_);
        order.error[lane] = Real(s.error);
        if (s.status > Status::rounding_limited || s.retreating) failed_[lane] = -1;
        if (s.status == Status::rounding_limited) limited_[lane] = -1;
        open[lane] = s.open && !s.retreating ? -1 : 0;
        moving[lane] = s.iterating ? -1 : 0;
      }
      if (!any(open)) break;
      if (any(moving)) {
        factor_.solve(numbers(r_), numbers(d_));
        for (Index i = 0; i < length_; ++i) x[i] = moving ? x[i] + d_[i] : x[i];
        const Reals correction = largest(d_) / largest(x);
        for (int lane = 0; lane < kLanes; ++lane) {
          System& s = systems[lane];
          s.correction = correction[lane];
          s.order_iterations += s.corrected = moving[lane];
        }
        find_residual(x);
        iterations_ -= moving;
      }
      for (int lane = 0; lane < kLanes; ++lane) {
        if (open[lane] && systems[lane].precise) find_precise_residual(systems[lane], lane);
      }
      found = measure(r_, x);
      products_ -= open;
    }
    const Mask stalled = ~(order.found.residual <= order.tolerance);
    if (any(stalled)) failed_ |= stalled & ~(largest(r_) <= rounding_of_product(x));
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
  const std::vector<Matrix>& matrices_;
  const Index length_, pitch_;
  std::vector<LaneMatrix<Real, IsComplex>> terms_;
  LaneFactor<Real, IsComplex> factor_;
  Buffer<Reals> vectors_;
  Reals *const c_, *const r_, *const d_;  // as in core/driver/work.h; the solution follows
  Index first_ = 0, system_ = 0;          // of the first lane
  int count_ = 0;
  Mask failed_, limited_, iterations_, products_;
  Reals amplification_, lower_error_;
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
