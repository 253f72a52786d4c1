#pragma once

// Giving up the GIL, taking it back, and running Python code.
//
// Once the interpreter is exiting, Python before 3.14 ends any other thread that asks for the GIL
// by unwinding its stack. That would run destructors without the GIL, or abort the process in one
// that may not throw. So such a thread is halted where it stands, as later Pythons do.

#include <pybind11/pybind11.h>

#include <functional>

#include "manifolds/manifold.hpp"

namespace rprox {

namespace py = pybind11;

[[noreturn]] void halt_thread();

// `function` calls the C interface of Python alone, so nothing else can unwind through it.
template <class Function>
auto halting_at_exit(const Function& function) {
  struct Guard {
    ~Guard() {
      if (!returned) halt_thread();
    }
    bool returned = false;
  } guard;
  const auto result = function();
  guard.returned = true;
  return result;
}

template <class Function>
py::object new_reference(const Function& function) {
  PyObject* result = halting_at_exit(function);
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

template <class... Arguments>
py::object call_python(py::handle function, const Arguments&... arguments) {
  const py::tuple tuple = py::make_tuple(arguments...);
  return new_reference([&] { return PyObject_CallObject(function.ptr(), tuple.ptr()); });
}

py::object attribute(py::handle object, const char* name);
py::object imported(const char* module, const char* name);

// Holds the GIL for a while, on a thread that may be inside `run_released`.
class WithGil {
 public:
  WithGil();
  WithGil(const WithGil&) = delete;
  ~WithGil();

 private:
  bool was_released_;
};

// Runs `work` without the GIL, where Ctrl-C can interrupt it. `threads` is 0 for the default.
// `on_poll` runs with the GIL.
void run_released(int threads, const std::function<void()>& work,
                  const std::function<void()>& on_poll = {});

}  // namespace rprox
