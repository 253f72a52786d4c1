// How many threads a call may use. All of this needs the GIL, which also keeps Python from
// changing the environment while it is read.

#include <cstdlib>

#include "bindings/bindings.hpp"
#include "runtime/parallel.hpp"

// threadpoolctl tells this library from others of the same name by this symbol.
extern "C" PYBIND11_EXPORT int rprox_has_thread_pool() { return 1; }

namespace rprox {
namespace {

PyObject* context_limit = nullptr;  // the context variable of limit_threads
int process_share = 0;              // 0: not yet asked for
int chosen_default = 0;             // by threadpoolctl; 0: none

int default_ceiling(int chosen) {
  if (process_share == 0)
    process_share = call_python(imported("rprox._compiled.threads", "process_share")).cast<int>();
  const char* text = chosen > 0 ? nullptr : std::getenv("OMP_NUM_THREADS");
  const long wanted = text ? std::strtol(text, nullptr, 10) : chosen;
  return wanted > 0 && wanted < process_share ? int(wanted) : process_share;
}

int default_thread_count() { return std::min(default_ceiling(chosen_default), usable_cores()); }

// Restoring the count that it found, threadpoolctl gives the choice back to the environment.
void set_default_thread_count(int count) {
  chosen_default = count == std::min(default_ceiling(0), usable_cores()) ? 0 : count;
}

}  // namespace

int thread_ceiling(int requested) {
  if (requested == 1) return 1;
  const int count = requested > 0 ? requested : default_ceiling(chosen_default);
  PyObject* limit;
  if (PyContextVar_Get(context_limit, nullptr, &limit) != 0) throw py::error_already_set();
  return limit ? std::min(count, py::reinterpret_steal<py::object>(limit).cast<int>()) : count;
}

void bind_threads(py::module_& module) {
  context_limit = new_reference([] { return PyContextVar_New("rprox.limit_threads", nullptr); })
                      .release()
                      .ptr();
  module.attr("thread_limit") = py::handle(context_limit);
  module.def("default_thread_count", &default_thread_count);
  module.def("set_default_thread_count", &set_default_thread_count);
  module.def("borrow_threads", [](std::uintptr_t address) {
    borrow_threads(reinterpret_cast<OpenMpParallel>(address));
  });
  module.def("forget_process_share", [] { process_share = 0; });
}

}  // namespace rprox
