#include "solvers/newton/probes.hpp"

#include <numeric>

namespace rprox {
namespace {

// Row k lists the first members of the pairs whose second is k.
Pattern group_by_second(const std::vector<std::pair<Place, Place>>& pairs, Index rows) {
  Pattern found;
  found.starts.assign(std::size_t(rows + 1), 0);
  for (const auto& pair : pairs) ++found.starts[pair.second + 1];
  std::partial_sum(found.starts.begin(), found.starts.end(), found.starts.begin());
  found.columns.resize(pairs.size());
  std::vector<Index> ends = found.starts;
  for (const auto& [first, second] : pairs) found.columns[ends[second]++] = first;
  return found;
}

}  // namespace

Probes::Probes(Index dimension, const std::vector<Unknowns>& cliques, Index most) {
  std::vector<std::pair<Place, Place>> pairs;
  for (std::size_t k = 0; k < cliques.size(); ++k) {
    if (cliques[k].count > most) throw TooLarge{};
    for (Index i = 0; i < cliques[k].count; ++i) pairs.emplace_back(Place(k), cliques[k].first[i]);
  }
  const Pattern memberships = group_by_second(pairs, dimension);
  std::vector<Place> seen(std::size_t(dimension), -1);
  for (Place j = 0; j < dimension; ++j, neighbours_.end_row()) {
    for (const Place* k = memberships.begin(j); k < memberships.end(j); ++k) {
      for (const Place *i = cliques[*k].first, *end = i + cliques[*k].count; i < end; ++i) {
        if (std::exchange(seen[*i], j) != j) neighbours_.columns.push_back(*i);
      }
    }
    if (Index(neighbours_.columns.size()) - neighbours_.entries() > most) throw TooLarge{};
  }

  // Greedily, each column takes the first colour that no column with a common row has.
  std::vector<Place> colour(std::size_t(dimension), -1), barred(std::size_t(dimension) + 1, -1);
  Place colours = 0;
  pairs.clear();
  for (Place j = 0; j < dimension; ++j) {
    if (neighbours_.begin(j) == neighbours_.end(j)) continue;
    Place left = colours;
    for (const Place* i = neighbours_.begin(j); i < neighbours_.end(j) && left > 0; ++i) {
      for (const Place* other = neighbours_.begin(*i); other < neighbours_.end(*i); ++other)
        left -= colour[*other] >= 0 && std::exchange(barred[colour[*other]], j) != j;
    }
    for (colour[j] = 0; barred[colour[j]] == j;) ++colour[j];
    if ((colours = std::max(colours, colour[j] + 1)) > most) throw TooLarge{};
    pairs.emplace_back(j, colour[j]);
  }
  colours_ = group_by_second(pairs, colours);
}

void Probes::add(const Operator& product, const double* steps, const System& system,
                 Index lane) const {
  const Index n = neighbours_.rows();
  const Vector v(n), image(n);
  for (Index colour = 0; colour < count(); ++colour) {
    zero<double>(n, v);
    for (const Place* j = colours_.begin(colour); j < colours_.end(colour); ++j) v[*j] = steps[*j];
    product(v, image);
    for (const Place* j = colours_.begin(colour); j < colours_.end(colour); ++j) {
      for (const Place* i = neighbours_.begin(*j); i < neighbours_.end(*j); ++i) {
        // Of the two estimates of an entry, that with the longer step has less rounding.
        const double ratio = *i == *j ? 0 : steps[*i] / steps[*j];
        const double entry = image[*i] / steps[*j] / (1 + ratio * ratio);
        if (std::isfinite(entry)) system.matrix.at(system.place(*i, *j), lane) += entry;
      }
    }
  }
}

}  // namespace rprox
