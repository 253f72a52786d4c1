#pragma once

// The loops that the flat solvers share, over short vectors in parts that fill registers.

#include "denoising/flat_tv.hpp"
#include "linalg/float_lanes.hpp"

namespace rprox {

template <class Real, int Count>
struct PartOf {
  typedef Real Type __attribute__((vector_size(Count * sizeof(Real))));
};

// Calls body(part, i) on consecutive parts of the coordinates, where `part` only gives the type.
template <class Real, class Size, class Body>
[[gnu::always_inline]] inline void for_parts(Size n, const Body& body) {
  Index i = 0;
  if constexpr (4 * sizeof(Real) <= sizeof(Lane)) {
    for (; i + 4 <= n; i += 4) body(typename PartOf<Real, 4>::Type{}, i);
  }
  for (; i + 2 <= n; i += 2) body(typename PartOf<Real, 2>::Type{}, i);
  if (i < n) body(Real(0), i);
}

// A Lane may be cut to its first `slots`.
template <class Part, class Real>
[[gnu::always_inline]] inline Part part_at(Part x, const Real* from, Index slots = 0) {
  if constexpr (std::is_same_v<Part, Lane>) {
    if (slots > 0 && slots < kLanes) return load_first(from, slots);
  }
  std::memcpy(&x, from, sizeof x);
  return x;
}
template <class Part, class Real>
[[gnu::always_inline]] inline void set_part(Real* to, Part x, Index slots = 0) {
  if constexpr (std::is_same_v<Part, Lane>) {
    if (slots > 0 && slots < kLanes) return store_first(to, x, slots);
  }
  std::memcpy(to, &x, sizeof x);
}

// A sum over parts of any width.
template <class Real>
struct PartSum {
  using Two = typename PartOf<Real, 2>::Type;

  template <class Part>
  [[gnu::always_inline]] void operator+=(Part x) {
    if constexpr (sizeof(Part) == sizeof(Real)) {
      single += x;
    } else if constexpr (sizeof(Part) == sizeof(Two)) {
      pair += x;
    } else {
      pair += Two{x[0], x[1]} + Two{x[2], x[3]};
    }
  }
  Real value() const { return single + (pair[0] + pair[1]); }

  Two pair = -Two{};  // adding to a negative zero compiles to nothing
  Real single = -0.0;
};

// Calls use(net, index, site, slots) on the fluxes that leave less those that arrive: for a Lane of
// sites if they are scalars, and otherwise for the parts of each site.
template <class Real, class Size, class Use>
[[gnu::always_inline]] inline void with_net_fluxes(const Incidence& incidence, Size n,
                                                   const Real* fluxes, Index first, Index count,
                                                   const Use& use) {
  constexpr bool kScalar = std::is_same_v<Size, One>;
  const Index* rows = incidence.rows;
  const Incidence::EdgeNumber* table = incidence.edges;
  for (Index site = first, end = first + count; site < end; site += kScalar ? kLanes : 1) {
    const Index* own = rows + 2 * (std::size_t(site) / kLanes);
    const auto *leaving = table + own[0] * kLanes + std::size_t(site) % kLanes,
               *arriving = leaving + (own[1] - own[0]) * kLanes,
               *last = leaving + (own[2] - own[0]) * kLanes;
    if constexpr (kScalar) {
      Lane net{};
      for (; leaving < arriving; leaving += kLanes)
        net += gather([&](int i) { return fluxes[leaving[i]]; });
      for (; arriving < last; arriving += kLanes)
        net -= gather([&](int i) { return fluxes[arriving[i]]; });
      use(net, site, site, std::min<Index>(kLanes, end - site));
    } else {
      for_parts<Real>(n, [&](auto net, Index i) RPROX_INLINE {
        const auto* e = leaving;
        for (; e < arriving; e += kLanes) net += part_at(net, fluxes + *e * Index(n) + i);
        for (; e < last; e += kLanes) net -= part_at(net, fluxes + *e * Index(n) + i);
        use(net, site * n + i, site, 0);
      });
    }
  }
}

// A step of the fluxes of vectors: flux + step (log + v_head - v_tail), shortened to its alpha.
template <class Real>
struct FluxStep {
  // Calls use(next, index, edge) on the parts of each.
  template <class Size, class Use>
  [[gnu::always_inline]] void take(Size n, Index begin, Index end, const Use& use) const {
    using Register = std::conditional_t<std::is_same_v<Real, float>, FloatLane, Lane>;
    constexpr Index kBatch = 32;
    const FluxStep own = *this;  // which no store can change
    const Buffer<Real> space(kBatch * n);
    Real* trials = space;
    Real factors[kBatch] = {}, bounds[kBatch];
    std::fill_n(bounds, kBatch, Real(alpha));
    for (; begin < end; begin += kBatch) {
      const Index used = std::min(kBatch, end - begin);
      for (Index k = 0, e = begin; k < used; ++k, ++e) {
        const Real *from = own.moves + own.ends[e].tail * Index(n),
                   *to = own.moves + own.ends[e].head * Index(n), size = own.steps[e];
        PartSum<Real> square;
        for_parts<Real>(n, [&](auto part, Index i) RPROX_INLINE {
          const auto length = part_at(part, own.logs + e * n + i) +
                              (part_at(part, to + i) - part_at(part, from + i));
          const auto trial = part_at(part, own.fluxes + e * n + i) + size * length;
          set_part(trials + k * n + i, trial);
          square += trial * trial;
        });
        factors[k] = square.value();
      }
      for (Index k = 0; k < used && own.weights; ++k)
        bounds[k] = Real(own.alpha * own.weights[begin + k]);
      for (Index k = 0; k < used; k += kSlots<Register>) {
        const Register bound = part_at(Register{}, bounds + k),
                       square = part_at(Register{}, factors + k);
        set_part(factors + k, square > bound * bound ? bound * reciprocal_root(square)
                                                     : splat<Register>(Real(1)));
      }
      for (Index k = 0, e = begin; k < used; ++k, ++e) {
        const Real factor = factors[k];
        for_parts<Real>(n, [&](auto part, Index i) RPROX_INLINE {
          use(factor * part_at(part, trials + k * n + i), e * n + i, e);
        });
      }
    }
  }

  static Lane reciprocal_root(Lane x) { return inverse_root(x); }
  static FloatLane reciprocal_root(FloatLane x) { return 1.0f / root(x); }

  const Graph::Edge* ends;
  const double* weights;  // may be null
  double alpha;
  const Real *logs, *moves, *fluxes, *steps;
};

}  // namespace rprox
