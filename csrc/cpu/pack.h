// One vector register of the instruction set being compiled, through the compiler's vector types.
#pragma once

#include <cstring>

#include "core/config.h"

namespace ttcg {
inline namespace TTCG_TARGET {

#if defined(__AVX512F__)
inline constexpr int kPackBytes = 64;
#elif defined(__AVX2__)
inline constexpr int kPackBytes = 32;
#else
inline constexpr int kPackBytes = 16;
#endif

template <class Real, int Bytes>
struct VectorOf {
  typedef Real type __attribute__((vector_size(Bytes)));
  typedef Real unaligned __attribute__((vector_size(Bytes), aligned(alignof(Real))));
};

template <class Real>
using Pack = typename VectorOf<Real, kPackBytes>::type;

template <class Real>
inline constexpr int kWidth = kPackBytes / sizeof(Real);

template <class Real>
TTCG_INLINE Pack<Real> load(const Real* from) {
  return *reinterpret_cast<const typename VectorOf<Real, kPackBytes>::unaligned*>(from);
}

template <class Real>
TTCG_INLINE void store(Real* to, Pack<Real> value) {
  *reinterpret_cast<typename VectorOf<Real, kPackBytes>::unaligned*>(to) = value;
}

template <class Real>
TTCG_INLINE Pack<Real> broadcast(Real value) {
  return value - Pack<Real>{};
}

// The sum of a register's entries, by halving.
template <class Real, int Bytes = kPackBytes>
TTCG_INLINE Real total(typename VectorOf<Real, Bytes>::type value) {
  if constexpr (Bytes == 2 * sizeof(Real)) {
    return value[0] + value[1];
  } else {
    typename VectorOf<Real, Bytes / 2>::type halves[2];
    std::memcpy(halves, &value, Bytes);
    return total<Real, Bytes / 2>(halves[0] + halves[1]);
  }
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
