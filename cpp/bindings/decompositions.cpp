#include "bindings/bindings.hpp"
#include "linalg/principal_axes.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

// Returns the squared values, the vectors, and A or a smaller matrix with the same A^T A.
py::tuple bound_principal_axes(py::handle matrices, Index count) {
  const Operand a(matrices, "A", {-1, -1});
  const Index m = a.core[0], n = a.core[1];
  if (count < 1 || count > std::min(m, n)) throw py::value_error("A has fewer singular vectors");
  const auto allocate = [&](Shape shape) {
    return Geometry{nullptr, std::move(shape), false}.allocate(a.batch);
  };
  py::array values = allocate({count}), vectors = allocate({count, n}),
            factors = m > n ? allocate({n, n}) : a.array;
  double *value = doubles(values), *vector = doubles(vectors),
         *factor = m > n ? doubles(factors) : nullptr;
  run_released(0, [&] {
    parallel_for(a.count, double(a.count * m * n) * double(std::min(m, n)), [&](Index k) {
      principal_axes(m, n, a.at(k), count, value + k * count, vector + k * count * n,
                     factor ? factor + k * n * n : nullptr);
    });
  });
  return py::make_tuple(values, vectors, factors);
}

double bound_gram_norm(py::handle matrix) {
  const Operand a(matrix, "A", {-1, -1});
  if (a.count != 1) throw py::value_error("one matrix at a time");
  double norm;
  run_released(0, [&] { norm = gram_norm(a.core[0], a.core[1], a.data); });
  return norm;
}

}  // namespace

void bind_decompositions(py::module_& module) {
  module.def("principal_axes", &bound_principal_axes);
  module.def("gram_norm", &bound_gram_norm);
}

}  // namespace rprox
