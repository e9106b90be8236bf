// The recurrences of series_call.h, for one element or for one vector register of elements.
#pragma once

#include "core/complex.h"
#include "core/series_call.h"

namespace ttcg {
inline namespace TTCG_TARGET {
namespace series {

template <class Part>
TTCG_INLINE Part unless_zero(Part value, Part otherwise) {
  return value != 0 ? value : otherwise;
}

template <class Part>
TTCG_INLINE Complex<Part> unless_zero(Complex<Part> value, Complex<Part> otherwise) {
  const auto keep = value.re != 0 || value.im != 0;
  return {keep ? value.re : otherwise.re, keep ? value.im : otherwise.im};
}

// How a recurrence reads and writes memory: here, one element at a time.
template <class R, class Number>
struct OneElement {
  using Real = R;
  using Value = Number;

  static TTCG_INLINE Value read(const void* array, Index at) {
    return static_cast<const Value*>(array)[at];
  }
  static TTCG_INLINE void write(void* array, Index at, Value value) {
    static_cast<Value*>(array)[at] = value;
  }
};

// The series that start at one element of a call's arrays.
template <class Access>
class Recurrences {
 public:
  TTCG_INLINE Recurrences(const SeriesCall& call, Index element) : call_(call), element_(element) {}

  TTCG_INLINE void run() const {
    switch (call_.kind) {
      case Recurrence::leading:
        return leading();
      case Recurrence::product:
        return product();
      case Recurrence::quotient:
        return quotient();
      case Recurrence::chain:
        return chain();
      case Recurrence::power:
        return power();
      case Recurrence::sine:
        return sine();
      case Recurrence::tangent:
        return tangent();
    }
  }

 private:
  using Real = typename Access::Real;
  using Value = typename Access::Value;

  TTCG_INLINE Value get(const void* array, Index k) const {
    return Access::read(array, k * call_.size + element_);
  }

  TTCG_INLINE void set(void* array, Index k, Value value) const {
    Access::write(array, k * call_.size + element_, value);
  }

  // The sum over first <= j <= k of u_j v_(k-j).
  TTCG_INLINE Value convolve(const void* u, const void* v, Index first, Index k) const {
    Value sum{};
    for (Index j = first; j <= k; ++j) sum = sum + get(u, j) * get(v, k - j);
    return sum;
  }

  // Coefficient k of the integral of v a'.
  TTCG_INLINE Value integrate(const void* v, Index k) const {
    Value sum{};
    for (Index j = 1; j <= k; ++j) sum = sum + get(call_.a, j) * Real(j) * get(v, k - j);
    return sum * (Real(1) / Real(k));
  }

  TTCG_INLINE void leading() const {
    Value first{};
    for (Index k = call_.terms; k-- > 0;) first = unless_zero(get(call_.a, k), first);
    set(call_.y, 0, first);
  }

  TTCG_INLINE void product() const {
    for (Index k = 0; k < call_.terms; ++k) set(call_.y, k, convolve(call_.a, call_.b, 0, k));
  }

  TTCG_INLINE void quotient() const {
    for (Index k = 0; k < call_.terms; ++k) {
      set(call_.y, k, (get(call_.a, k) - convolve(call_.b, call_.y, 1, k)) / get(call_.b, 0));
    }
  }

  TTCG_INLINE void chain() const {
    for (Index k = 1; k < call_.terms; ++k) set(call_.y, k, integrate(call_.b, k));
  }

  // a_j / a_0 is formed first: a_j y_(k-j) can overflow where y does not.
  TTCG_INLINE void power() const {
    for (Index k = 1; k < call_.terms; ++k) {
      Value sum{};
      for (Index j = 1; j <= k; ++j) {
        const Real weight = Real(call_.parameter) * Real(j) - Real(k - j);
        sum = sum + get(call_.a, j) / get(call_.a, 0) * weight * get(call_.y, k - j);
      }
      set(call_.y, k, sum * (Real(1) / Real(k)));
    }
  }

  TTCG_INLINE void sine() const {
    for (Index k = 1; k < call_.terms; ++k) {
      set(call_.y, k, integrate(call_.z, k));
      set(call_.z, k, integrate(call_.y, k) * Real(call_.parameter));
    }
  }

  TTCG_INLINE void tangent() const {
    for (Index k = 1; k < call_.terms; ++k) {
      set(call_.y, k, integrate(call_.z, k));
      set(call_.z, k, convolve(call_.y, call_.y, 0, k) * Real(call_.parameter));
    }
  }

  const SeriesCall call_;
  const Index element_;
};

// All coefficients of one element: the work of one CUDA thread.
TTCG_INLINE void run_element(const SeriesCall& call, Index element) {
  switch (call.dtype) {
    case DType::float32:
      return Recurrences<OneElement<float, float>>(call, element).run();
    case DType::float64:
      return Recurrences<OneElement<double, double>>(call, element).run();
    case DType::complex64:
      return Recurrences<OneElement<float, Complex<float>>>(call, element).run();
    case DType::complex128:
      return Recurrences<OneElement<double, Complex<double>>>(call, element).run();
  }
}

}  // namespace series
}  // namespace TTCG_TARGET
}  // namespace ttcg
