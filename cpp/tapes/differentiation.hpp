#pragma once

// Derivatives in the point, which are appended to the trace.

#include "linalg/sparse_cholesky.hpp"
#include "tapes/trace.hpp"

namespace rprox {

// The gradient of the sum of factors[i] outputs[i], over a point of that size.
std::vector<Node> pull_back(Trace& trace, const std::vector<Node>& outputs,
                            const std::vector<Node>& factors, Index size);
// The derivatives of the outputs along Source::direction.
std::vector<Node> push_forward(Trace& trace, const std::vector<Node>& outputs);
// The entries of the Jacobian that are not always zero, and where they lie.
std::vector<Node> sparse_jacobian(Trace& trace, const std::vector<Node>& outputs, Pattern& pattern);

}  // namespace rprox
