#pragma once

#include "bindings/arrays.hpp"
#include "terms/term.hpp"

namespace rprox {

void bind_manifolds(py::module_& module);
void bind_terms(py::module_& module);
void bind_solvers(py::module_& module);

Geometry make_python_geometry(py::object manifold, py::handle shape, double least_curvature,
                              double greatest_curvature);

// A Python term, read once and then built for each problem without the GIL.
class TermRecipe {
 public:
  // `parts` is a sequence of (kind, scale, *arguments); its arrays join `batch`.
  TermRecipe(const Space& space, py::handle parts, Batch& batch);

  TermPointer build(Index problem) const;

  double cost = 0;  // of one evaluation
  bool calls_python = false;

 private:
  using Builder = std::function<ScaledTerm(Index problem)>;

  Builder read(const py::tuple& part, Batch& batch);
  Builder read_distances(const py::tuple& part, Batch& batch);

  const Space& space_;
  std::vector<std::pair<double, Builder>> parts_;
};

Callbacks python_callbacks(const Geometry& geometry, py::handle value, py::handle gradient,
                           py::handle prox);
// A sum of distances whose passes are made elsewhere, by `pass(x)`.
TermPointer make_remote_term(const Geometry& geometry, py::handle pass);

// The samples and weights of a denoising problem.
struct GridOperands {
  GridOperands(py::handle base, py::handle shape, py::handle data, py::handle weights,
               Batch& batch);

  Space space;
  Shape shape;
  const Operand* data;
  const Operand* weights;
};

}  // namespace rprox
