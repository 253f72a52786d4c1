// Tile by tile. Where the manifold has a chart, a tile of versines is one matrix product, which
// errs by a few epsilon of its terms. Pairs for which that is too much go through `dist`.

#include "manifolds/distance_table.hpp"

#include <atomic>
#include <tuple>

#include "linalg/elementary.hpp"
#include "linalg/products.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

// Consecutive points, in the chart if it is used.
struct ChartedPoints {
  Items points;
  Index count;
  Vector coordinates, heights;  // u and a of Manifold::chart
};

class DistanceTiles {
 public:
  DistanceTiles(const Manifold& manifold, Index rows, Index columns, Items q)
      : manifold_(manifold),
        n(std::min(rows, columns) >= 4 ? manifold.chart_size : 0),
        by_columns_(n == 0 && columns < 32 && rows > 2 * columns),
        curvature_(manifold.least_curvature),
        radius_(curvature_ == 0 ? 1 : 1 / std::sqrt(std::abs(curvature_))),
        rounding_(1 + 0.12 * std::sqrt(double(n))),
        center_(n > 0 ? manifold.size : 0, 0.0) {
    const Index group = manifold.group, size = manifold.size;
    cost = n > 0 ? 2 + 0.2 / kLanes * double(n) : manifold.cost;
    if (n > 0) {
      width = height = 8 * std::clamp<Index>(32768 / n, 2, 24);
    } else {
      width = group * std::clamp<Index>(Index(1e6 / cost) / group, 1, 512 / group);
      height = std::clamp<Index>(Index(2e4 / cost), 1, 16);
      if (by_columns_) std::swap(width, height);
    }
    if (n == 0) return;
    // Offsets from one point are averaged, so that a constant coordinate stays exact.
    const Index samples = std::min<Index>(columns, 32);
    for (Index k = 0; k < samples; ++k) {
      const double* x = q[k * (columns / samples)];
      for (Index i = 0; i < size; ++i) center_[i] += (x[i] - q[0][i]) / double(samples);
    }
    add_scaled(size, 1.0, q[0], center_.data());
  }

  ChartedPoints prepare(Items x, Index count) const {
    ChartedPoints block{x, count, Vector(count * n), Vector(n > 0 ? count : 0)};
    for (Index i = 0; n > 0 && i < count; ++i) {
      block.heights[i] = manifold_.chart(center_, x[i], block.coordinates + i * n);
    }
    return block;
  }

  Vector products(const ChartedPoints& p, const ChartedPoints& q) const {
    Vector tile(p.count * q.count);
    multiply_rectangular(p.count, q.count, n, plain<double>(p.coordinates, n),
                         adjoint<double>(q.coordinates, n), tile);
    return tile;
  }

  template <class T>
  struct Versine {
    T value, terms;
  };

  template <class T>
  [[gnu::always_inline]] Versine<T> versine(double a, T b, T product) const {
    const T terms = a + b * (curvature_ < 0 ? 1 + a : 1);
    return {terms - product, terms};
  }

  // The distance errs by epsilon terms / sine, where the sine is the slope of the versine.
  template <class T>
  [[gnu::always_inline]] auto is_accurate(Versine<T> versine, double a, T b) const {
    const T x = versine.value, error = rounding_ * versine.terms;
    const auto is_large =
        x > (curvature_ < 0 ? smaller(error, splat<T>(1.0)) : error) * 0x1p-8 + 1e-200;
    if (curvature_ == 0) return is_large & (x < 1e280);
    if (curvature_ > 0) return is_large & (error * error < 9.0 * x * (2.0 - x));
    const T allowed = 16.0 * (1.0 + larger(b, splat<T>(a)));
    return is_large & (x < 1e70) & (error * error < allowed * allowed * x * (2.0 + x));
  }

  double versine_of(double distance) const {
    const double half = 0.5 * distance / radius_;
    const double sine = curvature_ == 0 ? half : curvature_ > 0 ? std::sin(half) : std::sinh(half);
    return 2 * sine * sine;
  }

  // Row i has its first length(i) entries written. False if one is not finite.
  template <class Length>
  bool write(const ChartedPoints& p, const ChartedPoints& q, const Length& length, double* out,
             Index stride) const {
    if (by_columns_) {
      const Vector column(p.count);
      for (Index j = 0; j < q.count; ++j) {
        manifold_.dist(p.count, q.points[j], p.points, column);
        if (!all_finite(p.count, column)) return false;
        for (Index i = 0; i < p.count; ++i) out[i * stride + j] = column[i];
      }
      return true;
    }
    const Vector tile = n > 0 ? products(p, q) : Vector();
    const Buffer<Index> close(q.count);
    const Vector careful(q.count);
    bool finite = true;
    for (Index i = 0; i < p.count; ++i, out += stride) {
      const Index count = length(i);
      if (count <= 0) continue;
      if (n == 0) {
        manifold_.dist(count, p.points[i], q.points, out);
        finite &= all_finite(count, out);
        continue;
      }
      const Index redone =
          convert_row(count, p.heights[i], q.heights, tile + i * q.count, out, close);
      if (redone == 0) continue;
      manifold_.dist(redone, p.points[i], {q.points.data, q.points.stride, close}, careful);
      finite &= all_finite(redone, careful);
      for (Index k = 0; k < redone; ++k) out[close[k]] = careful[k];
    }
    return finite;
  }

