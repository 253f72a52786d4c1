// Value, gradient and validity of the data in one read: a dot product, a norm, a logarithm and
// an accumulation per point. Points whose dot product cancels go through HyperboloidPoint::log.

#include "manifolds/cloud.hpp"
#include "manifolds/hyperbolic.hpp"

namespace rprox {
namespace {

class HyperbolicCloud final : public Cloud {
 public:
  HyperbolicCloud(const Hyperbolic& space, const WeightedPoints& points)
      : Cloud(space, points),
        space_(space),
        cost_(7 + 0.3 * double(space.n)),
        chunks_(points.count, cost_, 8, kMostChunks) {}

  Pull evaluate(const double* point, bool squared, double* gradient) override {
    const HyperboloidPoint x = space_.lift(point);
    const double resolution = space_.resolution(point);
    gradient[space_.size - 1] = 0;
    Pull pull = reduce(chunks_, space_.n, gradient, [&](Index first, Index count, double* sum) {
      return pass(x, Tally<Lane>(squared, 2 * resolution), first, count, sum);
    });
    scale(space_.n, -space_.radius, gradient, gradient);
    if (pull.value > 0) pull.gradient_variance += 0.25 * resolution * resolution;
    return pull;
  }

 private:
  // A Lane of points. Rows past the end repeat the first, with weight zero.
  struct Block {
    const double* rows[kLanes];
    Lane weight, product, factor, cosh_r;
  };

  Block read_block(Index first, Index used, const double* s) const {
    Block block;
    const Index space = space_.space;
    for (int i = 0; i < kLanes; ++i) block.rows[i] = data.points[first + (i < used ? i : 0)];
    Lane products[kLanes] = {}, squares[kLanes] = {};
    for_lanes(space_.n, [&](auto read, Index, Index) {
      const Lane x = read(s);
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) {
        const Lane y = read(block.rows[i] + space);
        products[i] += x * y;
        squares[i] += y * y;
      }
    });
    block.cosh_r = space_.lift_squares(totals(squares), block.factor);
    block.product = block.factor * totals(products);
    block.weight = weights<Lane>(first, used);
    return block;
  }

  // sum += the spatial parts times `amounts`, while the next block is fetched.
  void accumulate(const Block& block, Lane amounts, double* sum) const {
    const Index space = space_.space;
    const auto ahead = std::uintptr_t(block.rows[kLanes - 1] + space_.size);
    amounts *= block.factor;
    for_lanes(space_.n, [&](auto read, Index at, Index) {
      Lane even = load(sum + at), odd{};
#pragma GCC unroll 4
      for (int i = 0; i < kLanes; i += 2) {
        even += amounts[i] * read(block.rows[i] + space);
        odd += amounts[i + 1] * read(block.rows[i + 1] + space);
      }
      store(sum + at, even + odd);
      for (int line = 0; line < (kLanes * kLanes + 7) / 8; ++line) {
        __builtin_prefetch(reinterpret_cast<const void*>(ahead + 8 * kLanes * at + 64 * line));
      }
    });
  }

  Pull pass(const HyperboloidPoint& x, Tally<Lane> tally, Index begin, Index count,
            double* sum) const {
    const double radius = space_.radius;
    const double most_cancellation = std::clamp(accuracy / (radius * kEpsilon), 64.0, 32768.0);
    const Vector logs(kLanes * space_.n);
    Lane along_x{};
    in_groups(begin, count, kLanes, cost_, [&](Index first, Index used) {
      Block block = read_block(first, used, x.s);
      Lane terms = x.cosh_r * block.cosh_r, cosh_d = terms - block.product;
      const LaneMask fast = (terms < most_cancellation * (cosh_d - 1.0)) & (cosh_d < 1e150) &
                            space_.clearly_valid(block.rows, block.cosh_r, data.epsilon);
      cosh_d = fast ? cosh_d : splat<Lane>(2.0);
      const Lane sinh_d = root((cosh_d - 1.0) * (cosh_d + 1.0));
      Lane distance = logarithm(cosh_d + sinh_d), ratio = distance / sinh_d;
      const bool mixed = any(~fast);
      if (mixed) {
        for (int i = 0; i < kLanes; ++i) {
          if (!fast[i]) distance[i] = careful_log(x, block.rows[i], logs + i * space_.n);
        }
        ratio = fast ? ratio : Lane{};
        terms = fast ? terms : Lane{};
        block.cosh_r = fast ? block.cosh_r : Lane{};
        block.factor = fast ? block.factor : Lane{};
      }
      const Lane factor = tally.add(radius * distance, block.weight, first), amount = factor * ratio;
      // In the frame at x, log(y) = d/sinh(d) (y - s (cosh(r_y) + cosh(d)) / (1 + cosh(r_x))).
      accumulate(block, amount, sum);
      along_x += amount * (block.cosh_r + cosh_d);
      const Lane error = (kEpsilon * radius) * amount * terms;
      tally.noise += radius * error;
      tally.gradient_variance += error * error;
      tally.stiffness += fast ? amount * cosh_d : factor * larger(distance, splat<Lane>(1.0));
      if (!mixed) return;
      tally.noise += fast ? Lane{} : (kEpsilon * radius * radius * x.cosh_r) * factor * distance;
      for (int i = 0; i < used; ++i) {
        if (!fast[i]) add_scaled(space_.n, double(factor[i]), logs + i * space_.n, sum);
      }
    });
    add_scaled(space_.n, -total(along_x) / (1 + x.cosh_r), x.s.data(), sum);
    return tally.result();
  }

  double careful_log(const HyperboloidPoint& x, const double* point, double* out) const {
    Defect defect;
    space_.PointwiseManifold::check(1, point, data.epsilon, &defect);
    const double distance = x.log(space_.lift(point), out);
    return defect == Defect::none ? distance : kNaN;
  }

  // The normalised sum of the points, each scaled to time 1 (the Klein model), which far points
  // cannot dominate.
  bool centroid(double* out) const override {
    const Index n = space_.n;
    const Vector origin(n, 0.0), average(n);
    reduce(chunks_, n, average, [&](Index begin, Index count, double* sum) {
      in_groups(begin, count, kLanes, cost_, [&](Index first, Index used) {
        const Block block = read_block(first, used, origin);
        accumulate(block, block.weight / block.cosh_r, sum);
      });
      return Pull{};
    });
    const double margin = 1 - dot(n, average, average);
    if (!(margin > 1e-10)) return false;
    scale(n, 1 / std::sqrt(margin), average.data(), average.data());
    space_.lower(average, out);
    return true;
  }

  const Hyperbolic& space_;
  const double cost_;
  const Chunks chunks_;
};

}  // namespace

std::unique_ptr<Cloud> Hyperbolic::cloud(const WeightedPoints& points) const {
  return std::make_unique<HyperbolicCloud>(*this, points);
}

}  // namespace rprox
