#include "bindings/bindings.h"
#include "emulator.h"

PYBIND11_MODULE(_emulator, module) {
  using emulator::Controls;
  for (ttcg::Binder bind : ttcg::binders()) bind(module);
  module.attr("queue") = pybind11::make_tuple(emulator::kDevice, emulator::kStream);

  pybind11::class_<Controls>(module, "Controls")
      .def_readwrite("dropped_barrier_file", &Controls::dropped_barrier_file)
      .def_readwrite("dropped_barrier_line", &Controls::dropped_barrier_line)
      .def_readwrite("withheld_shared_bytes", &Controls::withheld_shared_bytes)
      .def_readwrite("launches", &Controls::launches)
      .def_readwrite("waits", &Controls::waits)
      .def_readwrite("most_shared_bytes", &Controls::most_shared_bytes);
  module.def(
      "reset",
      [](unsigned seed) {
        emulator::reseed(seed);
        return &(emulator::controls = {});
      },
      pybind11::return_value_policy::reference);
}
