#include "manifolds/manifold.hpp"

#include "linalg/vectors.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

class DeferredTransport final : public ParallelTransport {
 public:
  DeferredTransport(const Manifold& manifold, Index count, Items p, Items q)
      : manifold_(manifold), count_(count), p_(p), q_(q) {}

  void apply(Items v, Index vectors, double* out) const override {
    manifold_.transport(count_, p_, q_, v, vectors, out);
  }

 private:
  const Manifold& manifold_;
  Index count_;
  Items p_, q_;
};

}  // namespace

void collect(Index count, Index size, Items from, double* out) {
  if (from.is_packed(size)) return copy(count * size, from[0], out);
  for (Index i = 0; i < count; ++i) copy(size, from[i], out + i * size);
}

Index first_non_finite(Index count, Index size, Items x) {
  if (count == 0 || (x.is_packed(size) && all_finite(count * size, x[0]))) return count;
  Index i = 0;
  while (i < count && all_finite(size, x[i])) ++i;
  return i;
}

Index first_defect(Index count, const Defect* defects) {
  const auto is_defect = [](Defect defect) { return defect != Defect::none; };
  // All are equal if each equals the next, which memcmp tells many at a time.
  if (count > 0 && !is_defect(*defects) &&
      !std::memcmp(defects, defects + 1, std::size_t(count - 1)))
    return count;
  return std::find_if(defects, defects + count, is_defect) - defects;
}

void Manifold::transport_ambient(Index count, Items p, Items q, Items v, double* out) const {
  const Vector at_p(count * size), at_q(offers.embedded ? 0 : count * size);
  to_frame(count, p, v, at_p);
  transport(count, p, q, {at_p, size}, 1, offers.embedded ? out : at_q.data());
  if (!offers.embedded) from_frame(count, q, {at_q, size}, out);
}

std::unique_ptr<ParallelTransport> Manifold::log_with_transport(Index count, Items p, Items q,
                                                                double* out) const {
  log(count, p, q, out);
  return std::make_unique<DeferredTransport>(*this, count, p, q);
}

std::unique_ptr<ParallelTransport> Manifold::exp_with_transport(Index count, Items p, Items v,
                                                                double* out) const {
  exp(count, p, v, out);
  return std::make_unique<DeferredTransport>(*this, count, p, Items(out, size));
}

void Manifold::inner(Index count, Items, Items u, Items v, double* out) const {
  for (Index i = 0; i < count; ++i) out[i] = dot(size, u[i], v[i]);
}

void Manifold::compress(Index count, const double* v, double* out) const {
  copy(count * size, v, out);
}
void Manifold::expand(Index count, const double* compressed, double* out) const {
  copy(count * size, compressed, out);
}

double Manifold::beyond_rounding(const double* x, const double* move, double roundings) const {
  return std::max(norm_at(x, move) - roundings * resolution(x), 0.0);
}

double Manifold::normal_part(const double* p, const double* ambient) const {
  const Vector tangent(size);
  to_tangent(1, p, ambient, tangent);
  add_scaled(size, -1.0, ambient, tangent.data());
  return length(size, tangent);
}

double Manifold::l1_norm(const double* x, double* subgradient) const {
  if (subgradient) {
    const Vector signs(size);
    for (Index i = 0; i < size; ++i) signs[i] = (x[i] > 0) - (x[i] < 0);
    gradient_to_frame(1, x, signs.data(), subgradient);
  }
  Lane sum{};
  for_lanes(size, [&](auto read, Index, Index) RPROX_INLINE { sum += magnitude(read(x)); });
  return total(sum);
}

void Manifold::l1_prox(const double*, double, double*) const {
  throw std::logic_error("L1 has no proximal map on this manifold");
}

double Manifold::chart(const double* center, const double* x, double* out) const {
  log(1, center, x, out);
  return 0.5 * dot(size, out, out);
}

void Manifold::generic_direction(const double* p, unsigned seed, double* out) const {
  const Index count = compressed_size();
  const Vector entries(count);
  std::uint64_t state = 0x9E3779B97F4A7C15u * (seed + 1);
  for (Index i = 0; i < count; ++i) {
    state = state * 6364136223846793005u + 1442695040888963407u;  // Knuth's generator
    entries[i] = (state >> 63 ? -1 : 1) * (0.5 + std::ldexp(double(state << 1 >> 12), -52));
  }
  drop_normal_parts(1, p, entries);
  expand(1, entries, out);
  const double norm = norm_at(p, out);
  scale(size, norm > 0 ? 1 / norm : 0, out, out);
}

double Manifold::longest_step() const {
  const double limit = greatest_curvature > 0 ? 1 / std::sqrt(greatest_curvature)
                                              : 8 / std::sqrt(std::abs(least_curvature));
  return limit > 0 ? limit : kInfinity;
}

double Manifold::inner_at(const double* p, const double* u, const double* v) const {
  double result;
  inner(1, p, u, v, &result);
  return result;
}

double Manifold::norm_at(const double* p, const double* v) const {
  return offers.frames ? length(size, v) : std::sqrt(std::max(inner_at(p, v, v), 0.0));
}

double Manifold::distance(const double* p, const double* q) const {
  double result;
  dist(1, p, q, &result);
  return result;
}

bool Manifold::contains(const double* x) const {
  Defect defect;
  check(1, x, kEpsilon, &defect);
  return defect == Defect::none;
}

void Manifold::geodesic(const double* p, const double* q, double t, double* out) const {
  if (t == 0 || t == 1) return project(1, t == 0 ? p : q, out);
  // From the nearer end, where exp magnifies the error of log less.
  t > 0.5 ? geodesic_from_near_end(q, p, 1 - t, out) : geodesic_from_near_end(p, q, t, out);
}

void Manifold::geodesic_from_near_end(const double* p, const double* q, double t,
                                      double* out) const {
  const Vector v(size);
  log(1, p, q, v);
  scale(size, t, v.data(), v.data());
  exp(1, p, v.data(), out);
}

void Manifold::project_tangent(const double* p, const double* q, const double* v,
                               double* out) const {
  const Vector tangent(size);
  from_frame(1, p, v, out);
  to_tangent(1, q, out, tangent);
  to_frame(1, q, tangent.data(), out);
}

}  // namespace rprox
