#include "denoising/tv_judge.hpp"

#include "denoising/links.hpp"

namespace rprox {
namespace {

constexpr struct {
  double flux_step = 0.25;  // times the stiffness of its sites
  // Without a squared fidelity nothing bounds the distance of a site from its optimum. It is taken
  // to be at most this share of the spread.
  double farthest = 0.1;
  double ordinary_length = 3;  // spreads
  // A cost is never negative, so one that is within the tolerance of this share of that of the
  // spread needs no other proof.
  double negligible_cost = 1e-6;
  double leniency = 1e-4;  // with a single site, where the tolerance is for the cost
  double link_bending = 0.35;
  double roundings = 16, sum_rounding = 0.25;  // the latter is of the former, for a sum of logs
  double coarsest_rounding = 1e-10;            // on a curved manifold
  double loose_rounding = 1e-4;  // of the spread; the most that excuses a site without a sample
  Index rounding_samples = 4;
} kTvJudge;

void wrap_angles(const std::vector<Angle>& angles, DoubleRow* z) {
  for (const Angle& angle : angles) {
    const double period = angle.period * angle.scale;
    DoubleRow& row = z[angle.coordinate];
    // Three logs add up to at most one and a half turns.
    row = row - if_positive(DoubleRow(period), row - 0.5 * period) +
          if_positive(DoubleRow(period), -0.5 * period - row);
  }
}

DoubleRow beyond(const DoubleRow& violation, const DoubleRow& hidden) {
  return violation - if_positive(violation, hidden - violation);
}

}  // namespace

void Violations::merge(const Violations& other) {
  using V = Violations;
  for (const auto sum : {&V::cost, &V::counted_cost, &V::rounding_cost, &V::of_norms, &V::of_forces,
                         &V::squares, &V::force_squares, &V::step_squares})
    this->*sum += other.*sum;
  for (const auto most :
       {&V::largest, &V::longest, &V::longest_link, &V::longest_sample, &V::largest_pull})
    this->*most = std::max(this->*most, other.*most);
}

double judged_tolerance(const Monitor& monitor) {
  const double tolerance = monitor.given_tolerance();
  return monitor.has_default_rule() || tolerance > 0 ? tolerance : kInfinity;
}

TvJudge::TvJudge(double tolerance)
    : relative_rounding_(tolerance < 8 * kEpsilon ? 0 : kTvJudge.roundings * kEpsilon) {}

TvJudge::TvJudge(const Denoising& problem, double tolerance, const double* start)
    : TvJudge(tolerance) {
  problem_ = &problem;
  const Manifold& base = problem.base;
  const Index sites = problem.graph.sites, size = base.size, samples = kTvJudge.rounding_samples;
  if (relative_rounding_ == 0) return;
  for (Index k = 0; k < samples && !base.offers.linear; ++k) {
    const double own = kTvJudge.roundings * base.resolution(start + k * sites / samples * size);
    fixed_rounding_ = std::max(fixed_rounding_, std::min(own, kTvJudge.coarsest_rounding));
  }
  for (Index i = 0; i < size && base.offers.linear; ++i) {
    Index site = 1;
    while (site < sites && start[site * size + i] == start[i]) ++site;
    if (site < sites || problem.model.fidelity == Fidelity::term) varying_.push_back(i);
  }
}

// Over the blocks of one chunk. Its sums have one entry for each site of a block.
struct TvJudge::Pass {
  void begin(Index number) {
    b = number;
    block = stencil.block(b);
    const double* x = state.x + block.first_site * problem.base.size;
    hidden = judge.varying_.empty() ? judge.fixed_rounding_ : DoubleRow::of_entries([&](int k) {
      return judge.rounding(x + std::min<Index>(k, block.sites - 1) * problem.base.size);
    });
  }
  [[gnu::always_inline]] DoubleRow product(Index rows, const DoubleRow* u,
                                           const DoubleRow* v) const {
    return problem.products(block, state.x, rows, u, v);
  }

  // The farther a length is beyond the ordinary ones, the less it counts.
  DoubleRow counted(const DoubleRow& length) const {
    const double ordinary = kTvJudge.ordinary_length * problem.lengths.spread;
    return at_most(length, ordinary * (ordinary / length));
  }

