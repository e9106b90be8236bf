// Calls back into Python from a solve that has released the GIL.
#pragma once

#include "bindings/bindings.h"
#include "core/hooks.h"

namespace ttcg {

inline void check_signals() {
  const py::gil_scoped_acquire held;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

// Forwards to the methods of torch_ttcg/_ops/hooks.py.
class PythonHooks final : public Hooks {
 public:
  explicit PythonHooks(py::handle hooks) : hooks_(hooks) {}

  void* allocate(Index bytes) override { return pointer(call<Address>("allocate", bytes)); }

  void multiply(int term, bool symmetric, const void* in, void* out, Index rows,
                bool add) override {
    call<void>("multiply", term, symmetric, Address(in), Address(out), rows, add);
  }

  void precondition(const void* in, void* out, Index rows) override {
    call<void>("precondition", Address(in), Address(out), rows);
  }

  Action observe(int order) override {
    const int action = call<int>("observe", order);
    require(action >= 0 && action <= int(Action::full_restart), "unknown action code");
    return Action(action);
  }

  void reduce(double* sums, Index count) override {
    const py::gil_scoped_acquire held;
    hooks_.attr("reduce")(py::memoryview::from_memory(sums, count * sizeof *sums));
  }

 private:
  template <class Result, class... Arguments>
  Result call(const char* method, Arguments... arguments) {
    const py::gil_scoped_acquire held;
    return hooks_.attr(method)(arguments...).template cast<Result>();
  }

  py::handle hooks_;
};

}  // namespace ttcg
