#pragma once

#include "bindings/dict_settings.hpp"

namespace rprox {

void bind_manifolds(py::module_& module);
void bind_terms(py::module_& module);
void bind_solvers(py::module_& module);

}  // namespace rprox
