// The arguments of a series call, checked; the CPU and CUDA bindings share them.
#pragma once

#include "bindings/bindings.h"
#include "core/series_call.h"

namespace ttcg {

inline SeriesCall series_call(int kind, int dtype, Index terms, Index size, Address a, Address b,
                              Address y, Address z, double parameter) {
  require(kind >= 0 && kind <= int(Recurrence::tangent), "unknown recurrence");
  require(terms >= 1 && size >= 0, "a series needs a coefficient, and a size that is not negative");
  const auto recurrence = Recurrence(kind);
  require(size == 0 || (a && y && (b || !reads_b(recurrence)) && (z || !writes_z(recurrence))),
          "an array of the recurrence is missing");
  return {recurrence, to_dtype(dtype), terms,      size,     pointer(a),
          pointer(b), pointer(y),      pointer(z), parameter};
}

}  // namespace ttcg
