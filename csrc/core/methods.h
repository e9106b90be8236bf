// Every method in core/methods, by number. The build writes the list: see methods.cmake.
#pragma once

#include "core/driver/solve.h"
#include "method_list.h"

namespace ttcg {
inline namespace TTCG_TARGET {

// Calls function(number, Method{}) for each.
template <class... Methods, class Function>
void each_of(const Function& function) {
  int number = 0;
  (function(number++, Methods{}), ...);
}

template <class Function>
void each_method(const Function& function) {
  each_of<TTCG_METHODS>(function);
}

// Calls function(Method{}, Real{}) with the types that a problem is solved in.
template <class Function>
void with_types(int method_number, DType dtype, const Function& function) {
  each_method([&](int number, auto method) {
    if (number != method_number) return;
    is_double(dtype) ? function(method, double{}) : function(method, float{});
  });
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
