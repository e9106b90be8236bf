#include "bindings/bindings.h"
#include "cpu/isa.h"

PYBIND11_MODULE(_native, module) {
  module.def("instruction_set", [] { return ttcg::kIsaNames[int(ttcg::active_isa())]; });
  for (ttcg::Binder bind : ttcg::binders()) bind(module);
}
