#include "terms/grid.hpp"

#include <numeric>

#include "linalg/vectors.hpp"

namespace rprox {
namespace {

// The sum of the lengths of all edges, each as accurate as a log. A subgradient is minus the sum of
// the unit vectors toward a site's neighbours.
class TotalVariation final : public Term {
 public:
  explicit TotalVariation(const Grid& grid) : grid_(grid), base_(grid.base), size(base_.size) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Index chunks = grid_.chunks().count;
    const Vector lengths(chunks, 0.0);
    if (gradient) zero(grid_.sites * size, gradient);
    for (Index piece = 0; piece < 2 * Index(grid_.axes.size()); ++piece) {
      with_logs(piece, x, [&](Index chunk, Index site, const double* log, double distance) {
        lengths[chunk] += 0.5 * distance;
        if (gradient && distance > 0) add_scaled(size, -1 / distance, log, gradient + site * size);
      });
    }
    return {std::accumulate(lengths.data(), lengths + chunks, 0.0)};
  }

  Index pieces() const override { return 2 * Index(grid_.axes.size()); }

  // The ends of each edge approach each other, at most to its midpoint.
  Index prox_pieces(Index piece, Index, const double* x, double step, double* out) override {
    const Vector moves(grid_.sites * size, 0.0);
    with_logs(piece, x, [&](Index, Index site, const double* log, double distance) {
      if (distance > 0) scale(size, std::min(0.5, step / distance), log, moves + site * size);
    });
    grid_.chunks().run([&](Index, Index first, Index count) {
      base_.exp(count, {x + first * size, size}, {moves + first * size, size}, out + first * size);
    });
    return 1;
  }

 private:
  // Calls visit(chunk, site, log of the other end, length) at both ends of a piece's edges.
  template <class Visit>
  void with_logs(Index piece, const double* x, const Visit& visit) const {
    const Grid::Axis& axis = grid_.axes[std::size_t(piece / 2)];
    grid_.for_edges(axis, int(piece % 2), [&](Index chunk, Index count, const Index* sites) {
      const Items ends[2] = {grid_.tails(x, sites), grid_.heads(x, axis, sites)};
      const Vector logs(count * size);
      for (int end = 0; end < 2; ++end) {
        base_.log(count, ends[end], ends[1 - end], logs);
        for (Index k = 0; k < count; ++k) {
          const double* log = logs + k * size;
          visit(chunk, sites[k] + end * axis.stride, log, base_.norm_at(ends[end][k], log));
        }
      }
    });
  }

  const Grid grid_;
  const Manifold& base_;
  const Index size;
};

// Half the weighted sum of the squared distances to the samples. It starts from the samples,
// with each missing one copied from a neighbour.
class Fidelity final : public Term {
 public:
  Fidelity(const Grid& grid, GridData data)
      : grid_(grid), base_(grid.base), size(base_.size), data_(data) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Chunks chunks = grid_.chunks();
    const Vector sums(chunks.count, 0.0);
    chunks.run([&](Index chunk, Index first, Index count) {
      if (gradient) zero(count * size, gradient + first * size);
      data_.for_present(first, count, [&](Index used, const Index* sites) {
        const Vector logs(used * size);
        base_.log(used, {x, size, sites}, {data_.values, size, sites}, logs);
        for (Index k = 0; k < used; ++k) {
          const double weight = data_.weight(sites[k]), *log = logs + k * size;
          sums[chunk] += 0.5 * weight * base_.inner_at(x + sites[k] * size, log, log);
          if (gradient) scale(size, -weight, log, gradient + sites[k] * size);
        }
      });
    });
    return {std::accumulate(sums.data(), sums + chunks.count, 0.0)};
  }

  void prox(const double* x, double step, double* out) override {
    const Vector moves(grid_.sites * size);
    evaluate(x, moves);
    grid_.chunks().run([&](Index, Index first, Index count) {
      for (Index site = first; site < first + count; ++site) {
        double* move = moves + site * size;
        scale(size, -step / (1 + step * data_.weight(site)), move, move);
      }
      base_.exp(count, {x + first * size, size}, {moves + first * size, size}, out + first * size);
    });
  }

  void start(double* out) override {
    // One sweep each way along every axis in turn reaches the whole grid from any sample.
    const Buffer<Index> source(grid_.sites);
    for (Index site = 0; site < grid_.sites; ++site)
      source[site] = data_.weight(site) > 0 ? site : -1;
    for (const auto& [length, stride] : grid_.axes) {
      for (Index site = 0; site < grid_.sites; ++site) {
        if (source[site] < 0 && site / stride % length > 0) source[site] = source[site - stride];
      }
      for (Index site = grid_.sites - 1; site >= 0; --site) {
        if (source[site] < 0 && site / stride % length < length - 1)
          source[site] = source[site + stride];
      }
    }
    if (source[0] < 0) throw ProblemFailure("every sample is missing");
    grid_.chunks().run([&](Index, Index first, Index count) {
      base_.project(count, {data_.values, size, source + first}, out + first * size);
    });
  }

 private:
  const Grid grid_;
  const Manifold& base_;
  const Index size;
  const GridData data_;
};

TermPlan plan_total_variation(const Manifold&, ProblemSettings& settings) {
  const BatchedArray& weight = settings.numbers("weight");
  return {[&weight, base = settings.manifold("base"), shape = settings.shape("grid")](Index k) {
    return ScaledTerm{*weight.at(k), std::make_unique<TotalVariation>(Grid(*base, shape))};
  }};
}
const TermRegistration kTotalVariation{"total_variation", plan_total_variation};

TermPlan plan_fidelity(const Manifold&, ProblemSettings& settings) {
  return {[image = GridSettings(settings, true)](Index k) {
    return ScaledTerm{1, std::make_unique<Fidelity>(image.grid(), image.samples(k))};
  }};
}
const TermRegistration kFidelity{"fidelity", plan_fidelity};

}  // namespace

GridSettings::GridSettings(ProblemSettings& settings, bool check_samples)
    : base(settings.manifold("base")),
      shape(settings.shape("grid")),
      weights(settings.optional_numbers("weights", shape)),
      data(&settings.points("data", shape,
                            {"base", weights ? "weights" : nullptr, false, check_samples})) {
  if (weights && weights->batch != data->batch)
    throw std::invalid_argument("weights do not match data");
}

}  // namespace rprox