  // Plain denoising promises digits of the points, even where a weak alpha hardly moves them.
  void add_violation(const DoubleRow& length, const DoubleRow& mobility) {
    const double strongest = problem.coefficient_range.greatest;
    const DoubleRow unit =
        problem.model.is_plain() && strongest > 0
            ? problem.lengths.unit(strongest * at_least(mobility, 1 / problem.least_stiffness))
            : problem.lengths.spread;
    largest = at_least(largest, length / unit);
    squares += length * length;
  }

  // A term counts like samples that pull as it does.
  void add_fidelity(DoubleRow* logs) {
    const bool has_samples = problem.model.fidelity == Fidelity::squared;
    if (has_samples) LinkRow(problem, state.x, block, -1).logs(logs);
    for (Index i = 0; i < n && !has_samples; ++i)
      logs[i] = state.pulls.at(b, i) * problem.mobilities.at(b, 0);
    const DoubleRow weight = problem.fidelity_weights(block), square = product(n, logs, logs),
                    distance = square.roots(), misfit = 0.5 * weight * square,
                    cut = counted(distance);
    counted_cost += if_positive(0.5 * weight * cut * cut, distance - hidden);
    longest_sample = at_least(longest_sample, distance);
    largest_pull = at_least(largest_pull, weight * distance);
    for (Index i = 0; i < n; ++i) state.forces.at(b, i) += weight * logs[i];
    if (!has_samples) return;
    for (Index i = 0; i < n && state.pulls.exists(); ++i) state.pulls.at(b, i) = weight * logs[i];
    cost += misfit;
    rounding_cost += if_positive(misfit, hidden - distance);
    // Half a squared distance d has Hessian eigenvalues from 1 to s coth(s), s = d
    // sqrt(-curvature). This is their middle, less 1.
    const double bending = -0.8 * problem.base.least_curvature;
    if (bending > 0)
      state.stiffness.at(b, 0) += 0.5 * weight * ((1.0 + bending * square).roots() - 1.0);
  }

  // The change of `reach` times the flux, if that steps by y and is shortened to `reach`.
  void find_change(Index rows, const DoubleRow* y, const DoubleRow* flux, const DoubleRow& reach,
                   DoubleRow* change) const {
    for (Index k = 0; k < rows; ++k) change[k] = reach * flux[k] + y[k];
    const DoubleRow kept = reach / at_least(product(rows, change, change).roots(), reach);
    for (Index k = 0; k < rows; ++k) change[k] = kept * y[k] + (kept - 1.0) * (reach * flux[k]);
  }

