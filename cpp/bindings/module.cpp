#include "bindings/bindings.hpp"

PYBIND11_MODULE(_core, module) {
  pybind11::register_local_exception_translator([](std::exception_ptr error) {
    try {
      std::rethrow_exception(error);
    } catch (const rprox::NotOffered& missing) {
      PyErr_SetString(PyExc_NotImplementedError, missing.what());
    }
  });
  rprox::bind_manifolds(module);
  rprox::bind_terms(module);
  rprox::bind_solvers(module);
}