  const Manifold& manifold_;
  const Index n;  // 0 if no chart is used
  Index height, width;
  double cost;  // of one pair

 private:
  // Lists in `close` the columns that are not accurate, and returns their number.
  Index convert_row(Index count, double a, const double* heights, double* products, double* out,
                    Index* close) const {
    Index listed = 0;
    for_lanes(count, [&](auto read, Index at, Index slots) RPROX_INLINE {
      const Lane b = read(heights);
      const Versine<Lane> x = versine(a, b, read(products));
      const LaneMask accurate = is_accurate(x, a, b);
      store_first(products + at, x.value, slots);
      __builtin_prefetch(out + at, 1);
      if (!any(~accurate)) return;
      for (Index i = 0; i < slots; ++i) {
        close[listed] = at + i;
        listed += !accurate[i];
      }
    });
    // Short loops, so that several rounds overlap.
    const auto map = [count](const double* from, double* to, const auto& function) RPROX_INLINE {
      for_lanes(count, [&](auto read, Index at, Index slots)
                           RPROX_INLINE { store_first(to + at, function(read(from)), slots); });
    };
    const double radius = radius_;
    if (curvature_ == 0) {
      map(products, out, [](Lane x) { return root(2.0 * x); });
    } else if (curvature_ > 0) {
      map(products, out, [=](Lane x) { return radius * angle_from_versine(x, 2.0 - x); });
    } else {
      map(products, products, [](Lane x) { return x + quick_root(x * (x + 2.0)); });
      map(products, out, [=](Lane x) { return radius * log_one_plus(x); });
    }
    return listed;
  }

  const bool by_columns_;  // a few columns would not fill the Lanes
  const double curvature_, radius_, rounding_;
  const Vector center_;
};

// Ordered by a key that rises with the distance. Where keys overflow or underflow, the
// distance decides; elsewhere it is not yet known, and negative.
struct Neighbor {
  bool operator<(const Neighbor& other) const {
    return std::tie(key, distance, index) < std::tie(other.key, other.distance, other.index);
  }

  double key, distance;
  Index index;
};

// The k nearest so far, in a heap with the farthest first.
struct Shortlist {
  void offer(const Neighbor& candidate) const {
    if (!(candidate < *heap)) return;
    Index at = 0;
    for (Index child = 1; child < k; child = 2 * at + 1) {
      child += child + 1 < k && heap[child] < heap[child + 1];
      if (!(candidate < heap[child])) break;
      heap[std::exchange(at, child)] = heap[child];
    }
    heap[at] = candidate;
  }

  Neighbor* heap;
  Index k;
};

constexpr Neighbor kNobody{kInfinity, kInfinity, -1};

// Offers the points of q, which start at index `first`, to the lists of the points of p.
bool search_tile(const DistanceTiles& tiles, const ChartedPoints& p, const ChartedPoints& q,
                 Index first, Neighbor* lists, Index k) {
  if (tiles.n == 0) {
    const Vector tile(p.count * q.count);
    const bool finite = tiles.write(p, q, [&](Index) { return q.count; }, tile, q.count);
    for (Index i = 0; i < p.count; ++i) {
      const double* row = tile + i * q.count;
      for (Index j = 0; j < q.count; ++j)
        Shortlist{lists + i * k, k}.offer({row[j], row[j], first + j});
    }
    return finite;
  }
  const Vector tile = tiles.products(p, q);
  for (Index i = 0; i < p.count; ++i) {
    const Shortlist list{lists + i * k, k};
    const double a = p.heights[i];
    for_lanes(q.count, [&](auto read, Index at, Index slots) RPROX_INLINE {
      const Lane b = read(q.heights);
      const auto x = tiles.versine(a, b, read(tile + i * q.count));
      const LaneMask beaten = x.value - 1e-12 * x.terms > list.heap->key + 1e-200;
      if (!any(~beaten)) return;
      const LaneMask accurate = tiles.is_accurate(x, a, b);
      for (unsigned rest = slot_bits(~beaten) & ((1u << slots) - 1); rest; rest &= rest - 1) {
        const int slot = __builtin_ctz(rest);
        Neighbor candidate{x.value[slot], -1, first + at + slot};
        if (!accurate[slot]) {
          candidate.distance = tiles.manifold_.distance(p.points[i], q.points[at + slot]);
          candidate.key = tiles.versine_of(candidate.distance);
        }
        list.offer(candidate);
      }
    });
  }
  return true;
}

