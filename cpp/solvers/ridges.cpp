#include "solvers/ridges.hpp"

#include "linalg/level1.hpp"

namespace rprox {
namespace {

// Lengths are in units of Manifold::ridge_unit.
constexpr struct {
  double width = 10 * kRidgeWidth;  // a generic direction crosses a ridge at a slant
  double step = 1e-3;               // far enough that the next iterations do not return
  double least_jump = 0.1;          // of the share that the cut factor has of a unit gradient
  double least_pull = 1e-3;  // of a kink's weight; less is rounding, and may not even be tangent
} kRidge;

}  // namespace

bool find_side_of_ridge(const Manifold& manifold, const double* x, const NearbyGradient& nearby,
                        RidgeProbe probe, double* gradient) {
  const Index size = manifold.size;
  const double kink = probe.kink_weight;
  const Vector move(size), side(size), change(size);
  for (const double sign : {1.0, -1.0}) {
    manifold.generic_direction(x, 0, move);
    scale<double>(size, sign * probe.width, move, move);
    // At a kink, the other terms must outpull it. The second round looks the way that they pull.
    for (int round = 0; round < (kink > 0 ? 2 : 1) && nearby(move, side); ++round) {
      add_scaled<double>(size, -kink / probe.width, move, side);
      const double pull = manifold.norm_at(x, side);
      if (!(pull > kRidge.least_pull * kink)) break;
      scale<double>(size, -probe.width / pull, side, move);
      scale<double>(size, std::max(1 - kink / pull, 0.0), side, side);
      combine(size, 1, side, -1, gradient, change);
      if (manifold.norm_at(x, change) > probe.least_jump)
        return copy<double>(size, side, gradient), true;
    }
  }
  return false;
}

bool may_be_ridge(const Manifold& manifold, double distance) {
  return manifold.may_be_cut(distance + kRidge.width * manifold.ridge_unit());
}

bool step_over_ridge(const Manifold& manifold, double* x, const double* point) {
  const Index size = manifold.size;
  const double distance = manifold.distance(x, point), unit = manifold.ridge_unit();
  if (!may_be_ridge(manifold, distance) || distance < kRidge.step * unit) return false;
  const Vector own(size), side(size), moved(size), log(size);
  const auto nearby = [&](const double* move, double* out) {
    manifold.exp(1, x, move, moved);
    manifold.log(1, moved.data(), point, log);
    manifold.transport(1, moved.data(), x, log.data(), 1, out);
    return scale(size, -1 / distance, out, out), true;
  };
  manifold.log(1, x, point, own);
  scale<double>(size, -1 / distance, own, own);
  copy<double>(size, own, side);
  // In a product, one factor is at its cut locus, and has only this share of the distance.
  const double cut = manifold.injectivity_radius,
               share = cut > 0 ? std::min(cut / distance, 1.0) : 0.5;
  const RidgeProbe probe{kRidge.width * unit / share, kRidge.least_jump * share};
  if (!find_side_of_ridge(manifold, x, nearby, probe, side)) return false;
  // Along this way the distance falls, and so does whatever balanced its gradient.
  combine(size, 1, own, -1, side, side);
  scale<double>(size, kRidge.step * unit / manifold.norm_at(x, side), side, side);
  manifold.exp(1, x, side.data(), moved);
  copy<double>(size, moved, x);
  return true;
}

}  // namespace rprox
