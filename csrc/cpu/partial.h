// The first few entries of a vector register, and arithmetic without subnormal numbers.
#pragma once

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "cpu/pack.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// (0, 1, 2, ...), as integers as wide as Real.
template <class Real>
TTCG_INLINE auto lane_numbers() {
  decltype(Pack<Real>{} < Pack<Real>{}) numbers{};
  for (int lane = 0; lane < kWidth<Real>; ++lane) numbers[lane] = lane;
  return numbers;
}

// Loads and stores `count` entries, from 0 to a whole register, and touches no memory past them.
template <class Real>
class Prefix {
  static constexpr bool kSingle = sizeof(Real) == sizeof(float);

 public:
#if defined(__AVX512F__)
  explicit TTCG_INLINE Prefix(int count) : mask_((1u << count) - 1) {}

  TTCG_INLINE Pack<Real> load(const Real* from) const {
    if constexpr (kSingle) return _mm512_maskz_loadu_ps(mask_, from);
    if constexpr (!kSingle) return _mm512_maskz_loadu_pd(__mmask8(mask_), from);
  }
  TTCG_INLINE void store(Real* to, Pack<Real> value) const {
    if constexpr (kSingle) _mm512_mask_storeu_ps(to, mask_, value);
    if constexpr (!kSingle) _mm512_mask_storeu_pd(to, __mmask8(mask_), value);
  }

 private:
  __mmask16 mask_;
#elif defined(__AVX2__)
  explicit TTCG_INLINE Prefix(int count) : mask_(__m256i(lane_numbers<Real>() < count)) {}

  TTCG_INLINE Pack<Real> load(const Real* from) const {
    if constexpr (kSingle) return _mm256_maskload_ps(from, mask_);
    if constexpr (!kSingle) return _mm256_maskload_pd(from, mask_);
  }
  TTCG_INLINE void store(Real* to, Pack<Real> value) const {
    if constexpr (kSingle) _mm256_maskstore_ps(to, mask_, value);
    if constexpr (!kSingle) _mm256_maskstore_pd(to, mask_, value);
  }

 private:
  __m256i mask_;
#else
  explicit TTCG_INLINE Prefix(int count) : count_(count) {}

  TTCG_INLINE Pack<Real> load(const Real* from) const {
    if (count_ == kWidth<Real>) return ttcg::load(from);
    Pack<Real> value{};
    for (int lane = 0; lane < count_; ++lane) value[lane] = from[lane];
    return value;
  }
  TTCG_INLINE void store(Real* to, Pack<Real> value) const {
    if (count_ == kWidth<Real>) return ttcg::store(to, value);
    for (int lane = 0; lane < count_; ++lane) to[lane] = value[lane];
  }

 private:
  int count_;
#endif
};

// While it lives, this thread takes subnormal numbers for zero. A factor's fill-in decays into that
// range, where some processors are a hundred times slower.
class FlushSubnormals {
#ifdef __x86_64__
 public:
  FlushSubnormals() { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(before_); }

 private:
  const unsigned before_ = _mm_getcsr();
#else
 public:
  FlushSubnormals() {}
#endif
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
