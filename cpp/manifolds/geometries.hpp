#pragma once

#include "manifolds/manifold.hpp"

namespace rprox {

enum class HyperbolicModel { time_last, time_first, ball };

ManifoldPointer make_euclidean(Index size);
ManifoldPointer make_positive_orthant(Index n);
ManifoldPointer make_hyperbolic(Index n, double curvature, HyperbolicModel model);
ManifoldPointer make_positive_definite(Index n, bool complex);
ManifoldPointer make_sphere(Index n);
ManifoldPointer make_oblique(Index n, Index columns);
ManifoldPointer make_power(ManifoldPointer base, Index copies);

}  // namespace rprox