  // Judges the differences from `first` to `end`, and adds their fluxes to the pulls of the links.
  void add_group(Index first, Index end, const DoubleRow* logs, DoubleRow* pulls, DoubleRow* y) {
    const Index rows = (end - first) * n;
    const auto skew = [&](Index t) {
      const auto* all = reinterpret_cast<const DoubleRow*>(stencil.skews.data());
      return all ? all + block.first_difference + t : nullptr;
    };
    DoubleRow *flux = state.fluxes + (block.first_difference + first) * n, *change = y + rows;
    const DoubleRow heaviest = problem.heaviest(block, first, end);
    DoubleRow hidden_here = 0.0;
    for (Index t = first; t < end; ++t) {
      const Stencil::Difference& difference = stencil.pattern[std::size_t(t)];
      const DoubleRow c = problem.coefficients(block, t),
                      share = end == first + 1 ? 1.0 : if_positive(c / heaviest, c);
      DoubleRow* z = state.differences + (block.first_difference + t) * n;
      for (Index i = 0; i < n; ++i)
        z[i] = if_positive(combined(difference, skew(t), n, logs, i), c);
      if (difference.count > 1) wrap_angles(problem.angles, z);
      for (Index i = 0; i < n; ++i) y[(t - first) * n + i] = share * z[i];
      if (end > first + 1) longest = at_least(longest, product(n, z, z).roots());
      hidden_here += share * hidden;
      // A sum of long logs has the rounding of their far ends.
      for (Index k = 0; k < difference.count && difference.count > 1 && problem.base.offers.linear;
           ++k) {
        const DoubleRow* log = logs + difference.links[k] * n;
        hidden_here += share * judge.relative_rounding_ * row_products(n, log, log).roots();
      }
    }
    const DoubleRow norm = product(rows, y, y).roots(),
                    mobility = problem.group_mobility(block, first, end),
                    reach = at_most(at_least(heaviest * mobility, 1e-150), 1e150);
    const DoubleRow excess =
        norm - at_most(rule.saturating_reaches * reach, rule.saturating_length);
    if (std::min(rule.saturating_reaches, rule.saturating_length) < kInfinity) {
      for (Index k = 0; k < rows; ++k)
        flux[k] = flux[k] - if_positive(flux[k], excess) + if_positive(y[k] / norm, excess);
    }
    if (rule.step > 0) {
      const DoubleRow length = reach / rule.step;
      find_change(rows, y, flux, length, change);
      step_squares += if_positive(product(rows, change, change) / mobility, heaviest);
      for (Index k = 0; k < rows; ++k) flux[k] += change[k] / length;
    }
    DoubleRow flux_norm = product(rows, flux, flux).roots();
    const DoubleRow shrink = 1.0 / at_least(flux_norm, 1.0);
    for (Index k = 0; k < rows; ++k) flux[k] *= shrink;
    flux_norm *= shrink;
    for (Index t = first; t < end; ++t) {
      for (Index i = 0; i < n; ++i) {
        add_to_links(stencil.pattern[std::size_t(t)], skew(t), n,
                     problem.coefficients(block, t) * flux[(t - first) * n + i], pulls, i);
      }
    }

    // Equal points make a first difference exactly zero, so rounding excuses only what it does to
    // the work of its flux. A sum of logs cannot vanish exactly.
    const bool is_sum = stencil.pattern[std::size_t(first)].count > 1;
    const DoubleRow rounded = hidden_here * (is_sum ? kTvJudge.sum_rounding : 1);
    const DoubleRow slack =
        beyond(norm - product(rows, flux, y),
               8 * kEpsilon * norm + 2.0 * rounded * (is_sum ? 1.0 : flux_norm));
    const DoubleRow own = if_positive(heaviest * norm, norm) + 0.0 * norm;
    cost += own;
    if (!is_sum) rounding_cost += if_positive(own, rounded - norm);
    counted_cost += if_positive(heaviest * counted(norm), norm - rounded);
    of_norms += if_positive(heaviest * slack, slack);
    longest = at_least(longest, norm);
    const DoubleRow length = reach / kTvJudge.flux_step;
    find_change(rows, y, flux, length, change);
    add_violation(beyond(product(rows, change, change).roots(),
                         hidden_here + judge.relative_rounding_ * flux_norm * length),
                  mobility);
  }

  void add_differences(DoubleRow* work) {
    DoubleRow *at_heads = work, *logs = at_heads + n, *pulls = logs + block.links * n;
    std::vector<LinkRow> links;
    if (!problem.is_flat) links.reserve(std::size_t(block.links));
    for (Index r = 0; r < block.links; ++r) {
      problem.is_flat ? LinkRow(problem, state.x, block, r).logs(logs + r * n)
                      : links.emplace_back(problem, state.x, block, r).logs(logs + r * n);
    }
    std::fill_n(pulls, block.links * n, 0.0);
    for (Index first = 0, end; first < block.differences; first = end)
      add_group(first, end = stencil.group_end(block, first), logs, pulls, pulls + block.links * n);
    for (Index r = 0; r < block.links; ++r) {
      DoubleRow* pull = pulls + r * n;
      const bool to_sample = stencil.leads_to_sample(r);
      if (problem.curvature > 0) add_bending(r, logs + r * n, pull);
      if (!problem.is_flat && !to_sample) links[std::size_t(r)].pull_back(pull, pull, at_heads);
      for (Index i = 0; i < n; ++i) {
        state.forces.at(b, i) += pull[i];
        if (to_sample) continue;
        state.forces.add_at_heads(block.first_link + r, i,
                                  0.0 - (problem.is_flat ? pull : at_heads)[i]);
      }
    }
  }

