#pragma once

// A problem of total variation, with the units that its data fix.

#include "denoising/graph.hpp"
#include "solvers/solver.hpp"

namespace rprox {

// Over the spread: a shorter difference in a given start is one that should have vanished.
inline constexpr double kShortestJump = 1e-5;

// The lengths of Euclidean data, which may be in any units. On other manifolds both are 1.
struct DataLengths {
  // No edge moves a sample farther than `reach`.
  DataLengths(const Manifold& base, Index sites, Samples data, double reach);

  double spread = 1;  // about the range, without outliers
  double unit = 1;    // of the residual
};

class Denoising {
 public:
  Denoising(const SampleSettings& settings, Samples given, double given_alpha);

  // Both are divided by `cost_unit`.
  double weight(Index site) const { return data.weight(site) * inverse_unit_; }
  double edge_alpha(Index edge) const { return alpha * graph.weight(edge); }
  // Turns a force into a length: the weight, or in a hole what its edges can exert.
  double scale_of(Index site) const { return scales_ ? scales_[site] : inverse_unit_; }
  double edge_scale(Index tail, Index head) const {
    return scales_ ? 2 / (1 / scales_[tail] + 1 / scales_[head]) : inverse_unit_;
  }
  // For each site, the sum of the alphas of its edges.
  Vector strongest_pulls() const;
  // Throws unless the squares of lengths are in range.
  void require_ordinary_spread() const;

  // Fluxes, forces and logs are in compressed frame coordinates, `dimension` to a vector.
  template <class Size>
  [[gnu::always_inline]] double product(Size n, const double* x, const double* u,
                                        const double* v) const {
    if constexpr (std::is_same_v<Size, Index>) {
      return base.offers.frames ? dot(n, u, v) : base.inner_at(x, u, v);
    }
    double sum = -0.0;
    for (Index i = 0; i < n; ++i) sum += u[i] * v[i];
    return sum;
  }
  // Calls body(dimension), as a constant for scalars and diffusion tensors.
  template <class Body>
  auto with_dimension(const Body& body) const {
    const Index n = base.offers.frames ? dimension : 0;
    if (n == 1) return body(std::integral_constant<Index, 1>{});
    return n == 6 ? body(std::integral_constant<Index, 6>{}) : body(dimension);
  }

  struct Range {
    double least = kInfinity, greatest = 0;  // of the positive numbers
    bool has_zeros = false;
  };

  // Of ones, if `values` is null.
  static Range range_of(Index count, const double* values);

  const ManifoldPointer shared_base;
  const Manifold& base;
  const Index dimension;
  const Graph graph;
  const Samples data;
  const Range weights, edge_weights;  // as given
  const DataLengths lengths;
  double cost_unit, alpha;

 private:
  void choose_scales();
  Vector anchorage() const;

  double inverse_unit_;
  Vector scales_;  // empty without weights
};

// The length that rounding hides at a site. It is 0 if the tolerance asks for more digits than
// there are.
struct SiteRounding {
  explicit SiteRounding(const Monitor& monitor);
  // The point `start` shows the rounding of a curved manifold.
  SiteRounding(const Denoising& problem, const Monitor& monitor, const double* start);

  [[gnu::always_inline]] double at(const double* x) const {
    double largest = 0;
    for (const Index i : varying) largest = std::max(largest, std::abs(x[i]));
    return fixed + relative * largest;
  }

  double fixed = 0, relative;
  std::vector<Index> varying;  // the Euclidean coordinates in which the samples differ
};

}  // namespace rprox
