#include "manifolds/ambient.hpp"

#include "linalg/level1.hpp"
#include "manifolds/jacobi_fields.hpp"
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

// In frames throughout, since a Riemannian gradient in ambient coordinates would lose the square of
// a matrix's condition number.
void pull_back_log(const Manifold& manifold, bool to_base, Index count, Items p, Items q,
                   Items gradient, double* out) {
  const Index size = manifold.size, run = p.stride == 0 ? count : 1;
  const Vector logs(run * size), pulls(run * size);
  for (Index i = 0; i < count; i += run, out += run * size) {
    const auto fields = manifold.log_with_jacobi_fields(run, p[i], q.from(i), logs);
    manifold.gradient_to_frame(run, p[i], gradient.from(i), pulls);
    if (!to_base) {
      fields->pull_back_log(p[i], q.from(i), {pulls, size}, out);
      continue;
    }
    fields->apply(Derivative::log_in_base, {pulls, size}, logs);
    scale<double>(run * size, -1, logs, logs);
    manifold.gradient_from_frame(run, p[i], {logs, size}, out);
  }
}

void pull_back_exp(const Manifold& manifold, Derivative derivative, Index count, Items p,
                   Items ambient, Items gradient, double* out) {
  const Index size = manifold.size, all = count * size;
  Vector v(all), step(all), end(all), nearer(all), pulls(all);
  manifold.to_frame(count, p, ambient, v);
  manifold.exp(count, p, {v, size}, end);
  manifold.gradient_to_frame(count, {end, size}, gradient, pulls);
  // Back along the geodesic itself, which under positive curvature may not be the shortest.
  double longest = 0;
  for (Index at = 0; at < all; at += size) longest = std::max(longest, length(size, v + at));
  const double pieces =
      1 +
      std::floor(std::min(
          longest * std::sqrt(manifold.greatest_curvature > 0 ? manifold.greatest_curvature : 0),
          1e6));
  for (double k = pieces - 1; k >= 0; --k, std::swap(end, nearer)) {
    scale<double>(all, k / pieces, v, step);
    k > 0 ? manifold.exp(count, p, {step, size}, nearer) : collect(count, size, p, nearer);
    manifold.transport(count, {end, size}, {nearer, size}, {pulls, size}, 1, step);
    std::swap(pulls, step);
  }
  manifold.jacobi_fields(count, {v, size})->apply(derivative, {pulls, size}, step);
  manifold.gradient_from_frame(count, p, {step, size}, out);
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
  // Calls write(frames), for a result that is tangent at a.
  const auto tangent_result = [&](const auto& write) {
    if (manifold.offers.embedded) return write(out);
    write(v);
    manifold.from_frame(count, a, vs, out);
  };
  switch (operation) {
    case Operation::exp:
      manifold.to_frame(count, a, b, u);
      return manifold.exp(count, a, us, out);
    case Operation::log:
      return tangent_result([&](double* y) { manifold.log(count, a, b, y); });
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
      return manifold.transport_ambient(count, a, b, c, out);
    case Operation::retract:
      manifold.to_frame(count, a, b, u);
      return manifold.retract(count, a, us, out);
    case Operation::inverse_retract:
      return tangent_result([&](double* y) { manifold.inverse_retract(count, a, b, y); });
    case Operation::project:
      return manifold.project(count, a, out);
    case Operation::to_tangent:
      return manifold.to_tangent(count, a, b, out);
    case Operation::riemannian_gradient:
      return tangent_result([&](double* y) { manifold.gradient_to_frame(count, a, b, y); });
    case Operation::from_frame:
      return manifold.from_frame(count, a, b, out);
    case Operation::euclidean_gradient:
      manifold.to_frame(count, a, b, u);
      return manifold.gradient_from_frame(count, a, us, out);
    case Operation::pull_log_to_base:
    case Operation::pull_log_to_end:
      return pull_back_log(manifold, operation == Operation::pull_log_to_base, count, a, b, c, out);
    case Operation::pull_exp_to_base:
      return pull_back_exp(manifold, Derivative::exp_in_base, count, a, b, c, out);
    case Operation::pull_exp_to_vector:
      return pull_back_exp(manifold, Derivative::exp_in_vector, count, a, b, c, out);
    default:
      manifold.to_frame(count, a, b, u);
      manifold.to_frame(count, a, c, out);
      const auto derivative = Derivative(int(operation) - int(Operation::log_in_end));
      manifold.jacobi_fields(count, us)->apply(derivative, {out, size}, v);
      return manifold.from_frame(count, a, vs, out);
  }
}

bool is_tangent(const Manifold& manifold, const double* p, const double* v) {
  const double normal = manifold.normal_part(p, v);
  return normal <= 1e-6 * std::abs(*p) ||
         normal <= 1e-4 * length(manifold.size, v) + 1e-6 * length(manifold.size, p);
}

}  // namespace rprox
