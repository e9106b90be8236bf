// Choosing vector code at run time.
//
// An entry point is declared as `template <Isa> void f(...)`. Its source file defines
// `f<Isa::TTCG_TARGET>` and is compiled once per instruction set; a binding calls
// `dispatch([&](auto isa) { f<isa()>(...); })`.
#pragma once

#include <cstdlib>
#include <stdexcept>
#include <string>
#include <type_traits>

namespace ttcg {

enum class Isa { baseline, avx2, avx512 };

inline constexpr const char* kIsaNames[] = {"baseline", "avx2", "avx512"};

inline Isa widest_isa() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw")) {
    return Isa::avx512;
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return Isa::avx2;
#endif
  return Isa::baseline;
}

// The widest instruction set that the processor has and TORCH_TTCG_ISA allows.
inline Isa active_isa() {
  static const Isa chosen = [] {
    const Isa widest = widest_isa();
    const char* cap = std::getenv("TORCH_TTCG_ISA");
    if (!cap || !*cap) return widest;
    for (Isa isa : {Isa::baseline, Isa::avx2, Isa::avx512}) {
      if (std::string(cap) == kIsaNames[int(isa)]) return isa < widest ? isa : widest;
    }
    throw std::invalid_argument(
        std::string("TORCH_TTCG_ISA must be baseline, avx2 or avx512, or unset; got ") + cap);
  }();
  return chosen;
}

template <class Function>
auto dispatch(Function&& function) {
  [[maybe_unused]] const Isa isa = active_isa();
#ifdef __x86_64__
  if (isa == Isa::avx512) return function(std::integral_constant<Isa, Isa::avx512>{});
  if (isa == Isa::avx2) return function(std::integral_constant<Isa, Isa::avx2>{});
#endif
  return function(std::integral_constant<Isa, Isa::baseline>{});
}

}  // namespace ttcg
