// Value, gradient and validity of the data in one read: a dot product, a norm, a logarithm and
// an accumulation per point. Points whose dot product cancels go through HyperboloidPoint::log.
// cosh d = cosh r_x cosh r_y - <s_x, s_y> errs by epsilon cosh r_x cosh r_y, which is reported.

#include "manifolds/distance_sum.hpp"
#include "linalg/elementary.hpp"
#include "manifolds/hyperbolic/hyperbolic.hpp"

namespace rprox {
namespace {

// What a pass knows of one Lane of points.
struct Block {
  Lane cosh_r;  // NaN where the point needs a closer look
  Lane factor;  // takes the stored spatial part to the unit hyperboloid
  Lane product, cosh_d, distance, ratio;
};

// Reads the user's rows in place, with Lanes along each row.
class RowReader {
 public:
  RowReader(const Hyperbolic& space, const WeightedPoints& data) : space_(space), data_(data) {}

  Index sum_size() const { return divide_up(space_.n, kLanes); }

  void read(Index first, const double* s, Block& block) const {
    const double* rows[kLanes];
    locate(first, rows);
    const Index space = space_.space;
    Lane products[kLanes], squares[kLanes];
    for (int i = 0; i < kLanes; ++i) products[i] = squares[i] = Lane{};
    for_lanes(space_.n, [&](auto read, Index, Index) RPROX_INLINE {
      const Lane x = read(s);
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) {
        const Lane y = read(rows[i] + space);
        products[i] += x * y;
        squares[i] += y * y;
      }
    });
    const Lane cosh_r = space_.lift_squares(totals(squares), block.factor);
    block.cosh_r = space_.clearly_valid(rows, cosh_r, data_.epsilon) ? cosh_r : splat<Lane>(kNaN);
    block.product = totals(products);
  }

  // sums += the rows times `amounts`, while the rows `ahead` of them are fetched.
  void accumulate(Index first, Lane amounts, Lane* sums, Index ahead) const {
    const double* rows[kLanes];
    locate(first, rows);
    const Index space = space_.space;
    const auto next = std::uintptr_t(rows[0]) + std::uintptr_t(8 * ahead * space_.size);
    for_lanes(space_.n, [&](auto read, Index at, Index) RPROX_INLINE {
      Lane even = sums[at / kLanes], odd{};
#pragma GCC unroll 4
      for (int i = 0; i < kLanes; i += 2) {
        even += amounts[i] * read(rows[i] + space);
        odd += amounts[i + 1] * read(rows[i + 1] + space);
      }
      sums[at / kLanes] = even + odd;
      for (int line = 0; line < (kLanes * kLanes + 7) / 8; ++line) {
        __builtin_prefetch(reinterpret_cast<const void*>(next + 8 * kLanes * at + 64 * line));
      }
    });
  }

  void finish(const Lane* sums, double* out) const {
    add_scaled(space_.n, 1.0, reinterpret_cast<const double*>(sums), out);
  }

  // Rows past the end repeat the last.
  void locate(Index first, const double** rows) const {
    for (int i = 0; i < kLanes; ++i) rows[i] = data_.points[std::min(first + i, data_.count - 1)];
  }

 private:
  const Hyperbolic& space_;
  const WeightedPoints& data_;
};

// Short rows leave most of a Lane empty. Small data of that kind are transposed once, to a
// different point in each slot.
class PackedReader {
 public:
  static bool suits(const Hyperbolic& space, Index count) {
    return space.n <= 3 * kLanes && count * (space.n + 2) <= Index(1) << 16;
  }

  PackedReader(const Hyperbolic& space, const WeightedPoints& data)
      : n(space.n), packed_(divide_up(data.count, kLanes) * (n + 2)) {
    const RowReader reader(space, data);
    for (Index first = 0; first < data.count; first += kLanes) {
      Lane* pack = at(first);
      const double* rows[kLanes];
      reader.locate(first, rows);
      Lane squares{};
      for_lanes(n, [&](auto read, Index k, Index slots) RPROX_INLINE {
        Lane block[kLanes];
        for (int i = 0; i < kLanes; ++i) block[i] = read(rows[i] + space.space);
        transpose_slots(block);
        for (int i = 0; i < kLanes; ++i) {
          if (i < slots) squares += (pack[k + i] = block[i]) * block[i];
        }
      });
      const Lane cosh_r = space.lift_squares(squares, pack[n + 1]);
      pack[n] = space.clearly_valid(rows, cosh_r, data.epsilon) ? cosh_r : splat<Lane>(kNaN);
    }
  }

