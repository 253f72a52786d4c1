#include "denoising/tv_moves.hpp"

#include "solvers/ridges.hpp"

namespace rprox {
namespace {

constexpr double kLongestMove = 1;    // in units of the radius of curvature
constexpr double kSaturated = 0.999;  // the norm of such a flux

// Each site of the block has `count` vectors in the rows.
void transport_rows(const Denoising& problem, const Stencil::Block& block,
                    const ParallelTransport& transport, Index count, DoubleRow* rows) {
  const Index vectors = block.sites * count, size = problem.base.size;
  const Vector packed(vectors * problem.n), before(vectors * size), after(vectors * size);
  from_rows(block.sites, count * problem.n, rows, packed);
  problem.base.expand(vectors, packed, before);
  transport.apply({before, count * size}, count, after);
  problem.base.compress(vectors, after, packed);
  to_rows(block.sites, count * problem.n, packed, rows);
}

}  // namespace

double move_sites(const Denoising& problem, const TvState& state,
                  const SiteField<double>* carried) {
  const Manifold& base = problem.base;
  const Index n = problem.n, size = base.size;
  const double longest = carried ? kInfinity : kLongestMove / std::sqrt(problem.curvature);
  return std::sqrt(problem.stencil.sum_over_blocks(base.cost, [&](Index b) {
    if (b % 64 == 0 || n > 6) checkpoint();
    const Stencil::Block block = problem.stencil.block(b);
    const Index count = block.sites, flux_rows = block.differences * n;
    const Buffer<DoubleRow> rows(n + flux_rows);
    const Vector vectors(count * n), frames(count * size), next(count * size);
    double* here = state.x + block.first_site * size;
    DoubleRow* fluxes = state.fluxes + block.first_difference * n;
    for (Index i = 0; i < n; ++i) rows[i] = state.moves.at(b, i);
    const DoubleRow square = problem.products(block, state.x, n, rows, rows);
    for (Index i = 0; i < n && longest < kInfinity; ++i)
      rows[i] *= longest / at_least(square.roots(), longest);
    from_rows<double>(count, n, rows, vectors);
    base.drop_normal_parts(count, {here, size}, vectors);
    base.expand(count, vectors, frames);
    if (carried && !problem.is_flat) {
      for (Index i = 0; i < n; ++i) rows[i] = carried->at(b, i);
      copy(flux_rows, fluxes, rows + n);
      transport_rows(problem, block,
                     *base.exp_with_transport(count, {here, size}, {frames, size}, next),
                     1 + block.differences, rows);
      for (Index i = 0; i < n; ++i) carried->at(b, i) = rows[i];
      copy<DoubleRow>(flux_rows, rows + n, fluxes);
    } else {
      base.exp(count, {here, size}, {frames, size}, next);
    }
    copy<double>(count * size, next, here);
    for (Index at = 0; at < flux_rows && base.greatest_curvature > 0; at += n) {
      from_rows(count, n, fluxes + at, vectors);
      base.drop_normal_parts(count, {here, size}, vectors);
      to_rows(count, n, vectors, fluxes + at);
    }
    return at_most(square, longest * longest).sum();
  }));
}

// A sum of logs has the ridges of the distance to the point that it leads to. Of the two ends of an
// edge, the lighter one moves.
bool leave_ridges(const Denoising& problem, const TvState& state) {
  const Manifold& base = problem.base;
  const Stencil& stencil = problem.stencil;
  const Index n = problem.n, size = base.size;
  const Vector vectors(Stencil::kBlock * n), frame(size), end(size);
  const double* mobilities = problem.mobilities.plane(0);
  bool moved = false;
  for (Index b = 0; b < stencil.blocks; ++b) {
    checkpoint();
    const Stencil::Block block = stencil.block(b);
    for (Index t = stencil.sample_links; t < block.differences; ++t) {
      const Stencil::Difference& difference = stencil.pattern[std::size_t(t)];
      const DoubleRow* z = state.differences + (block.first_difference + t) * n;
      const DoubleRow lengths = problem.products(block, state.x, n, z, z).roots();
      from_rows(block.sites, n, z, vectors);
      for (Index k = 0; k < block.sites; ++k) {
        if (!(lengths[k] > 0) || !may_be_ridge(base, lengths[k])) continue;
        Index light = block.first_site + k,
              heavy = stencil.heads[(block.first_link + difference.links[0]) * Stencil::kBlock + k];
        if (difference.count > 1) {
          base.expand(1, vectors + k * n, frame);
          base.exp(1, state.x + light * size, frame.data(), end);
        } else if (mobilities[light] < mobilities[heavy]) {
          std::swap(light, heavy);
        }
        moved |= step_over_ridge(base, state.x + light * size,
                                 difference.count > 1 ? end : state.x + heavy * size);
      }
    }
    for (Index i = block.first_site; i < block.first_site + block.sites; ++i) {
      if (problem.model.fidelity != Fidelity::term && problem.weight(i) > 0)
        moved |= step_over_ridge(base, state.x + i * size, problem.data.values + i * size);
    }
  }
  return moved;
}

void polish(const Denoising& problem, const TvJudge& judge, double short_length, const double* x,
            const TvState& state) {
  const Manifold& base = problem.base;
  const Graph& graph = problem.graph;
  const Stencil& stencil = problem.stencil;
  const Index size = base.size, n = problem.n;
  const Buffer<Site> parents(graph.sites);
  std::iota(parents.data(), parents + graph.sites, 0);
  const DisjointSets regions{parents};
  for (Index b = 0; b < stencil.blocks; ++b) {
    checkpoint();
    const Stencil::Block block = stencil.block(b);
    for (Index t = stencil.sample_links;
         t < block.differences && stencil.pattern[std::size_t(t)].count == 1; ++t) {
      const DoubleRow *flux = state.fluxes + (block.first_difference + t) * n,
                      *z = state.differences + (block.first_difference + t) * n;
      const DoubleRow norms = problem.products(block, x, n, flux, flux).roots(),
                      lengths = problem.products(block, x, n, z, z).roots();
      const Site* heads = stencil.heads + (block.first_link + t) * Stencil::kBlock;
      for (Index k = 0, site = block.first_site; k < block.sites; ++k, ++site) {
        if (heads[k] >= 0 && norms[k] < kSaturated &&
            lengths[k] <= short_length + 2 * judge.rounding(x + site * size))
          regions.join(Site(site), heads[k]);
      }
    }
  }
  const Buffer<Site> heaviest(graph.sites);  // by root, which comes before its region
  for (Site site = 0; site < graph.sites; ++site) {
    const Site root = regions.find(site);
    if (root == site || problem.weight(site) > problem.weight(heaviest[root]))
      heaviest[root] = site;
  }
  const Vector pulls = problem.strongest_pulls();
  for (Site root = 0; root < graph.sites; ++root) {
    double* out = state.x + root * size;
    if (parents[root] != root) {
      copy<double>(size, state.x + regions.find(root) * size, out);
      continue;
    }
    const Site site = heaviest[root];
    const double *own = x + site * size, *sample = problem.data.values + site * size;
    const double weight = problem.weight(site), hidden = judge.rounding(own);
    const bool has_sample = problem.model.fidelity != Fidelity::term && weight > 0;
    const double distance = has_sample ? base.distance(own, sample) : kNaN;
    copy(size, own, out);
    if (!(distance <= hidden || (problem.model.is_plain() && distance * weight > 2 * pulls[site])))
      continue;
    base.project(1, sample, out);
    const Vector error(size);
    combine(size, 1, out, -1, sample, error);
    if (length(size, error) <= 4 * kEpsilon * length(size, sample)) copy(size, sample, out);
  }
  stencil.for_chunks(base.cost, [&](Index, Index first, Index end) {
    for (Index b = first; b < end && !problem.is_flat; ++b) {
      const Stencil::Block block = stencil.block(b);
      const Index at = block.first_site * size;
      const Vector logs(block.sites * size);
      if (block.differences == 0) continue;
      transport_rows(
          problem, block,
          *base.log_with_transport(block.sites, {x + at, size}, {state.x + at, size}, logs),
          block.differences, state.fluxes + block.first_difference * n);
    }
  });
}

}  // namespace rprox
