#include "denoising/stencil.hpp"

namespace rprox {

Stencil::Stencil(const TvModel& model, const Graph& graph, Samples data, double scale,
                 double site_cost)
    : sites(graph.sites),
      blocks(divide_up(sites, kBlock)),
      sample_links(model.distance_fidelity),
      chunks(blocks, kBlock * site_cost, 1, 16),
      first_link_(blocks + 1, 0),
      first_difference_(blocks + 1, 0) {
  if (sample_links) pattern.push_back({1, {0}, true});
  model.successors ? lay_out_grid(model, scale) : lay_out_graph(model, graph, scale);
  for (Index site = 0; site < sites && sample_links; ++site) {
    const Index b = site / kBlock, k = site % kBlock;
    if (data.weight(site) > 0) heads[first_link_[b] * kBlock + k] = Site(site);
    coefficients[first_difference_[b] * kBlock + k] = scale * data.weight(site);
  }
  place_ghosts();
  find_runs();
}

// rows(block) counts the links and the differences, without those of the sample.
void Stencil::allocate(const std::function<std::pair<Index, Index>(Index)>& rows) {
  for (Index b = 0; b < blocks; ++b) {
    const auto [links, differences] = rows(b);
    first_link_[b + 1] = first_link_[b] + sample_links + links;
    first_difference_[b + 1] = first_difference_[b] + sample_links + differences;
    most_links = std::max(most_links, sample_links + links);
  }
  link_rows = first_link_[blocks];
  difference_rows = first_difference_[blocks];
  heads = Buffer<Site>(link_rows * kBlock, -1);
  coefficients = Vector(difference_rows * kBlock, 0.0);
}

// The links lead forward along each axis, then backward, then across each square.
void Stencil::lay_out_grid(const TvModel& model, double scale) {
  const Index axes = model.axes, forward = sample_links, backward = forward + axes;
  const bool is_second = model.beta > 0, apart = !model.isotropic;
  const double* weights = model.axis_weights;
  std::vector<double> factors(pattern.size());
  std::vector<std::pair<Index, Index>> squares;
  const auto add = [&](Difference difference, double factor) {
    pattern.push_back(difference);
    factors.push_back(scale * factor);
  };
  for (Index a = 0; a < axes && model.alpha > 0; ++a)
    add({1, {forward + a}, apart || a + 1 == axes}, model.alpha * weights[a]);
  for (Index a = 0; a < axes && is_second; ++a) {
    add({2, {forward + a, backward + a}, apart}, model.beta * weights[a] * weights[a]);
    for (Index b = 0; b < a; ++b) {
      add({3, {forward + a, forward + b, backward + axes + Index(squares.size())}, apart},
          model.beta * weights[a] * weights[b] * (apart ? 1 : std::sqrt(2.0)));
      squares.emplace_back(a, b);
    }
  }
  const Index links = is_second ? 2 * axes + Index(squares.size()) : model.alpha > 0 ? axes : 0;
  allocate([&](Index) { return std::pair(links, Index(pattern.size()) - sample_links); });

  const auto next = [&](Index axis, Index site) {
    return site < 0 ? -1 : model.successors[axis * sites + site];
  };
  const auto head = [&](Index link, Index site) -> Site& {
    return heads[(first_link_[site / kBlock] + link) * kBlock + site % kBlock];
  };
  for (Index a = 0; a < axes && is_second; ++a) {
    for (Index site = 0; site < sites; ++site) {
      if (next(a, site) >= 0) head(backward + a, next(a, site)) = Site(site);
    }
  }
  for_chunks(10, [&](Index, Index first, Index end) {
    for (Index site = first * kBlock; site < std::min(end * kBlock, sites); ++site) {
      for (Index a = 0; a < axes && links > 0; ++a) head(forward + a, site) = Site(next(a, site));
      for (std::size_t k = 0; k < squares.size(); ++k) {
        const auto [a, b] = squares[k];
        if (next(b, site) >= 0)
          head(backward + axes + Index(k), site) = Site(next(b, next(a, site)));
      }
      double* own = coefficients + first_difference_[site / kBlock] * kBlock + site % kBlock;
      for (auto t = std::size_t(sample_links); t < pattern.size(); ++t) {
        bool is_present = true;
        for (Index k = 0; k < pattern[t].count; ++k)
          is_present &= head(pattern[t].links[k], site) >= 0;
        if (is_present) own[Index(t) * kBlock] = factors[t];
      }
    }
  });
}

void Stencil::lay_out_graph(const TvModel& model, const Graph& graph, double scale) {
  const Buffer<Index> starts = graph.edge_starts();
  allocate([&](Index b) {
    Index most = 0;
    for (Index site = b * kBlock; site < std::min((b + 1) * kBlock, sites); ++site)
      most = std::max(most, starts[site + 1] - starts[site]);
    return std::pair(most, most);
  });
  for (Index link = sample_links; link < most_links; ++link)
    pattern.push_back({1, {link}, !model.isotropic});
  for (Index e = 0; e < graph.edges; ++e) {
    const auto [tail, head] = graph.ends[e];
    const Index row = first_link_[tail / kBlock] + sample_links + e - starts[tail];
    heads[row * kBlock + tail % kBlock] = head;
    coefficients[row * kBlock + tail % kBlock] = scale * model.alpha * graph.weight(e);
  }
}

void Stencil::place_ghosts() {
  targets = Buffer<Site>(link_rows * kBlock);
  const Index span = chunks.length * kBlock;
  const auto is_foreign = [&](Index chunk, Site head) {
    return head >= 0 && (head < chunk * span || head >= (chunk + 1) * span);
  };
  std::vector<std::vector<Site>> foreign(std::size_t(chunks.count));
  for_chunks(10, [&](Index chunk, Index first, Index end) {
    std::vector<Site>& own = foreign[std::size_t(chunk)];
    std::copy_if(heads + first_link_[first] * kBlock, heads + first_link_[end] * kBlock,
                 std::back_inserter(own), [&](Site head) { return is_foreign(chunk, head); });
    std::sort(own.begin(), own.end());
    own.erase(std::unique(own.begin(), own.end()), own.end());
  });
  arrivals_.resize(foreign.size());
  std::vector<Index> first_ghost;
  places = blocks * kBlock;
  for (const std::vector<Site>& own : foreign) {
    first_ghost.push_back(places);
    for (const Site site : own) arrivals_[std::size_t(site / span)].emplace_back(places++, site);
    places = divide_up(places, kBlock) * kBlock;
  }
  if (places > std::numeric_limits<Site>::max()) throw std::bad_alloc();
  for_chunks(10, [&](Index chunk, Index first, Index end) {
    const std::vector<Site>& own = foreign[std::size_t(chunk)];
    for (Index k = first_link_[first] * kBlock; k < first_link_[end] * kBlock; ++k) {
      targets[k] = heads[k];
      if (!is_foreign(chunk, heads[k])) continue;
      const Index rank = std::lower_bound(own.begin(), own.end(), heads[k]) - own.begin();
      targets[k] = Site(first_ghost[std::size_t(chunk)] + rank);
    }
  });
}

// A run also touches the places of its absent links, so those must belong to its chunk.
void Stencil::find_runs() {
  runs = Buffer<Run>(link_rows);
  const auto run_of = [](const Site* row, Index low, Index high, bool may_be_ghosts) {
    Index k = 0;
    while (k < kBlock && row[k] < 0) ++k;
    const Index start = k < kBlock ? row[k] - k : low;
    bool is_full = true;
    for (k = 0; k < kBlock; ++k) {
      if (row[k] >= 0 && row[k] != start + k) return Site(-1);
      is_full &= row[k] >= 0;
    }
    return Site((start >= low && start + kBlock <= high) || (may_be_ghosts && is_full) ? start
                                                                                       : -1);
  };
  const Buffer<Index> widths(chunks.count);
  for_chunks(10, [&](Index chunk, Index first, Index end) {
    Index own_bandwidth = 0;
    for (Index b = first; b < end; ++b) {
      const Block here = block(b);
      Site lowest[kBlock], highest[kBlock];
      for (Index k = 0; k < kBlock; ++k) lowest[k] = highest[k] = Site(here.first_site + k);
      for (Index r = here.first_link; r < here.first_link + here.links; ++r) {
        const Site* row = heads + r * kBlock;
        runs[r] = {run_of(row, 0, blocks * kBlock, false),
                   run_of(targets + r * kBlock, first * kBlock, end * kBlock, true)};
        for (Index k = 0; k < kBlock; ++k) {
          lowest[k] = std::min(lowest[k], row[k] < 0 ? lowest[k] : row[k]);
          highest[k] = std::max(highest[k], row[k]);
        }
      }
      for (Index k = 0; k < kBlock; ++k)
        own_bandwidth = std::max<Index>(own_bandwidth, highest[k] - lowest[k]);
    }
    widths[chunk] = own_bandwidth;
  });
  bandwidth = *std::max_element(widths.data(), widths + chunks.count);
}

}  // namespace rprox