  // Moving both ends across a link changes its length by tanh(s / 2) sqrt(-curvature) each.
  void add_bending(Index link, const DoubleRow* log, const DoubleRow* pull) {
    const DoubleRow square = row_products(n, log, log), half = 0.25 * problem.curvature * square;
    const DoubleRow bending = kTvJudge.link_bending * row_products(n, pull, pull).roots() *
                              (problem.curvature * half / (1.0 + half)).roots();
    state.stiffness.at(b, 0) += bending;
    if (stencil.leads_to_sample(link)) return;
    state.stiffness.add_at_heads(block.first_link + link, 0, bending);
    longest_link = at_least(longest_link, square.roots());
  }

  // A force is also rounded like the pulls that cancel in it.
  void add_forces(const Violations& all, DoubleRow* move) {
    const DoubleRow mobility = problem.mobilities.at(b, 0);
    for (Index i = 0; i < n; ++i) move[i] = mobility * state.forces.at(b, i);
    const DoubleRow wanted = product(n, move, move).roots(),
                    held = problem.fidelity_weights(block) * mobility;
    DoubleRow excused =
        at_least(held * hidden, at_most(hidden, kTvJudge.loose_rounding * problem.lengths.spread)) +
        judge.relative_rounding_ * at_most(all.largest_pull * mobility, all.longest_sample);
    // The stiffness of a term grows without bound at a kink, and must then excuse nothing.
    if (problem.model.fidelity == Fidelity::term)
      excused = at_most(excused, kTvJudge.loose_rounding * mobility * all.largest_pull);
    const DoubleRow length = beyond(wanted, excused);
    add_violation(length, mobility);
    force_squares += wanted * wanted / mobility;
    // The stiffness of a term is only a bound from above.
    const DoubleRow firmness = problem.model.fidelity == Fidelity::term ? 0.0 : held;
    const DoubleRow way =
        at_most(length / at_least(firmness, 1e-300), kTvJudge.farthest * problem.lengths.spread);
    of_forces += way * (length - 0.5 * firmness * way) / mobility;
  }

  Violations total() const {
    return {cost.sum(),
            counted_cost.sum(),
            rounding_cost.sum(),
            of_norms.sum(),
            of_forces.sum(),
            largest.greatest(0),
            squares.sum(),
            force_squares.sum(),
            step_squares.sum(),
            at_least(longest, longest_sample).greatest(0),
            longest_link.greatest(0),
            longest_sample.greatest(0),
            largest_pull.greatest(0)};
  }