  Index sum_size() const { return n; }

  void read(Index first, const double* s, Block& block) const {
    const Lane* pack = at(first);
    Lane product{};
    for (Index k = 0; k < n; ++k) product += s[k] * pack[k];
    block.product = product;
    block.cosh_r = pack[n];
    block.factor = pack[n + 1];
  }

  void accumulate(Index first, Lane amounts, Lane* sums, Index) const {
    add_scaled(n, amounts, at(first), sums);
  }

  void finish(const Lane* sums, double* out) const {
    for (Index k = 0; k < n; ++k) out[k] += total(sums[k]);
  }

 private:
  Lane* at(Index first) const { return packed_ + first / kLanes * (n + 2); }

  const Index n;
  Buffer<Lane> packed_;
};

template <class Reader>
class HyperbolicDistanceSum final : public DistanceSum {
 public:
  HyperbolicDistanceSum(const Hyperbolic& space, const WeightedPoints& points)
      : DistanceSum(space, points),
        space_(space),
        n(space.n),
        reader_(space, data),
        tile_(kLanes * std::clamp<Index>(2048 / (kLanes * n), 1, kMostBlocks)),
        cost_(6 + 0.35 * double(n)),
        chunks_(points.count, cost_, 8, kMostChunks) {}

  Evaluation evaluate(const double* point, bool squared, double* gradient) override {
    const HyperboloidPoint x = space_.lift(point);
    const double resolution = space_.resolution(point);
    gradient[space_.size - 1] = 0;
    Evaluation evaluation =
        reduce(chunks_, n, gradient, [&](Index first, Index count, double* sum) {
          return pass(x, DistanceAccumulator<Lane>(data.points, squared, coincidence(resolution)),
                      first, count, sum);
        });
    scale(n, -space_.radius, gradient, gradient);
    if (evaluation.value > 0) evaluation.gradient_variance += 0.25 * resolution * resolution;
    return evaluation;
  }

 private:
  static constexpr Index kMostBlocks = 16;

  // A tile of points that fits the first cache goes through one stage at a time, so that the
  // long latencies of neighbouring blocks overlap.
  Evaluation pass(const HyperboloidPoint& x, DistanceAccumulator<Lane> accumulator, Index begin,
                  Index count, double* sum) const {
    const double radius = space_.radius;
    const double most_cancellation = std::clamp(accuracy / (radius * kEpsilon), 64.0, 32768.0);
    const Buffer<Lane> sums(reader_.sum_size(), Lane{});
    Lane along_x{};
    in_groups(begin, count, tile_, cost_, [&](Index start, Index length) {
      Block blocks[kMostBlocks];
      const Index used = divide_up(length, kLanes);
      for (Index b = 0; b < used; ++b) reader_.read(start + b * kLanes, x.s, blocks[b]);
      for (Block* block = blocks; block < blocks + used; ++block) {
        const Lane terms = x.cosh_r * block->cosh_r,
                   cosh_d = terms - block->factor * block->product;
        const LaneMask fast = terms < most_cancellation * (cosh_d - 1.0);
        block->cosh_d = fast ? cosh_d : splat<Lane>(2.0);
        block->cosh_r = fast ? block->cosh_r : Lane{};
        const Lane sinh_squared = (block->cosh_d - 1.0) * (block->cosh_d + 1.0);
        const Lane reciprocal = inverse_root(sinh_squared);
        block->distance = (block->cosh_d - 1.0) + sinh_squared * reciprocal;
        block->ratio = fast ? reciprocal : Lane{};
      }
      for (Index b = 0; b < used; ++b) blocks[b].distance = log_one_plus(blocks[b].distance);
      for (Index b = 0; b < used; ++b) {
        const Block& block = blocks[b];
        const Index first = start + b * kLanes,
                    slots = std::min<Index>(kLanes, start + length - first);
        const Lane weight = weights<Lane>(first, slots);
        const Lane factor = any(block.ratio == 0.0)
                                ? add_careful(x, block, weight, first, slots, accumulator, sum)
                                : accumulator.add(radius * block.distance, weight, first);
        // In the frame at x, log(y) = d/sinh(d) (y - s (cosh(r_y) + cosh(d)) / (1 + cosh(r_x))).
        const Lane amount = factor * block.distance * block.ratio;
        reader_.accumulate(first, amount * block.factor, sums, tile_);
        along_x += amount * (block.cosh_r + block.cosh_d);
        const Lane error = (kEpsilon * radius * x.cosh_r) * amount * block.cosh_r;
        accumulator.value_error += radius * error;
        accumulator.gradient_variance += error * error;
        accumulator.hessian_scale += amount * block.cosh_d;
      }
    });
    reader_.finish(sums, sum);
    add_scaled(n, -total(along_x) / (1 + x.cosh_r), x.s.data(), sum);
    return accumulator.result();
  }

