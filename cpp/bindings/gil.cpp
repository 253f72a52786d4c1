#include "bindings/gil.hpp"

#include <thread>

#include "bindings/bindings.hpp"

namespace rprox {
namespace {

// Kept here because PyGILState_Ensure crashes once the interpreter is gone.
thread_local PyThreadState* released_state = nullptr;

void release_gil() { released_state = PyEval_SaveThread(); }

void take_gil() {
  halting_at_exit([] {
    PyEval_RestoreThread(std::exchange(released_state, nullptr));
    return true;
  });
}

struct WithoutGil {
  WithoutGil() { release_gil(); }
  ~WithoutGil() { take_gil(); }
};

}  // namespace

void halt_thread() {
  for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
}

py::object attribute(py::handle object, const char* name) {
  return new_reference([&] { return PyObject_GetAttrString(object.ptr(), name); });
}

py::object imported(const char* module, const char* name) {
  return attribute(new_reference([&] { return PyImport_ImportModule(module); }), name);
}

WithGil::WithGil() : was_released_(released_state != nullptr) {
  if (was_released_) take_gil();
}

WithGil::~WithGil() {
  if (was_released_) release_gil();
}

void run_released(int threads, const std::function<void()>& work,
                  const std::function<void()>& on_poll) {
  Call call;
  call.threads = thread_ceiling(threads);
  call.threads_are_default = threads == 0;
  call.poll = [&] {
    const WithGil gil;
    if (halting_at_exit([] { return PyErr_CheckSignals(); }) != 0) throw py::error_already_set();
    if (on_poll) on_poll();
  };
  const RoleScope scope({&call, true, nullptr});
  const WithoutGil released;
  work();
}

}  // namespace rprox