  const TvJudge& judge;
  const TvState& state;
  const FluxRule& rule;
  const Denoising& problem = *judge.problem_;
  const Stencil& stencil = problem.stencil;
  const Index n = problem.n;
  Index b = 0;
  Stencil::Block block{};
  DoubleRow hidden = 0.0, cost = 0.0, counted_cost = 0.0, rounding_cost = 0.0;
  DoubleRow of_norms = 0.0, of_forces = 0.0;
  DoubleRow largest = 0.0, squares = 0.0, force_squares = 0.0, step_squares = 0.0;
  DoubleRow longest = 0.0, longest_link = 0.0, longest_sample = 0.0, largest_pull = 0.0;
};

TvReport TvJudge::examine(const TvState& state, const FluxRule& rule, double term_value) const {
  const Denoising& problem = *problem_;
  const Stencil& stencil = problem.stencil;
  const Index n = problem.n;
  const Buffer<Violations> parts(stencil.chunks.count);
  Violations found;
  const auto run = [&](double cost, const auto& body) {
    stencil.for_chunks(cost, [&](Index chunk, Index first, Index end) {
      Pass pass{*this, state, rule};
      body(pass, chunk, first, end);
      parts[chunk] = pass.total();
    });
    for (Index chunk = 0; chunk < stencil.chunks.count; ++chunk) found.merge(parts[chunk]);
  };
  const double links = 1 + double(stencil.link_rows) / double(stencil.blocks);
  run(problem.base.cost * links, [&](Pass& pass, Index, Index first, Index end) {
    const Buffer<DoubleRow> work((1 + 2 * stencil.most_links + 2 * Index(stencil.pattern.size())) *
                                 n);
    state.forces.clear(first, end);
    state.stiffness.clear(first, end);
    for (Index b = first; b < end; ++b) {
      if (b % 64 == 0 || n > 6) checkpoint();
      pass.begin(b);
      if (!stencil.sample_links) pass.add_fidelity(work);
      pass.add_differences(work);
    }
  });
  run(2 + double(n), [&](Pass& pass, Index chunk, Index first, Index end) {
    const Buffer<DoubleRow> work(n);
    state.forces.absorb_ghosts(chunk);
    state.stiffness.absorb_ghosts(chunk);
    for (Index b = first; b < end; ++b) pass.begin(b), pass.add_forces(found, work);
  });

  softest_ = std::min(softest_, problem.least_stiffness);
  // Of the lightest samples and differences, so that heavy ones hide nothing.
  const double spread = problem.lengths.spread,
               negligible = kTvJudge.negligible_cost * spread * double(stencil.sites) *
                            std::min(softest_ * spread, problem.coefficient_range.least);
  const double counted = std::max(found.counted_cost, std::min(found.cost, found.gap()));
  // The tolerance is for the points of plain denoising, and for the cost of the other models.
  const bool is_plain = problem.model.is_plain();
  const double share = counted > 0 ? std::min(found.gap() / counted, counted / negligible) : 0,
               gap = is_plain ? share / kGapShare : share,
               pointwise = is_plain ? found.largest : kTvJudge.leniency * found.largest;
  const double fun = problem.cost_unit * found.cost,
               residual = std::isfinite(found.cost + found.squares + found.gap())
                              ? std::max(pointwise, gap)
                              : kInfinity;
  return {report(state.x, fun + term_value, residual, 64 * kEpsilon * (fun + std::abs(term_value))),
          found, pointwise, gap};
}

TvReport TvJudge::examine_line(Index sites, const double* samples, double alpha,
                               const DataLengths& lengths, const double* x,
                               const double* fluxes) const {
  Lane cost{}, gap{}, largest{};
  const auto beyond = [](Lane violation, Lane hidden) {
    return violation <= hidden ? Lane{} : violation;
  };
  for_lanes(sites, [&](auto read, Index, Index) RPROX_INLINE {
    const Lane point = read(x), pull = read(samples) - point, leaving = read(fluxes + 1);
    const Lane hidden = magnitude(point) + magnitude(pull) + magnitude(leaving);
    const Lane force =
        beyond(magnitude(pull + (leaving - read(fluxes))), relative_rounding_ * hidden);
    cost += 0.5 * pull * pull;
    gap += 0.5 * force * force;
    largest = larger(largest, force);
  });
  for_lanes(sites - 1, [&](auto read, Index, Index) RPROX_INLINE {
    const Lane z = read(x + 1) - read(x), flux = read(fluxes + 1), length = magnitude(z),
               own = length > 0.0 ? alpha * length : length;
    const Lane change = smaller(larger(z, (-alpha - flux) / kTvJudge.flux_step),
                                (alpha - flux) / kTvJudge.flux_step);
    const Lane hidden = relative_rounding_ * magnitude(read(x)), size = magnitude(flux);
    cost += own;
    gap += beyond(own - flux * z, 8 * kEpsilon * own + 2.0 * size * hidden);
    largest = larger(largest, beyond(magnitude(change),
                                     hidden + relative_rounding_ * size / kTvJudge.flux_step));
  });
  Violations found{total(cost)};
  for (int i = 0; i < kLanes; ++i)
    found.largest = larger(found.largest, largest[i] / lengths.unit(alpha)[0]);
  const double share = total(gap) > 0 ? total(gap) / (kGapShare * found.cost) : 0;
  const double residual = std::isnan(found.cost) ? kInfinity : std::max(found.largest, share);
  return {report(x, found.cost, residual, 64 * kEpsilon * found.cost), found, found.largest, share};
}

}  // namespace rprox
