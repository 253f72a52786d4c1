#include "bindings/bindings.hpp"

PYBIND11_MODULE(_core, module) {
  rprox::bind_manifolds(module);
  rprox::bind_terms(module);
  rprox::bind_solvers(module);
}
