#pragma once

#include "bindings/dict_settings.hpp"

namespace rprox {

void bind_manifolds(py::module_& module);
void bind_decompositions(py::module_& module);
void bind_features(py::module_& module);
void bind_derivatives(py::module_& module);
void bind_tapes(py::module_& module);
void bind_terms(py::module_& module);
void bind_solvers(py::module_& module);
void bind_graphs(py::module_& module);
void bind_threads(py::module_& module);

// The most threads for a call that asks for `requested`, or with 0 for the default.
int thread_ceiling(int requested);

}  // namespace rprox