// Turns the lists of `count` points into rows of the result, with the distances of `dist`.
bool finish_lists(const DistanceTiles& tiles, Index count, Items p, Items q, Neighbor* lists,
                  Index k, double* distances, Index* indices) {
  const Index total = count * k;
  if (tiles.n > 0) {
    const Buffer<Index> owners(total);
    for (Index i = 0; i < total; ++i) {
      owners[i] = i / k;
      indices[i] = std::max<Index>(lists[i].index, 0);
    }
    tiles.manifold_.dist(total, {p.data, p.stride, owners}, {q.data, q.stride, indices}, distances);
    if (!all_finite(total, distances)) return false;
    for (Index i = 0; i < total; ++i) lists[i].key = lists[i].distance = distances[i];
  }
  for (Index i = 0; i < total; i += k) std::sort(lists + i, lists + i + k);
  for (Index i = 0; i < total; ++i) {
    distances[i] = lists[i].distance;
    indices[i] = lists[i].index;
  }
  return std::count(indices, indices + total, kNobody.index) == 0;
}

}  // namespace

bool pairwise_distances(const Manifold& manifold, Index rows, Items p, Index columns, Items q,
                        bool symmetric, double* out) {
  const DistanceTiles tiles(manifold, rows, columns, q);
  // A task is a few tiles of one strip of rows, so that any shape of result splits over threads.
  const Index strips = divide_up(rows, tiles.height);
  const Index span = tiles.width * (tiles.n > 0 && strips >= 8 ? 8 : 1);
  const Index across = divide_up(columns, span);
  const double cost = tiles.cost * double(rows) * double(columns) / (symmetric ? 2 : 1);
  std::atomic<bool> finite{true};
  parallel_for(strips * across, cost, [&](Index task) {
    const Index top = task / across * tiles.height, bottom = std::min(top + tiles.height, rows);
    const Index begin = task % across * span,
                end = std::min(begin + span, symmetric ? bottom : columns);
    if (begin >= end) return;
    const ChartedPoints strip = tiles.prepare(p.from(top), bottom - top);
    for (Index left = begin; left < end; left += tiles.width) {
      const Index width = std::min(tiles.width, end - left);
      const auto length = [&](Index i) {
        return symmetric ? std::min(width, top + i - left) : width;
      };
      if (!tiles.write(strip, tiles.prepare(q.from(left), width), length,
                       out + top * columns + left, columns)) {
        finite = false;
      }
      for (Index j = left; symmetric && j < left + width; ++j) {
        if (j >= top) out[j * columns + j] = 0;
        for (Index i = std::max(top, j + 1); i < bottom; ++i)
          out[j * columns + i] = out[i * columns + j];
      }
    }
  });
  return finite;
}

bool nearest_points(const Manifold& manifold, Index rows, Items p, Index columns, Items q, Index k,
                    double* distances, Index* indices) {
  const DistanceTiles tiles(manifold, rows, columns, q);
  // A few strips are searched in several ranges of columns, whose lists are then merged.
  const Index strips = divide_up(rows, tiles.height);
  const Index wanted =
      std::clamp<Index>(columns / std::max(64 * k, tiles.width), 1, divide_up(8, strips));
  const Index span = divide_up(divide_up(columns, wanted), tiles.width) * tiles.width;
  const Index ranges = divide_up(columns, span);
  const Buffer<Neighbor> kept(ranges > 1 ? ranges * rows * k : 0);
  std::atomic<bool> finite{true};
  parallel_for(strips * ranges, tiles.cost * double(rows) * double(columns), [&](Index task) {
    const Index top = task % strips * tiles.height, count = std::min(tiles.height, rows - top);
    const Index range = task / strips, end = std::min((range + 1) * span, columns);
    const ChartedPoints strip = tiles.prepare(p.from(top), count);
    const Buffer<Neighbor> lists(count * k, kNobody);
    for (Index left = range * span; left < end; left += tiles.width) {
      checkpoint();
      const ChartedPoints tile = tiles.prepare(q.from(left), std::min(tiles.width, end - left));
      if (!search_tile(tiles, strip, tile, left, lists, k)) finite = false;
    }
    if (ranges > 1) return copy(count * k, lists.data(), kept + (range * rows + top) * k);
    if (!finish_lists(tiles, count, strip.points, q, lists, k, distances + top * k,
                      indices + top * k))
      finite = false;
  });
  if (ranges == 1) return finite;
  for (Index i = rows * k; i < ranges * rows * k; ++i) {
    Shortlist{kept + i / k % rows * k, k}.offer(kept[i]);
  }
  return finish_lists(tiles, rows, p, q, kept, k, distances, indices) && finite;
}

}  // namespace rprox
