// Positive semidefinite matrices with the metric of optimal transport between centred Gaussians. A
// log is within 1e-9 of its length, and a distance within 1e-10, or as close as BuresFrame comes.

#include "manifolds/distance_sum.hpp"
#include "manifolds/spd/bures_roots.hpp"
#include "manifolds/spd/symmetric_frames.hpp"

namespace rprox {
namespace {

constexpr struct {
  double log = 1e-9, square = 2e-10, cost = 1e-8;  // relative errors that the quick way may have
  double optimality = 1e-4;  // by how much the mean of the optimal maps may stretch, at a minimum
} kAllowedInBures;

class BuresDistanceSum final : public DistanceSum {
 public:
  BuresDistanceSum(const Manifold& manifold, const RealLayout& layout, const WeightedPoints& points)
      : DistanceSum(manifold, points), layout_(layout), n(layout.n), last_(2 * n * n, kNaN) {
    for (Index k = 0; k < data.count; ++k) {
      for (Index i = 0; i < n; ++i) trace_ += data.weight(k) * data.points[k][i * (n + 1)];
    }
    accuracy = 1e-10 * length_unit();
  }

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    const Index area = n * n;
    const BuresBase base(layout_, x);
    const BuresFrame& frame = base.frame();
    // The roots of the quick way, the logs of the other, and the weight of the former.
    const Vector sum(2 * area + 1);
    Evaluation evaluation = reduce(Chunks(data.count, manifold_.cost, manifold_.group, kMostChunks),
                                   2 * area + 1, sum, [&](Index first, Index count, double* own) {
                                     return pass(base, squared, first, count, own);
                                   });
    zero(area, gradient);
    if (sum[2 * area] > 0) base.logs_from_roots(sum, sum[2 * area], gradient);
    combine(area, -1, gradient, -1, sum + area, gradient);
    // A step into the null space that rounding would undo is no direction of descent.
    frame.drop_null_block(
        negligible_variance(n) * base.trace * std::pow(evaluation.hessian_scale, 2), gradient);
    copy(area, x, last_.data());
    copy(area, gradient, last_ + area);
    return evaluation;
  }

  // The cost is convex in the matrix, with the Euclidean gradient (I - mean of the maps) / 2. That
  // must be positive semidefinite, which a short Riemannian gradient does not show along tiny
  // eigenvalues. Nothing is known of it on a null space that the data do not share.
  bool proves_mean(const double* x) override {
    const Vector other(n * n);
    if (!std::equal(x, x + n * n, last_.data())) evaluate(x, true, other);
    const BuresFrame frame(n, x);
    if (!frame.has_generator_above(last_ + n * n, kAllowedInBures.optimality)) return false;
    return frame.rank == n || (centroid(other) && BuresFrame(n, other).rank <= frame.rank);
  }

  double length_unit() const override { return std::sqrt(trace_); }

