// The judge of the norms of a Stencil. Its residual is the duality gap over the cost.

#include "denoising/stencil_tv.hpp"

namespace rprox {
namespace {

// Without a squared fidelity nothing bounds the distance of a site from its optimum. It is taken
// to be at most this share of the spread, unless some length is far from ordinary.
constexpr double kFarthestShare = 0.1, kOrdinaryLength = 10;
// A cost is never negative, so one that is within the tolerance of this share of that of the
// spread needs no other proof.
constexpr double kNegligibleShare = 1e-6;
constexpr double kLinkBendingShare = 0.35;
constexpr double kDifferenceRounding = 0.25;  // of what SiteRounding hides

void wrap_angles(const std::vector<Angle>& angles, DoubleRow* z) {
  for (const Angle& angle : angles) {
    const double period = angle.period * angle.scale;
    DoubleRow& row = z[angle.coordinate];
    // Three logs add up to at most one and a half turns.
    row = row - if_positive(DoubleRow(period), row - 0.5 * period) +
          if_positive(DoubleRow(period), -0.5 * period - row);
  }
}

}  // namespace

StencilJudge::StencilJudge(const StencilProblem& problem, const Monitor& monitor,
                           const double* start)
    : problem_(problem), rounding_(problem.samples, monitor, start) {
  // Of the lightest samples and differences, so that heavy ones hide nothing.
  const double spread = problem.samples.lengths.spread,
               least =
                   std::min(problem.typical_stiffness() * spread, problem.coefficient_range.least);
  negligible_cost_ = kNegligibleShare * least * spread * double(problem.stencil.sites);
}

void StencilJudge::examine_block(const StencilState& state, Index b, DoubleRow* work,
                                 StencilGap& found) const {
  const Stencil& stencil = problem_.stencil;
  const Stencil::Block block = stencil.block(b);
  const Index n = problem_.n;
  const double curvature = problem_.curvature;
  DoubleRow *own = work, *logs = own + n, *pulls = logs + block.links * n;
  const DoubleRow hidden = DoubleRow::of_entries([&](int k) {
    const Index site = block.first_site + std::min<Index>(k, block.sites - 1);
    return kDifferenceRounding * rounding_.at(state.x + site * problem_.base.size);
  });
  DoubleRow cost = 0.0, gap = 0.0, rounding_cost = 0.0, longest = 0.0;

  if (!stencil.sample_links) {
    LinkRow(problem_, state.x, block, -1).logs(own);
    const DoubleRow weight = problem_.fidelity_weights(block),
                    square = row_products<double>(n, own, own);
    const DoubleRow misfit = 0.5 * weight * square;
    cost = if_positive(misfit, square - hidden * hidden);
    rounding_cost = misfit - cost;
    longest = square.roots();
    for (Index i = 0; i < n; ++i) state.forces.at(b, i) += weight * own[i];
    // The middle of the eigenvalues 1 to s coth(s), less 1.
    const double bending = -0.8 * problem_.base.least_curvature;
    if (bending > 0)
      state.stiffness.at(b, 0) += 0.5 * weight * ((1.0 + bending * square).roots() - 1.0);
  }

  std::vector<LinkRow> links;
  for (Index r = 0; r < block.links; ++r) {
    if (curvature == 0) {
      LinkRow(problem_, state.x, block, r).logs(logs + r * n);
    } else {
      links.emplace_back(problem_, state.x, block, r).logs(logs + r * n);
    }
  }
  std::fill_n(pulls, block.links * n, 0.0);
  for (Index first = 0, end; first < block.differences; first = end) {
    end = stencil.group_end(block, first);
    const DoubleRow* fluxes = state.fluxes + block.first_difference * n;
    const DoubleRow shrink =
        1.0 /
        at_least(row_products((end - first) * n, fluxes + first * n, fluxes + first * n).roots(),
                 1.0);
    DoubleRow heaviest = 0.0, square = 0.0, work_done = 0.0, effort = 0.0;
    for (Index t = first; t < end; ++t)
      heaviest = at_least(heaviest, problem_.coefficients(block, t));
    const DoubleRow inverse = if_positive(1.0 / heaviest, heaviest);
    for (Index t = first; t < end; ++t) {
      const Stencil::Difference& difference = stencil.pattern[std::size_t(t)];
      const DoubleRow c = problem_.coefficients(block, t), share = c * inverse;
      DoubleRow* z = state.differences + (block.first_difference + t) * n;
      for (Index i = 0; i < n; ++i) z[i] = if_positive(combined<double>(difference, n, logs, i), c);
      if (difference.count > 1) wrap_angles(problem_.angles, z);
      const DoubleRow own_square = row_products<double>(n, z, z);
      longest = at_least(longest, own_square.roots());
      square += share * share * own_square;
      effort += share;
      work_done += shrink * share * row_products<double>(n, fluxes + t * n, z);
      for (Index i = 0; i < n; ++i)
        add_to_links(difference, n, shrink * c * fluxes[t * n + i], pulls, i);
    }
    const DoubleRow norm = square.roots(), rounded = effort * hidden, all = heaviest * norm;
    const DoubleRow real = if_positive(all, norm - rounded);
    cost += real;
    rounding_cost += all - real;
    const DoubleRow slack = norm - work_done;
    gap += heaviest * if_positive(slack, at_most(slack - 8 * kEpsilon * norm, norm - rounded));
  }

  for (Index r = 0; r < block.links; ++r) {
    DoubleRow *pull = pulls + r * n, *at_heads = pull;
    const bool to_sample = stencil.leads_to_sample(r);
    if (curvature > 0) {
      // Moving both ends across a link changes its length by tanh(s / 2) sqrt(-curvature) each.
      const DoubleRow half = 0.25 * curvature * row_products<double>(n, logs + r * n, logs + r * n);
      const DoubleRow bending =
          (curvature * half / (1.0 + half)).roots() * row_products<double>(n, pull, pull).roots();
      const DoubleRow share = kLinkBendingShare * bending;
      found.longest_link = to_sample ? found.longest_link
                                     : (4 / curvature * half).roots().greatest(found.longest_link);
      state.stiffness.at(b, 0) += share;
      if (!to_sample) {
        state.stiffness.add_at_heads(block.first_link + r, 0, share);
        links[std::size_t(r)].pull_back(pull, pull, at_heads = own);
      }
    }
    for (Index i = 0; i < n; ++i) {
      state.forces.at(b, i) += pull[i];
      if (!to_sample) state.forces.add_at_heads(block.first_link + r, i, 0.0 - at_heads[i]);
    }
  }
  found.cost += cost.sum();
  found.of_norms[problem_.is_loose[b]] += gap.sum();
  found.rounding_cost += rounding_cost.sum();
  found.longest = longest.greatest(found.longest);
}

StencilReport StencilJudge::examine(const StencilState& state) const {
  const Stencil& stencil = problem_.stencil;
  const Index n = problem_.n;
  std::vector<StencilGap> parts(std::size_t(stencil.chunks.count));
  const double cost = problem_.base.cost * double(stencil.link_rows + 1) / double(stencil.blocks);
  stencil.for_chunks(cost, [&](Index chunk, Index first, Index end) {
    const Buffer<DoubleRow> work((1 + 2 * stencil.most_links) * n);
    state.forces.clear(first, end);
    state.stiffness.clear(first, end);
    for (Index b = first; b < end; ++b) {
      if (b % 64 == 0 || n > 6) checkpoint();
      examine_block(state, b, work, parts[std::size_t(chunk)]);
    }
  });
  const double spread = problem_.samples.lengths.spread;
  double farthest = kFarthestShare * spread;
  for (const StencilGap& part : parts)
    farthest = std::max(farthest, part.longest - kOrdinaryLength * spread);
  stencil.for_chunks(2 + double(n), [&](Index chunk, Index first, Index end) {
    state.forces.absorb_ghosts(chunk);
    state.stiffness.absorb_ghosts(chunk);
    DoubleRow gains[2] = {0.0, 0.0};
    for (Index b = first; b < end; ++b) {
      const Stencil::Block block = stencil.block(b);
      const DoubleRow weight = problem_.fidelity_weights(block);
      const DoubleRow unit = at_least(weight, 1.0), inverse = 1.0 / unit;
      DoubleRow square = 0.0;
      for (Index i = 0; i < n; ++i) {
        const DoubleRow force = inverse * state.forces.at(b, i);
        square += force * force;
      }
      const DoubleRow hidden = DoubleRow::of_entries([&](int k) {
        const Index site = block.first_site + std::min<Index>(k, block.sites - 1);
        return rounding_.at(state.x + site * problem_.base.size);
      });
      const DoubleRow force = unit * square.roots();
      const DoubleRow wanted = force / at_least(weight, 1e-300), move = at_most(wanted, farthest);
      gains[problem_.is_loose[b]] +=
          0.0 * force + if_positive(move * (force - 0.5 * weight * move), wanted - hidden);
    }
    for (const int loose : {0, 1}) parts[std::size_t(chunk)].of_forces[loose] = gains[loose].sum();
  });

  StencilGap found;
  for (const StencilGap& part : parts) {
    found.cost += part.cost;
    found.rounding_cost += part.rounding_cost;
    for (const int loose : {0, 1}) {
      found.of_norms[loose] += part.of_norms[loose];
      found.of_forces[loose] += part.of_forces[loose];
    }
    found.longest = std::max(found.longest, part.longest);
    found.longest_link = std::max(found.longest_link, part.longest_link);
  }
  const double fun = problem_.samples.cost_unit * (found.cost + found.rounding_cost);
  double residual =
      found.cost > 0 ? std::min(found.total() / found.cost, found.cost / negligible_cost_) : 0;
  if (!std::isfinite(found.cost + found.rounding_cost + found.total())) residual = kInfinity;
  return {report(state.x, fun, residual, 64 * kEpsilon * fun), found};
}

}  // namespace rprox
