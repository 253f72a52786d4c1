#include "denoising/stencil.hpp"

namespace rprox {

Stencil::Stencil(const TvModel& model, const Graph& graph, Samples data, double scale,
                 double site_cost)
    : sites(graph.sites),
      blocks(divide_up(sites, kBlock)),
      sample_links(model.fidelity == Fidelity::distance),
      chunks(blocks, kBlock * site_cost, 1, 16),
      first_link_(blocks + 1, 0),
      first_difference_(blocks + 1, 0) {
  allocate(model, graph);
  for (Index site = 0; site < sites && sample_links; ++site) {
    if (data.weight(site) > 0) head(0, site) = Site(site);
    coefficients[first_difference_[site / kBlock] * kBlock + site % kBlock] =
        scale * data.weight(site);
  }
  for (Index e = 0; e < graph.edges && most_links > sample_links; ++e) {
    const auto [from, to, rank] = graph.ends[e];
    head(sample_links + rank, from) = to;
    if (model.beta > 0) head(sample_links + graph.axes + rank, to) = from;
    if (model.alpha > 0)
      coefficients[entry_of(graph.ends[e])] = scale * model.alpha * graph.weight(e);
  }
  if (model.beta > 0) add_second_differences(graph, scale * model.beta, model.isotropic);
  place_ghosts();
  find_runs();
}

// The links lead to the sample, along each edge, backward along each axis, and across each square.
void Stencil::allocate(const TvModel& model, const Graph& graph) {
  const Buffer<Index> leaving(blocks, model.alpha > 0 ? graph.axes : 0);
  for (Index e = 0; e < graph.edges && model.alpha > 0 && graph.axes == 0; ++e) {
    Index& most = leaving[graph.ends[e].tail / kBlock];
    most = std::max<Index>(most, graph.ends[e].rank + 1);
  }
  const Index first = *std::max_element(leaving.data(), leaving + blocks), forward = sample_links,
              axes = model.beta > 0 ? graph.axes : 0;
  const bool apart = !model.isotropic;
  if (sample_links) pattern.push_back({1, {0}, true});
  for (Index k = 0; k < first; ++k) pattern.push_back({1, {forward + k}, apart || k + 1 == first});
  Index links = forward + 2 * axes;
  for (Index a = 0; a < axes; ++a) {
    pattern.push_back({2, {forward + a, forward + axes + a}, apart});
    for (Index b = 0; b < a; ++b)
      pattern.push_back({3, {forward + a, forward + b, links++}, apart});
  }
  for (Index b = 0; b < blocks; ++b) {
    const Index own = std::max(links, forward + leaving[b]);
    first_link_[b + 1] = first_link_[b] + own;
    first_difference_[b + 1] = first_difference_[b] + Index(pattern.size()) - first + leaving[b];
    most_links = std::max(most_links, own);
  }
  link_rows = first_link_[blocks];
  difference_rows = first_difference_[blocks];
  heads = Buffer<Site>(link_rows * kBlock, -1);
  coefficients = Vector(difference_rows * kBlock, 0.0);
  if (graph.is_uneven && axes > 0) skews = Vector(difference_rows * kBlock, 0.0);
}

// With the steps g ahead and h behind, the divided difference is (l_ahead / g + l_behind / h) over
// (g + h) / 2. That is the skewed sum of the logs over g h.
void Stencil::add_second_differences(const Graph& graph, double factor, bool isotropic) {
  const Vector weights(graph.axes * sites);
  for (Index e = 0; e < graph.edges; ++e)
    weights[graph.ends[e].rank * sites + graph.ends[e].tail] = graph.weight(e);
  const auto weight = [&](Index link, Index site) {
    return weights[(link - sample_links) * sites + site];
  };
  for_chunks(10, [&](Index, Index first, Index end) {
    for (Index site = first * kBlock; site < std::min(end * kBlock, sites); ++site) {
      Index entry = first_difference_[site / kBlock] * kBlock + site % kBlock - kBlock;
      for (const auto& [count, links, ends_group] : pattern) {
        entry += kBlock;
        if (count == 1 || head(links[0], site) < 0 || head(links[1], site) < 0) continue;
        const double one = weight(links[0], site),
                     other = count == 2 ? weight(links[0], head(links[1], site))
                                        : weight(links[1], site);
        if (count == 3 && (head(links[2], site) = head(links[1], head(links[0], site))) < 0)
          continue;
        coefficients[entry] = factor * one * other * (count == 3 && isotropic ? std::sqrt(2.0) : 1);
        if (skews && count == 2) skews[entry] = (one - other) / (one + other);
      }
    }
  });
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