 private:
  Evaluation pass(const BuresBase& base, bool squared, Index begin, Index count,
                  double* sums) const {
    const Index area = n * n;
    DistanceAccumulator<double> accumulator(data.points, squared, 4 * base.resolution);
    const Vector log(area);
    const auto add = [&](Index i, double distance, double log_error, double square_error) {
      const double factor = accumulator.add(distance, data.weight(i), i);
      accumulator.hessian_scale += factor;
      accumulator.value_error += 0.5 * factor * square_error;
      accumulator.gradient_variance += factor * factor * log_error * log_error;
      return factor;
    };
    const auto add_carefully = [&](Index i) {
      base.frame().log(data.points[i], log);
      const double distance = length(area, log),
                   error = 4 * kEpsilon * (std::sqrt(base.trace) + distance);
      add_scaled<double>(area,
                         add(i, distance, std::min(error, 1e-9 * distance),
                             2 * distance * (error + base.resolution)),
                         log, sums + area);
    };
    const auto add_pack = [&](auto lane, Index first, Index used) {
      using T = decltype(lane);
      const auto found = base.roots<T>(data.points.from(first), used);
      T factors{};
      for (Index k = 0, i = first; k < used; ++k, ++i) {
        const double square = slot(found.square, k), square_error = slot(found.square_error, k),
                     distance = std::sqrt(square),
                     error =
                         slot(found.log_error, k) + (squared ? 0 : 0.5 * square_error / distance);
        if (!(error <= allowed_error(data.weight(i)) * (squared ? 1 : distance) &&
              square_error <= kAllowedInBures.cost * square)) {
          add_carefully(i);
          continue;
        }
        const double factor = add(i, distance, error, square_error);
        sums[2 * area] += factor;
        set_slot(factors, k, factor * slot(found.root.factor, k));
      }
      for (Index i = 0; i < n && any(factors > 0.0); ++i) {
        for (Index k = i * n; k <= i * (n + 1); ++k)
          sums[k] += total(factors > 0.0 ? factors * found.root.matrix[k] : T{});
      }
    };
    in_groups(begin, count, manifold_.group, manifold_.cost, [&](Index first, Index used) {
      for (Index i = first; i < first + used && !base.is_usable; ++i) add_carefully(i);
      if (!base.is_usable) return;
      layout_.in_packs(
          used, [&](auto lane, Index at, Index slots) { add_pack(lane, first + at, slots); });
    });
    return accumulator.result();
  }

  const RealLayout& layout_;
  const Index n;
  const Vector last_;  // the point of the latest pass, and the gradient there
  double trace_ = 0;
};

class BuresWasserstein final : public SymmetricFrames {
 public:
  explicit BuresWasserstein(Index order)
      : SymmetricFrames(order), layout_{AnyMatrixSize<false>(order)} {
    offers.has_units = true;
    greatest_curvature = kInfinity;
    limits =
        "Bures-Wasserstein geodesics end at singular matrices, so a step may leave the cone; "
        "shorten it. "
        "At a singular matrix, no tangent vector leads to a higher rank, but geodesic does";
    cost *= 2;
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    in_frames(&BuresFrame::exp, count, p, v, out);
  }

  void log(Index count, Items p, Items q, double* out) const override {
    const Vector root(size);
    const auto quickly = [&](const BuresBase& base, const auto& found, Index k, Index i) {
      if (!(slot(found.log_error, k) <= kAllowedInBures.log * std::sqrt(slot(found.square, k))))
        return false;
      for (Index row = 0; row < n; ++row) {
        for (Index j = row * n; j <= row * (n + 1); ++j)
          root[j] = slot(found.root.factor, k) * slot(found.root.matrix[j], k);
      }
      return base.logs_from_roots(root, 1, out + i * size), true;
    };
    for_pairs(count, p, q, quickly,
              [&](const BuresFrame& frame, Index i) { frame.log(q[i], out + i * size); });
  }

  void dist(Index count, Items p, Items q, double* out) const override {
    const Vector log(size);
    const auto quickly = [&](const BuresBase&, const auto& found, Index k, Index i) {
      out[i] = std::sqrt(slot(found.square, k));
      return slot(found.square_error, k) <= kAllowedInBures.square * slot(found.square, k);
    };
    for_pairs(count, p, q, quickly, [&](const BuresFrame& frame, Index i) {
      frame.log(q[i], log);
      out[i] = length(size, log);
    });
  }

  void transport(Index count, Items p, Items q, Items v, Index vectors,
                 double* out) const override {
    const Vector way(size);
    for (Index i = 0; i < count; ++i) {
      const BuresFrame from(n, p[i]);
      from.log(q[i], way);
      from.transport(way, vectors, v[i], BuresFrame(n, q[i]), out + i * vectors * size);
    }
  }
  void transport_ambient(Index count, Items p, Items q, Items v, double* out) const override {
    for (Index i = 0; i < count; ++i) {
      if (BuresFrame(n, p[i]).rank != BuresFrame(n, q[i]).rank)
        throw std::invalid_argument(
            "there is no parallel transport between matrices of different rank");
    }
    Manifold::transport_ambient(count, p, q, v, out);
  }

  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    in_frames(&BuresFrame::to_frame, count, p, ambient, out);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    in_frames(&BuresFrame::from_frame, count, p, v, out);
  }
  // The generator of the Riemannian gradient is twice the Euclidean one.
  void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const override {
    in_frames(&BuresFrame::from_generator, count, p, euclidean, out);
    scale(count * size, 2.0, out, out);
  }
  void gradient_from_frame(Index count, Items p, Items v, double* out) const override {
    to_frame(count, p, v, out);
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    spd_->check(count, x, epsilon, out);
    for (Index i = 0; i < count; ++i) {
      if (out[i] == Defect::singular || out[i] == Defect::too_far)
        out[i] = check_semidefinite(x[i], epsilon);
    }
  }