  // Accumulates a block, and adds to `sum` the logs of its points that the fast formula left out.
  [[gnu::noinline]] Lane add_careful(const HyperboloidPoint& x, const Block& block, Lane weight,
                                     Index first, Index slots,
                                     DistanceAccumulator<Lane>& accumulator, double* sum) const {
    const double radius = space_.radius;
    const Vector logs(kLanes * n);
    const LaneMask careful = block.ratio == 0.0;
    Lane distance = block.distance;
    for (Index i = 0; i < slots; ++i) {
      if (!careful[i]) continue;
      const double* point = data.points[first + i];
      Defect defect;
      space_.PointwiseManifold::check(1, point, data.epsilon, &defect);
      const double length = x.log(space_.lift(point), logs + i * n);
      distance[i] = defect == Defect::none ? length : kNaN;
    }
    const Lane factor = accumulator.add(radius * distance, weight, first),
               own = careful ? factor : Lane{};
    for (Index i = 0; i < slots; ++i) {
      if (careful[i]) add_scaled(n, double(factor[i]), logs + i * n, sum);
    }
    accumulator.hessian_scale += own * larger(distance, splat<Lane>(1.0));
    accumulator.value_error += (kEpsilon * radius * radius * x.cosh_r) * own * distance;
    return factor;
  }

  // The normalised sum of the points, each scaled to time 1 (the Klein model), which far points
  // cannot dominate. It is only a start, so an even sample of many points will do.
  bool centroid(double* out) const override {
    const Vector average(n, 0.0);
    const Buffer<Lane> sums(reader_.sum_size(), Lane{});
    const Index stride = kLanes * std::max<Index>(1, data.count / 200);
    Lane weight_sum{};
    for (Index first = 0; first < data.count; first += stride) {
      Block block;
      reader_.read(first, average, block);
      const LaneMask usable = block.cosh_r > 0.0;
      const Lane weight =
          usable ? weights<Lane>(first, std::min<Index>(kLanes, data.count - first)) : Lane{};
      reader_.accumulate(first, usable ? weight * block.factor / block.cosh_r : Lane{}, sums,
                         stride);
      weight_sum += weight;
    }
    reader_.finish(sums, average);
    scale(n, 1 / total(weight_sum), average.data(), average.data());
    const double margin = 1 - dot(n, average, average);
    if (!(margin > 1e-10)) return false;
    scale(n, 1 / std::sqrt(margin), average.data(), average.data());
    space_.lower(average, out);
    return true;
  }

  const Hyperbolic& space_;
  const Index n;
  const Reader reader_;
  const Index tile_;
  const double cost_;
  const Chunks chunks_;
};

}  // namespace

std::unique_ptr<DistanceSum> Hyperbolic::distance_sum(const WeightedPoints& points) const {
  if (PackedReader::suits(*this, points.count)) {
    return std::make_unique<HyperbolicDistanceSum<PackedReader>>(*this, points);
  }
  return std::make_unique<HyperbolicDistanceSum<RowReader>>(*this, points);
}

}  // namespace rprox
