// Elementwise recurrences on truncated power series.
#pragma once

#include "core/series_call.h"
#include "cpu/isa.h"

namespace ttcg {

template <Isa>
void run_series(const SeriesCall& call, int threads);

}  // namespace ttcg