  // Negative eigenvalues become zero.
  void project(Index count, Items x, double* out) const override {
    to_tangent(count, x, x, out);
    const Buffer<Defect> defects(count);
    check(count, {out, size}, kEpsilon, defects);
    const Vector values(n), vectors(size), work(size);
    for (Index i = 0; i < count; ++i, out += size) {
      if (defects[i] != Defect::indefinite) continue;
      symmetric_eigen<double>(n, out, values, vectors);
      for (Index k = 0; k < n; ++k) values[k] = std::max(values[k], 0.0);
      assemble<double>(n, vectors, values, work, out);
      mirror_lower(n, out);
    }
  }

  double resolution(const double* x) const override { return BuresBase(layout_, x).resolution; }
  double length_of(double coordinates) const override { return std::sqrt(coordinates); }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return std::make_unique<BuresDistanceSum>(*this, layout_, points);
  }

 private:
  // Calls body(first, count) on the runs of items that share their point p.
  template <class Body>
  static void for_bases(Index count, Items p, const Body& body) {
    for (Index first = 0, end = 0; first < count; first = end) {
      while (end < count && p[end] == p[first]) ++end;
      body(first, end - first);
    }
  }

  void in_frames(void (BuresFrame::*method)(const double*, double*) const, Index count, Items p,
                 Items v, double* out) const {
    for_bases(count, p, [&](Index first, Index run) {
      const BuresFrame frame(n, p[first]);
      for (Index i = first; i < first + run; ++i) (frame.*method)(v[i], out + i * size);
    });
  }

  // Calls quickly(base, roots, slot, item), and where that declines carefully(frame, item).
  template <class Quickly, class Carefully>
  void for_pairs(Index count, Items p, Items q, const Quickly& quickly,
                 const Carefully& carefully) const {
    for_bases(count, p, [&](Index first, Index run) {
      const BuresBase base(layout_, p[first]);
      for (Index i = first; i < first + run && !base.is_usable; ++i) carefully(base.frame(), i);
      layout_.in_packs(base.is_usable ? run : 0, [&](auto lane, Index at, Index used) {
        const auto found = base.roots<decltype(lane)>(q.from(first + at), used);
        for (Index k = 0, i = first + at; k < used; ++k, ++i) {
          if (!quickly(base, found, k, i)) carefully(base.frame(), i);
        }
      });
    });
  }

  // The test for SPD stops at a variance that is zero or tiny. Here such a channel is lifted to a
  // variance that is negligible beside the trace, and only the trace must be in range.
  Defect check_semidefinite(const double* x, double epsilon) const {
    double trace = 0;
    for (Index i = 0; i < n; ++i) trace += x[i * (n + 1)];
    if (trace == 0) return length(size, x) == 0 ? Defect::none : Defect::indefinite;
    if (!(trace > 1e-150 && trace < 1e150)) return Defect::too_far;
    const Vector lifted(size);
    scale(size, 1 / trace, x, lifted.data());
    for (Index i = 0; i < n; ++i) lifted[i * (n + 1)] += epsilon * epsilon;
    Defect defect;
    spd_->check(1, lifted.data(), epsilon, &defect);
    return defect == Defect::singular ? Defect::none : defect;
  }

  const RealLayout layout_;
};

const ManifoldRegistration kBuresWasserstein{
    "bures_wasserstein", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<BuresWasserstein>(settings.integer("n"));
    }};

}  // namespace
}  // namespace rprox
