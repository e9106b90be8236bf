// Makes the compiled preconditioners from the tensors of torch_ttcg/_ops/precondition.py.
#include "bindings/arguments.h"
#include "cpu/built.h"

namespace ttcg {
namespace {

Scaling read_scaling(py::handle tuple, Index count) {
  Fields fields(tuple);
  Scaling scaling{};
  scaling.dtype = to_dtype(fields.next<int>());
  scaling.n = fields.size("the preconditioner's size is out of range");
  scaling.size = fields.size("the preconditioner's size is out of range");
  scaling.factors = static_cast<const double*>(fields.address());
  scaling.entries = fields.next<std::vector<Index>>();
  require(scaling.size == scaling.n || (is_complex(scaling.dtype) && scaling.size == 2 * scaling.n),
          "the preconditioner was built for another size or dtype");
  for (Index entry : scaling.entries) {
    require(entry >= 0 && entry < count, "the preconditioner was built for another batch");
  }
  return scaling;
}

std::unique_ptr<Preconditioner> lowrank(py::handle tuple, Index count, Address basis, Index rank) {
  const Scaling scaling = read_scaling(tuple, count);
  require(rank >= 0, "negative rank");
  return dispatch(
      [&](auto isa) { return make_lowrank<isa()>(scaling, pointer<double>(basis), rank); });
}

const Binding binding([](py::module_& module) { module.def("lowrank", lowrank); });

}  // namespace
}  // namespace ttcg
