// From signals to covariances, and from points to tangent features and back.

#include "bindings/bindings.hpp"
#include "linalg/covariance.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

// `signals` has a native float or complex dtype, and any strides. Returns the covariances, the
// amounts of shrinkage, and the variances before it.
py::tuple covariances(const py::array& signals, py::handle shrinkage, double amount,
                      bool toward_diagonal, bool center) {
  const Index axes = signals.ndim() - 2;
  const bool complex = signals.dtype().kind() == 'c';
  const Recording first{static_cast<const char*>(signals.data()),
                        signals.shape(axes),
                        signals.shape(axes + 1),
                        signals.strides(axes),
                        signals.strides(axes + 1),
                        signals.itemsize() == (complex ? 8 : 4),
                        complex};
  const CovarianceOptions options{member_named<Shrinkage>(to_text(shrinkage)), amount,
                                  toward_diagonal, center};
  const Shape batch(signals.shape(), signals.shape() + axes),
      strides(signals.strides(), signals.strides() + axes);
  const Index n = first.channels, size = n * n * (complex ? 2 : 1);
  py::array matrices = Geometry{nullptr, {n, n}, complex}.allocate(batch),
            amounts = py::array_t<double>(batch),
            variances = Geometry{nullptr, {n}, false}.allocate(batch);
  double *out = doubles(matrices), *amount_out = doubles(amounts),
         *variance_out = doubles(variances);
  run_released(0, [&] {
    const double cost = 200 + double(first.times) * (0.5 * double(n) + 0.03 * double(size));
    Chunks(product(batch), cost, 1).run([&](Index, Index begin, Index count) {
      for (Index k = begin; k < begin + count; ++k) {
        Recording recording = first;
        for (Index axis = axes - 1, rest = k; axis >= 0; rest /= batch[std::size_t(axis--)]) {
          recording.data += rest % batch[std::size_t(axis)] * strides[std::size_t(axis)];
        }
        amount_out[k] = covariance(recording, options, out + k * size, variance_out + k * n);
      }
    });
  });
  return py::make_tuple(matrices, amounts, variances);
}

// The number of features at any point.
Index count_features(py::handle owner, py::handle base) {
  const Space space(owner);
  Batch batch;
  const Operand& reference = batch.add_points(space, base, "reference");
  batch.broadcast();
  batch.check_points(0);
  Index dimension = 0;
  run_released(space.manifold, 0, [&] {
    if (batch.count > 0) dimension = space.manifold.basis_at(reference.at(0))->dimension;
  });
  return dimension;
}

// Calls body(basis, reference, problem, first, count) on chunks of each problem's items.
template <class Body>
void at_references(const Manifold& manifold, const Batch& batch, const Operand& reference,
                   Index items, Index dimension, const Body& body) {
  batch.check_points(0);
  run_released(manifold, 0, [&] {
    // A chunk factors the reference anew, so it has a few items if there are enough.
    const Chunks chunks(items, manifold.cost,
                        std::max(manifold.group, std::min<Index>(4, items / 12)));
    parallel_for(batch.count, chunks.cost * double(batch.count), [&](Index k) {
      const auto basis = manifold.basis_at(reference.at(k));
      if (basis->dimension != dimension)
        throw std::invalid_argument(
            "to_tangent leaves spaces of different dimensions at the references");
      chunks.run(
          [&](Index, Index first, Index count) { body(*basis, reference.at(k), k, first, count); });
    });
  });
}

py::array tangent_features(py::handle owner, py::handle values, py::handle base, Index dimension) {
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  Batch batch;
  const Operand &points = batch.add_points(space, values, "points", {-1}),
                &reference = batch.add_points(space, base, "reference");
  batch.broadcast();
  const Index items = points.core[0], size = manifold.size;
  py::array result = Geometry{nullptr, {items, dimension}, false}.allocate(batch.shape);
  double* out = doubles(result);
  std::atomic<Index> invalid{-1};
  at_references(manifold, batch, reference, items, dimension,
                [&](const TangentBasis& basis, const double* p, Index k, Index first, Index count) {
                  const Items q(points.at(k) + first * size, size);
                  const Vector logs(count * size);
                  for (Index i = 0; i < count && manifold.greatest_curvature > 0; ++i)
                    manifold.require_unique_geodesic(p, q[i]);
                  manifold.log(count, p, q, logs);
                  basis.to_coordinates(count, logs, out + (k * items + first) * dimension);
                  if (first_non_finite(count, size, {logs, size}) < count) invalid = k;
                });
  if (invalid >= 0)
    refuse("refuse_result", "tangent_features", Index(invalid), to_tuple(batch.shape));
  return result;
}

py::array from_tangent_features(py::handle owner, py::handle values, py::handle base,
                                Index dimension) {
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  Batch batch;
  const Operand &features = batch.add(values, "features", {-1, dimension}),
                &reference = batch.add_points(space, base, "reference");
  batch.broadcast();
  const Index items = features.core[0], size = manifold.size;
  Shape shape = features.batch;
  shape.push_back(items);
  const Index finite =
      first_non_finite(features.count * items, dimension, {features.data, dimension});
  if (finite < features.count * items)
    refuse("refuse_non_finite", "features", finite, to_tuple(shape));
  shape = batch.shape;
  shape.push_back(items);
  py::array result = space.geometry.allocate(shape);
  double* out = doubles(result);
  std::atomic<Index> invalid{-1};
  at_references(manifold, batch, reference, items, dimension,
                [&](const TangentBasis& basis, const double* p, Index k, Index first, Index count) {
                  const Vector vectors(count * size);
                  const Buffer<Defect> defects(count);
                  double* points = out + (k * items + first) * size;
                  basis.from_coordinates(count, features.at(k) + first * dimension, vectors);
                  manifold.exp(count, p, {vectors, size}, points);
                  manifold.check(count, {points, size}, kEpsilon, defects);
                  for (Index i = 0; i < count; ++i) {
                    if (defects[i] != Defect::none) invalid = k * items + first + i;
                  }
                });
  if (invalid >= 0)
    refuse("refuse_result", "from_tangent_features", Index(invalid), to_tuple(shape),
           manifold.limits);
  return result;
}

}  // namespace

void bind_features(py::module_& module) {
  module.def("covariances", &covariances);
  module.def("count_features", &count_features);
  module.def("tangent_features", &tangent_features);
  module.def("from_tangent_features", &from_tangent_features);
}

}  // namespace rprox
