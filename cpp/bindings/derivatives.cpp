// What gradients through the library need. The Python layer has checked and broadcast the arrays.

#include "bindings/bindings.hpp"
#include "linalg/level1.hpp"
#include "manifolds/spd/matrix_functions.hpp"
#include "terms/distance_hessian.hpp"

namespace rprox {
namespace {

py::array allocate_like(const Operand& operand, Shape core) {
  return Geometry{nullptr, std::move(core), false}.allocate(operand.batch);
}

py::tuple bound_decompose(py::handle matrices) {
  const Operand x(matrices, "X", {-1, -1});
  const Index n = x.core[0];
  if (n != x.core[1] || n == 0) throw py::value_error("X must hold square matrices");
  py::array values = allocate_like(x, {n}), vectors = allocate_like(x, {n, n}),
            gaps = allocate_like(x, {});
  double *value = doubles(values), *vector = doubles(vectors), *gap = doubles(gaps);
  run_released(0, [&] { decompose(n, x.count, x.data, value, vector, gap); });
  return py::make_tuple(values, vectors, gaps);
}

// Without `gradients`, the values of the function. With them, the two gradients.
py::object matrix_function(py::handle name, py::handle eigenvalues, py::handle eigenvectors,
                           py::handle parameters, py::handle gradients) {
  const auto function = member_named<MatrixFunction>(to_text(name));
  const Operand values(eigenvalues, "values", {-1});
  const Index n = values.core[0];
  const Operand vectors(eigenvectors, "vectors", {n, n}), parameter(parameters, "parameter", {}),
      gradient(gradients.is_none() ? eigenvectors : gradients, "gradient", {n, n});
  for (const Operand* other : {&vectors, &parameter, &gradient}) {
    if (other->batch != values.batch) throw py::value_error("the batch shapes differ");
  }
  const Spectra spectra{n, values.count, values.data, vectors.data, parameter.data};
  py::array result = allocate_like(values, {n, n}), slopes = allocate_like(values, {});
  double *out = doubles(result), *slope = doubles(slopes);
  const bool is_forward = gradients.is_none();
  run_released(0, [&] {
    is_forward ? apply_function(function, spectra, out)
               : pull_back_function(function, spectra, gradient.data, out, slope);
  });
  return is_forward ? py::object(result) : py::make_tuple(result, slopes);
}

py::tuple pull_back_center(py::handle owner, py::handle values, py::handle shares,
                           py::handle centers, py::handle gradients, bool squared,
                           double accuracy) {
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  Batch batch;
  const Operand& points = batch.add_points(space, values, "points", {-1});
  const Index count = points.core[0], size = manifold.size;
  const Operand &weights = batch.add(shares, "weights", {count}),
                &x = batch.add_points(space, centers, "x"),
                &gradient = batch.add_points(space, gradients, "gradient");
  batch.broadcast();
  Shape shape = batch.shape;
  shape.push_back(count);
  py::array of_points = space.geometry.allocate(shape), of_weights = py::array_t<double>(shape);
  double *point_out = doubles(of_points), *weight_out = doubles(of_weights);
  run_released(manifold, 0, [&] {
    Chunks(batch.count, 10 * manifold.cost * double(count), 1)
        .run([&](Index, Index first, Index used) {
          for (Index k = first; k < first + used; ++k) {
            const WeightedPoints data({points.at(k), size}, count, weights.at(k), x.epsilon);
            DistanceHessian(manifold, data, x.at(k), squared)
                .pull_back(gradient.at(k), accuracy, point_out + k * count * size,
                           weight_out + k * count);
          }
        });
  });
  return py::make_tuple(of_points, of_weights);
}

// Between tangent vectors at the reference, and their coordinates in the basis of the features.
py::array change_basis(py::handle owner, py::handle values, py::handle base, Index dimension,
                       bool to_coordinates) {
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  Batch batch;
  const Operand &given = to_coordinates ? batch.add_points(space, values, "v", {-1})
                                        : batch.add(values, "features", {-1, dimension}),
                &reference = batch.add_points(space, base, "reference");
  batch.broadcast();
  const Index count = given.core[0], size = manifold.size;
  Shape shape = batch.shape;
  shape.push_back(count);
  py::array result = to_coordinates ? Geometry{nullptr, {dimension}, false}.allocate(shape)
                                    : space.geometry.allocate(shape);
  double* out = doubles(result);
  run_released(manifold, 0, [&] {
    parallel_for(batch.count, manifold.cost * double(count * batch.count), [&](Index k) {
      const auto basis = manifold.basis_at(reference.at(k));
      const Vector v(count * size);
      if (to_coordinates) {
        manifold.to_frame(count, reference.at(k), {given.at(k), size}, v);
        return basis->to_coordinates(count, v, out + k * count * dimension);
      }
      basis->from_coordinates(count, given.at(k), v);
      manifold.from_frame(count, reference.at(k), {v, size}, out + k * count * size);
    });
  });
  return result;
}

}  // namespace

void bind_derivatives(py::module_& module) {
  module.def("has_derivatives",
             [](py::handle owner) { return Space(owner).manifold.offers.derivatives; });
  module.def("decompose", &bound_decompose);
  module.def("matrix_function", &matrix_function);
  module.def("pull_back_center", &pull_back_center);
  module.def("change_basis", &change_basis);
}

}  // namespace rprox
