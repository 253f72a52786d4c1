#include "solvers/newton/sites.hpp"

#include <atomic>

#include "runtime/parallel.hpp"
#include "terms/hessian.hpp"

namespace rprox {
namespace {

constexpr struct {
  double to_edge = 0.95;  // of the way; closer to it, the next steps would jam
  double growth = 1e3;    // of a cone's eigenvalue in one step; its conditioning must stay finite
  int edge_rounds = 6;    // of bisection, which find the way to a few percent
  double cost = 200;      // of an operation on a small site
} kSites;

}  // namespace

Sites::Sites(const Manifold& space, Group problems, const double* point, const Limits& limits)
    : manifold(space), group(problems), is_plain(space.offers.linear) {
  add_leaves(space, 0, 1, point);
  limits.require(double(basis_size_), work, double(space.size));
  basis = Field(group, basis_size_);
  frames_ = Vector(is_plain ? 0 : basis_size_ * group.width);
  for (Field* field : {&lengths, &is_flat, &in_cone, &identity}) *field = Field(group, dimension);
  for (const Leaf& leaf : leaves_) {
    const Manifold& own = leaf.manifold;
    const Site& site = list[leaf.site];
    const Index count = leaf.is_split ? own.size : site.dimension;
    const Vector unit(own.size), coordinates(count, 0.0);
    if (own.offers.cone) {
      own.to_frame(1, point + site.offset, point + site.offset, unit);
      own.compress(1, unit, coordinates);
    }
    for (Index k = 0; k < count * group.width; ++k) {
      const Index at = site.first * group.width + k;
      lengths.data()[at] = 1;
      is_flat.data()[at] =
          own.offers.linear || k / group.width >= count - Index(own.flat_entries.size());
      in_cone.data()[at] = own.offers.cone;
      identity.data()[at] = std::round(coordinates[k / group.width]) / leaf.scale;
      if (k % group.width == 0) cone_rank += std::round(coordinates[k / group.width]);
      if (own.offers.linear) basis.data()[site.basis * group.width + k] = 1 / leaf.scale;
    }
  }
}

void Sites::add_leaves(const Manifold& part, Index offset, double scale, const double* point) {
  const std::vector<Factor> factors = part.factors();
  for (const Factor& factor : factors)
    add_leaves(*factor.manifold, offset + factor.offset, scale * factor.scale, point);
  if (!factors.empty()) return;
  const bool is_split =
      part.offers.linear || (part.offers.cone && part.compressed_size() == part.size);
  leaves_.push_back({part, scale, Index(list.size()), is_split});
  has_cone |= part.offers.cone;
  has_bends |= !is_split && !part.offers.cone;
  const Index size = is_split ? 1 : part.size,
              own = is_split ? 1 : part.any_basis_at(point + offset)->dimension;
  largest_size_ = std::max(largest_size_, size);
  for (Index at = offset; at < offset + part.size; at += size) {
    site_of_entry.insert(site_of_entry.end(), std::size_t(size), Place(list.size()));
    site_of_unknown.insert(site_of_unknown.end(), std::size_t(own), Place(list.size()));
    list.push_back({Place(dimension), Place(own), Place(at), Place(size), basis_size_});
    dimension += own;
    basis_size_ += size * own;
    work += 0.5 * double(size) * double(own) * double(own);
  }
}

// Calls body(leaf, site, lane, room) for the sites that are whole manifolds. The room is for four
// of the largest points.
template <class Body>
void Sites::for_whole_sites(LaneMask problems, const Body& body, bool may_share) const {
  const auto run = [&](Index, Index first, Index count) {
    const Vector room(4 * largest_size_);
    for (const Leaf* leaf = leaves_.data() + first; count-- > 0; ++leaf) {
      if (leaf->is_split) continue;
      group.for_each(problems,
                     [&](Index lane) { body(*leaf, list[leaf->site], lane, room.data()); });
    }
  };
  const auto count = Index(leaves_.size());
  may_share&& group.width == 1 ? Chunks(count, kSites.cost, 8, 64).run(run) : run(0, 0, count);
}

void Sites::visit(const Field& x, LaneMask problems) {
  for (const Leaf& leaf : leaves_) {
    const Site& site = list[leaf.site];
    const Index w = group.width, count = leaf.is_split ? leaf.manifold.size * w : 0;
    const double* from = x.data() + site.offset * w;
    if (leaf.manifold.offers.linear) {
      double* to = lengths.data() + site.first * w;
      for (Index k = 0; k < count; ++k) to[k] = leaf.scale * std::abs(from[k]);
    } else {
      scale(count, 1 / leaf.scale, from, basis.data() + site.basis * w);
    }
  }
  for_whole_sites(problems, [&](const Leaf& leaf, const Site& site, Index lane, double* point) {
    const Index d = site.dimension;
    const Vector axes(d * d, 0.0), ambient(d * site.size);
    for (Index j = 0; j < d; ++j) axes[j * (d + 1)] = 1;
    x.read(lane, site.offset, site.size, point);
    leaf.manifold.any_basis_at(point)->from_coordinates(d, axes, frames(site, lane));
    leaf.manifold.from_frame(d, point, {frames(site, lane), site.size}, ambient);
    Index unknown = site.first + curved_dimension(leaf);
    for (const Index entry : leaf.manifold.flat_entries)
      lengths.at(unknown++, lane) = leaf.scale * std::abs(point[entry]);
    const double shrink = 1 / leaf.scale;
    for (Index a = 0; a < site.size; ++a) {
      for (Index j = 0; j < d; ++j)
        basis.at(site.basis + a * d + j, lane) = shrink * ambient[j * site.size + a];
    }
  });
}

void Sites::add_gradient(const Field& ambient, const Field& out) const {
  if (is_plain) return add_scaled(out.packs * kLanes, 1.0, ambient.data(), out.data());
  group.by_entries([&](auto entry) {
    using T = decltype(entry);
    for (const Site& site : list) {
      for (Index a = 0; a < site.size; ++a) {
        add_scaled<T>(site.dimension, ambient.data<T>()[site.offset + a],
                      basis.data<T>() + site.basis + a * site.dimension,
                      out.data<T>() + site.first);
      }
    }
  });
}

void Sites::to_frame(Index lane, const double* coordinates, double* out) const {
  for (const Leaf& leaf : leaves_) {
    const Site& site = list[leaf.site];
    leaf.is_split ? copy(leaf.manifold.size, coordinates + site.first, out + site.offset)
                  : zero(site.size, out + site.offset);
    for (Index j = 0; !leaf.is_split && j < site.dimension; ++j) {
      add_scaled(site.size, coordinates[site.first + j], frames(site, lane) + j * site.size,
                 out + site.offset);
    }
  }
}

void Sites::from_frame(Index lane, const double* frame, double* out) const {
  for (const Leaf& leaf : leaves_) {
    const Site& site = list[leaf.site];
    if (leaf.is_split) copy(leaf.manifold.size, frame + site.offset, out + site.first);
    for (Index j = 0; !leaf.is_split && j < site.dimension; ++j)
      out[site.first + j] = dot(site.size, frames(site, lane) + j * site.size, frame + site.offset);
  }
}

void Sites::to_ambient(Index lane, const double* coordinates, double* out) const {
  for (const Site& site : list) {
    for (Index a = 0, at = site.basis; a < site.size; ++a) {
      double sum = 0;
      for (Index j = 0; j < site.dimension; ++j)
        sum += basis.at(at++, lane) * coordinates[site.first + j];
      out[site.offset + a] = sum;
    }
  }
}

void Sites::from_gradient(Index lane, const double* ambient, double* out) const {
  zero(dimension, out);
  for (const Site& site : list) {
    for (Index a = 0, at = site.basis; a < site.size; ++a) {
      for (Index j = 0; j < site.dimension; ++j)
        out[site.first + j] += basis.at(at++, lane) * ambient[site.offset + a];
    }
  }
}

void Sites::bend(const Field& x, const Field& gradient, LaneMask problems,
                 const AddBlock& add) const {
  for_whole_sites(problems, [&](const Leaf& leaf, const Site& site, Index lane, double* point) {
    double *pull = point + site.size, *product = pull + site.size;
    if (leaf.manifold.offers.cone) return;
    const Index d = site.dimension;
    const Vector block(d * d);
    x.read(lane, site.offset, site.size, point);
    gradient.read(lane, site.offset, site.size, pull);
    scale<double>(site.size, 1 / leaf.scale / leaf.scale, pull, pull);
    if (!leaf.manifold.weingarten_matrix(point, pull, block)) {
      Hessian hessian(leaf.manifold, point, 0);
      hessian.add_euclidean(1, pull, {});
      const double* axes = frames(site, lane);
      for (Index i = 0; i < d; ++i) {
        hessian.apply(axes + i * site.size, product);
        for (Index j = 0; j <= i; ++j)
          block[i * d + j] = dot(site.size, axes + j * site.size, product);
      }
    }
    add(leaf.site, lane, block);
  });
}

Lane Sites::longest_multiple(const Field& x, const Field& v, Lane most, LaneMask problems,
                             LaneMask& meets_edge) const {
  Lane longest = most, to_edge = most;
  const auto limit = [&](Lane& bound, Index lane, double multiple) {
    if (multiple < bound[lane]) group.set(bound, lane, multiple);
  };
  for (const Leaf& leaf : leaves_) {
    for (Index k = 0; leaf.is_split && leaf.manifold.offers.cone && k < leaf.manifold.size; ++k) {
      group.for_each(problems, [&](Index lane) {
        const double own = v.at(list[leaf.site].first + k, lane) / leaf.scale;
        if (own < 0) limit(to_edge, lane, -kSites.to_edge / own);
      });
    }
  }
  const auto limit_site = [&](const Leaf& leaf, const Site& site, Index lane, double* step) {
    double *point = step + site.size, *change = point + site.size, *end = change + site.size;
    v.read(lane, site.first, site.dimension, step);
    const double norm = length(curved_dimension(leaf), step) / leaf.scale;
    if (!leaf.manifold.offers.cone)
      return limit(longest, lane, leaf.manifold.longest_step() / norm);
    limit(longest, lane, kSites.growth / norm);
    for (Index j = 0; shears[lane] && j < site.dimension; ++j) {
      const double own = step[j] * identity.at(site.first + j, lane);
      if (own < 0) limit(to_edge, lane, -kSites.to_edge / own);
    }
    if (shears[lane] || !(most[lane] * norm > kSites.to_edge)) return;
    x.read(lane, site.offset, site.size, point);
    for (Index a = 0; a < site.size; ++a) {
      change[a] = 0;
      for (Index j = 0; j < site.dimension; ++j)
        change[a] += basis.at(site.basis + a * site.dimension + j, lane) * step[j];
    }
    const auto stays = [&](double t) {
      combine(site.size, 1, point, t / kSites.to_edge, change, end);
      return std::isfinite(leaf.manifold.log_determinant(end));
    };
    double low = kSites.to_edge / norm, high = std::min(longest[lane], to_edge[lane]);
    if (low >= high || stays(high)) return;
    for (int round = 0; round < kSites.edge_rounds; ++round) {
      const double middle = std::sqrt(low * high);
      (stays(middle) ? low : high) = middle;
    }
    limit(to_edge, lane, low);
  };
  for_whole_sites(problems, limit_site, false);
  meets_edge = to_edge < longest;
  return smaller(longest, to_edge);
}

LaneMask Sites::move(const Field& x, const Field& step, LaneMask problems, const Field& out) const {
  if (is_plain) {
    for (Index p = 0; p < x.packs; ++p) out[p] = problems ? x[p] + step[p] : out[p];
    return problems & has_finite_entries(group, out);
  }
  std::atomic<unsigned> invalid{0};
  const auto move_leaf = [&](const Leaf& leaf, const Site& site, Index lane, double* point) {
    const Manifold& own = leaf.manifold;
    double *frame = point + own.size, *end = frame + own.size;
    x.read(lane, site.offset, own.size, point);
    if (leaf.is_split || (own.offers.cone && !shears[lane])) {
      const Index d = site.dimension;
      for (Index a = 0; a < own.size; ++a) {
        const Index first = site.first + (leaf.is_split ? a : 0);
        double change = 0;
        for (Index j = 0; j < d; ++j)
          change += basis.at(site.basis + a * d + j, lane) * step.at(first + j, lane);
        end[a] = point[a] + change;
      }
    } else {
      zero<double>(own.size, frame);
      for (Index j = 0; j < site.dimension; ++j) {
        add_scaled<double>(own.size, step.at(site.first + j, lane) / leaf.scale,
                           frames(site, lane) + j * own.size, frame);
      }
      own.offers.cone ? own.shear(point, frame, end) : own.move(point, frame, end);
    }
    out.write(lane, site.offset, own.size, end);
    if (!own.contains(end)) invalid |= 1u << lane;
  };
  for_whole_sites(problems, move_leaf);
  for (const Leaf& leaf : leaves_) {
    if (!leaf.is_split) continue;
    const Vector room(3 * leaf.manifold.size);
    group.for_each(problems, [&](Index lane) { move_leaf(leaf, list[leaf.site], lane, room); });
  }
  group.for_each(problems, [&](Index lane) { group.set(problems, lane, !(invalid >> lane & 1)); });
  return problems;
}

Lane Sites::log_determinant(const Field& x, LaneMask problems) const {
  Lane sum{};
  for (const Leaf& leaf : leaves_) {
    if (!leaf.manifold.offers.cone) continue;
    const Vector point(leaf.manifold.size);
    group.for_each(problems, [&](Index lane) {
      x.read(lane, list[leaf.site].offset, leaf.manifold.size, point);
      group.set(sum, lane, sum[lane] + leaf.manifold.log_determinant(point));
    });
  }
  return sum;
}

void Sites::cone_axes(const Field& x, double factor, LaneMask problems, const Field& out) const {
  for (const Leaf& leaf : leaves_) {
    const Manifold& own = leaf.manifold;
    if (!own.offers.cone) continue;
    const Site& site = list[leaf.site];
    const Vector point(own.size), coordinates(own.size), axis(own.size);
    group.for_each(problems, [&](Index lane) {
      x.read(lane, site.offset, own.size, point);
      identity.read(lane, site.first, own.compressed_size(), coordinates);
      own.expand(1, coordinates, axis);
      const double largest = *std::max_element(point.data(), point + own.size);
      scale<double>(own.size, factor * leaf.scale / largest, axis, axis);
      out.write(lane, site.offset, own.size, axis);
    });
  }
}

}  // namespace rprox
