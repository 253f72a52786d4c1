#include "bindings/bindings.hpp"

PYBIND11_MODULE(_core, module) {
  pybind11::register_local_exception_translator([](std::exception_ptr error) {
    try {
      std::rethrow_exception(error);
    } catch (const rprox::NotOffered& missing) {
      PyErr_SetString(PyExc_NotImplementedError, missing.what());
    }
  });
  pybind11::detail::npy_api::get();  // its first use gives up the GIL, which no call may do
  rprox::bind_threads(module);
  rprox::bind_manifolds(module);
  rprox::bind_decompositions(module);
  rprox::bind_features(module);
  rprox::bind_derivatives(module);
  rprox::bind_tapes(module);
  rprox::bind_terms(module);
  rprox::bind_solvers(module);
  rprox::bind_graphs(module);
}
