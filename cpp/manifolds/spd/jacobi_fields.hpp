#pragma once

#include "manifolds/jacobi_fields.hpp"

namespace rprox {

// For n x n matrices. With `p`, the items are points, and `logs` gets their logs.
std::unique_ptr<JacobiFields> make_symmetric_fields(const Manifold& manifold, Index n, Index count,
                                                    Items items, const double* p = nullptr,
                                                    double* logs = nullptr);
std::unique_ptr<JacobiFields> make_hermitian_fields(const Manifold& manifold, Index n, Index count,
                                                    Items l);

}  // namespace rprox
