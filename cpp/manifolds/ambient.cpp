#include "manifolds/ambient.hpp"

#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

// As Manifold::geodesic, each from its nearer end.
void geodesics(const Manifold& manifold, Index count, Items p, Items q, Items t, double* out) {
  const Index size = manifold.size;
  const Vector near(count * size), v(count * size);
  for (Index i = 0; i < count; ++i) {
    const bool reverse = *t[i] > 0.5;
    copy(size, reverse ? q[i] : p[i], near + i * size);
    copy(size, reverse ? p[i] : q[i], out + i * size);
  }
  manifold.log(count, {near, size}, {out, size}, v);
  for (Index i = 0; i < count; ++i) {
    scale(size, *t[i] > 0.5 ? 1 - *t[i] : *t[i], v + i * size, v + i * size);
  }
  manifold.exp(count, {near, size}, {v, size}, out);
}

}  // namespace

void apply(const Manifold& manifold, Operation operation, Index count, Items a, Items b, Items c,
           double* out) {
  const Index size = manifold.size;
  const Vector work(2 * count * size);
  double *u = work, *v = work + count * size;
  const Items us(u, size), vs(v, size);
  const bool joins_points = operation == Operation::log || operation == Operation::geodesic ||
                            operation == Operation::transport ||
                            operation == Operation::inverse_retract;
  if (joins_points && manifold.greatest_curvature > 0) {
    for (Index i = 0; i < count; ++i) manifold.require_unique_geodesic(a[i], b[i]);
  }
  switch (operation) {
    case Operation::exp:
      manifold.to_frame(count, a, b, u);
      return manifold.exp(count, a, us, out);
    case Operation::log:
      manifold.log(count, a, b, u);
      return manifold.from_frame(count, a, us, out);
    case Operation::dist:
      return manifold.dist(count, a, b, out);
    case Operation::inner:
      manifold.to_frame(count, a, b, u);
      manifold.to_frame(count, a, c, v);
      return manifold.inner(count, a, us, vs, out);
    case Operation::norm:
      manifold.to_frame(count, a, b, u);
      for (Index i = 0; i < count; ++i) out[i] = manifold.norm_at(a[i], us[i]);
      return;
    case Operation::geodesic:
      return geodesics(manifold, count, a, b, c, out);
    case Operation::transport:
      manifold.to_frame(count, a, c, u);
      manifold.transport(count, a, b, us, 1, v);
      return manifold.from_frame(count, b, vs, out);
    case Operation::retract:
      manifold.to_frame(count, a, b, u);
      return manifold.retract(count, a, us, out);
    case Operation::inverse_retract:
      manifold.inverse_retract(count, a, b, u);
      return manifold.from_frame(count, a, us, out);
    case Operation::project:
      return manifold.project(count, a, out);
    case Operation::to_tangent:
      return manifold.to_tangent(count, a, b, out);
    case Operation::riemannian_gradient:
      manifold.gradient_to_frame(count, a, b, u);
      return manifold.from_frame(count, a, us, out);
    case Operation::from_frame:
      return manifold.from_frame(count, a, b, out);
  }
}

bool is_tangent(const Manifold& manifold, const double* p, const double* v) {
  const double normal = manifold.normal_part(p, v);
  return normal <= 1e-6 * std::abs(*p) ||
         normal <= 1e-4 * length(manifold.size, v) + 1e-6 * length(manifold.size, p);
}

}  // namespace rprox
