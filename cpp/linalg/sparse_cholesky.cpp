// Left-looking, by supernodes (Ng and Peyton). The factor holds the reciprocals of its diagonal.
// Threads share the subtrees, and then the rows of each large supernode above them.

#include "linalg/sparse_cholesky.hpp"

#include <atomic>

#include "linalg/vectors.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index columns = 6;       // of a tile, whose two Lanes of sums for each then fill the registers
  Index cached_rows = 32;  // that stay in the first cache while they meet all columns
  Index shared_rows = 96;  // of a supernode, that a thread takes at a time
  Index least_shared_width = 12;
} kPanels;

// Some rows of finished columns, which lie `stride` apart.
struct PanelRows {
  const double* data;
  Index stride, depth;
};

// Subtracts the products of some rows with a few others. Row r goes to entry places[r] of each
// target.
template <int Width>
[[gnu::noinline]] void subtract_products(PanelRows source, Index first_column, Index columns,
                                         Index begin, Index end, const Place* places,
                                         double* const* targets) {
  Index offsets[Width];
  for (int c = 0; c < Width; ++c) offsets[c] = first_column + std::min<Index>(c, columns - 1);
  const auto tile = [&](auto lanes, Index r, const auto& read_last) RPROX_INLINE {
    constexpr int kCount = decltype(lanes)::value;
    Lane sums[Width][kCount];
#pragma GCC unroll 6
    for (auto& line : sums) {
      for (Lane& sum : line) sum = Lane{};
    }
    const double* column = source.data;
    for (Index q = 0; q < source.depth; ++q, column += source.stride) {
      Lane own[kCount];
      if (kCount > 1)
        __builtin_prefetch(
            reinterpret_cast<const void*>(std::uintptr_t(column + r) + 3 * sizeof own / 2));
      for (int k = 0; k < kCount; ++k)
        own[k] = k + 1 < kCount ? load(column + r) : read_last(column + r + k * kLanes);
#pragma GCC unroll 6
      for (int c = 0; c < Width; ++c) {
        const Lane factor = splat<Lane>(column[offsets[c]]);
        for (int k = 0; k < kCount; ++k) sums[c][k] += factor * own[k];
      }
    }
#pragma GCC unroll 2
    for (int k = 0; k < kCount; ++k, r += kLanes) {
      const Index used = std::min<Index>(kLanes, end - r), place = places[r];
      const bool is_run = used == kLanes && places[r + kLanes - 1] == place + kLanes - 1;
#pragma GCC unroll 6
      for (int c = 0; c < Width; ++c) {
        if (c >= columns) break;
        if (is_run) {
          store(targets[c] + place, load(targets[c] + place) - sums[c][k]);
        } else {
          double parts[kLanes];
          store(parts, sums[c][k]);
          for (Index i = 0; i < used; ++i) targets[c][places[r + i]] -= parts[i];
        }
      }
    }
  };
  constexpr std::integral_constant<int, 1> one;
  constexpr std::integral_constant<int, 2> two;
  Index r = begin;
  for (; r + 2 * kLanes <= end; r += 2 * kLanes)
    tile(two, r, [](const double* from) { return load(from); });
  const auto read_rest = [rest = (end - r - 1) % kLanes + 1](const double* from) {
    return load_first(from, rest);
  };
  if (r < end) end - r > kLanes ? tile(two, r, read_rest) : tile(one, r, read_rest);
}

// The same for any number of columns, whose targets are column places[c] of a panel.
void subtract_update(PanelRows source, Index first, Index columns, Index begin, Index end,
                     const Place* places, double* panel, Index height) {
  const Index step = columns > kPanels.columns ? kPanels.cached_rows : end - begin;
  for (; begin < end; begin += step) {
    const Index bottom = std::min(begin + step, end);
    for (Index c = first; c < std::min(first + columns, bottom); c += kPanels.columns) {
      const Index count = std::min(kPanels.columns, first + columns - c);
      double* targets[kPanels.columns];
      for (Index k = 0; k < count; ++k) targets[k] = panel + places[c + k] * height;
      const auto subtract = count > 3   ? subtract_products<6>
                            : count > 1 ? subtract_products<3>
                                        : subtract_products<1>;
      subtract(source, c, count, std::max(begin, c), bottom, places, targets);
    }
  }
}

}  // namespace

// With the working memory of one thread.
class SparseCholesky::Factorisation {
 public:
  Factorisation(const SparseCholesky& analysis, const double* matrix, const double* diagonal,
                double* factor)
      : of_(analysis),
        matrix_(matrix),
        diagonal_(diagonal),
        factor_(factor),
        local_(Index(of_.position_.size())),
        places_(of_.tallest_) {}

  bool run(Index task, bool shares) {
    for (const Place* k = of_.tasks_.begin(task); k < of_.tasks_.end(task); ++k) {
      const Columns& node = of_.nodes_[*k];
      const bool is_wide = node.width >= kPanels.least_shared_width;
      if (is_wide || *k % 4096 == 4095) checkpoint();
      for (Place r = 0; r < node.height; ++r) local_[of_.rows_[node.rows + r]] = r;
      const Index rest = shares && is_wide ? node.height - node.width : 0;
      if (!write_rows(*k, 0, node.height - rest, places_)) return false;
      const Index parts = 2 * divide_up(rest, 2 * kPanels.shared_rows);
      if (parts == 0) continue;
      parallel_for(parts, 20.0 * double(rest * node.width), [&](Index part) {
        write_rows(*k, node.width + rest * part / parts, node.width + rest * (part + 1) / parts,
                   Buffer<Place>(of_.tallest_));
      });
    }
    return true;
  }

 private:
  // Finishes these rows of a supernode. They hold its diagonal, or lie below it once that is done.
  bool write_rows(Place k, Index begin, Index end, Place* places) const {
    if (begin == end) return true;
    const Columns& node = of_.nodes_[k];
    const Index height = node.height;
    double* panel = factor_ + node.values;
    const auto among = [&, own = of_.rows_.data() + node.rows](const Place* rows, Index length) {
      return std::pair<Index, Index>(
          begin == 0 ? 0 : std::lower_bound(rows, rows + length, own[begin]) - rows,
          end == height ? length : std::lower_bound(rows, rows + length, own[end]) - rows);
    };
    for (Index c = 0; c < node.width; ++c) {
      const Columns& block = of_.blocks_[of_.block_of_[node.first + c]];
      const Place* rows = of_.block_rows_.data() + block.rows;
      const Index own = node.first + c - block.first;
      const double* from = matrix_ + column_start(block, own);
      double* column = panel + c * height;
      zero(end - begin, column + begin);
      const auto [first, last] = among(rows, block.height);
      for (Index r = std::max(first, own); r < last; ++r) column[local_[rows[r]]] = from[r];
      if (begin == 0 && diagonal_) column[c] += diagonal_[of_.original_[node.first + c]];
    }

    for (Index u = of_.update_starts_[k]; u < of_.update_starts_[k + 1]; ++u) {
      const auto [index, from, columns] = of_.updates_[u];
      const Columns& source = of_.nodes_[index];
      const Place* rows = of_.rows_.data() + source.rows + from;
      const double* data = factor_ + source.values + from;
      const auto [first, last] = among(rows, source.height - from);
      if (source.width == 1 && last - first <= kLanes) {
        for (Index c = 0; c < columns; ++c) {
          double* column = panel + Index(rows[c] - node.first) * height;
          for (Index r = std::max(first, c); r < last; ++r)
            column[local_[rows[r]]] -= data[c] * data[r];
        }
        continue;
      }
      for (Index c = 0; c < columns; ++c) places[c] = rows[c] - node.first;
      for (Index r = std::max<Index>(first, columns); r < last; ++r) places[r] = local_[rows[r]];
      subtract_update({data, source.height, source.width}, 0, columns, first, last, places, panel,
                      height);
    }

    for (Index r = 0; node.width > kPanels.columns && r < end; ++r) places[r] = Place(r);
    for (Index left = 0; left < node.width; left += kPanels.columns) {
      const Index count = std::min<Index>(kPanels.columns, node.width - left);
      if (left > 0)
        subtract_update({panel, height, left}, left, count, begin, end, places, panel, height);
      for (Index c = left; c < left + count; ++c) {
        double *column = panel + c * height, *first = panel + left * height;
        if (begin == 0) {
          for (const double* earlier = first; earlier < column; earlier += height)
            column[c] -= earlier[c] * earlier[c];
          if (!(column[c] > 0 && column[c] < kInfinity)) return false;
          column[c] = 1 / std::sqrt(column[c]);
        }
        const Index top = std::max(begin, c + 1);
        for_lanes(end - top, [&](auto read, Index at, Index slots) RPROX_INLINE {
          Lane sum = read(column + top);
          for (const double* earlier = first; earlier < column; earlier += height)
            sum -= earlier[c] * read(earlier + top);
          store_first(column + top + at, column[c] * sum, slots);
        });
      }
    }
    return true;
  }

  const SparseCholesky& of_;
  const double *matrix_, *diagonal_;
  double* factor_;
  const Buffer<Place> local_;  // of each row, within the current supernode
  const Buffer<Place> places_;
};

bool SparseCholesky::factorise(const double* matrix, const double* diagonal, double* factor) const {
  const Index subtrees = tasks_.rows() - 1;
  std::atomic<bool> is_definite{true};
  if (subtrees > 0) {
    parallel_for(subtrees, 0.1 * work + double(factor_entries), [&](Index task) {
      if (is_definite && !Factorisation(*this, matrix, diagonal, factor).run(task, false))
        is_definite = false;
    });
  }
  return is_definite && Factorisation(*this, matrix, diagonal, factor).run(subtrees, true);
}

void SparseCholesky::solve(const double* factor, double* x) const {
  const auto n = Index(position_.size());
  const Vector y(n), part(tallest_ + kLanes);
  for (Index i = 0; i < n; ++i) y[position_[i]] = x[i];
  for (const Columns& node : nodes_) {
    const Place* rows = rows_.data() + node.rows;
    const double* column = factor + node.values;
    if (node.width == 1) {
      const double own = y[node.first] *= column[0];
      for (Index r = 1; r < node.height; ++r) y[rows[r]] -= own * column[r];
      continue;
    }
    double* own = y + node.first;
    for (Index c = 0; c < node.width; ++c) {
      own[c] *= column[c * (node.height + 1)];
      for (Index r = c + 1; r < node.width; ++r) own[r] -= own[c] * column[c * node.height + r];
    }
    const Index rest = node.height - node.width;
    zero<double>(rest + kLanes, part);
    for (Index left = 0; left < node.width; left += kPanels.columns) {
      const Index right = std::min<Index>(left + kPanels.columns, node.width);
      for_lanes(rest, [&](auto read, Index at, Index) RPROX_INLINE {
        Lane sum = load(part + at);
        for (Index c = left; c < right; ++c)
          sum += own[c] * read(column + c * node.height + node.width);
        store(part + at, sum);
      });
    }
    for (Index r = 0; r < rest; ++r) y[rows[node.width + r]] -= part[r];
  }
  for (auto node = nodes_.rbegin(); node != nodes_.rend(); ++node) {
    const Place* rows = rows_.data() + node->rows;
    if (node->width == 1) {
      const double* column = factor + node->values;
      double sum = y[node->first];
      for (Index r = node->height - 1; r > 0; --r) sum -= column[r] * y[rows[r]];
      y[node->first] = sum * column[0];
      continue;
    }
    const Index width = node->width, height = node->height;
    const double* panel = factor + node->values;
    double* own = y + node->first;
    for (Index r = width; r < height; ++r) part[r - width] = y[rows[r]];
    for (Index left = 0; left < width; left += 3) {
      const double* columns[3];
      for (Index k = 0; k < 3; ++k)
        columns[k] = panel + std::min(left + k, width - 1) * height + width;
      Lane sums[3] = {};
      for_lanes(height - width, [&](auto read, Index, Index) RPROX_INLINE {
        const Lane known = read(part.data());
        for (int k = 0; k < 3; ++k) sums[k] += known * read(columns[k]);
      });
      for (Index k = 0; k < 3 && left + k < width; ++k) own[left + k] -= total(sums[k]);
    }
    for (Index c = width - 1; c >= 0; --c) {
      own[c] *= panel[c * (height + 1)];
      for (Index r = 0; r < c; ++r) own[r] -= own[c] * panel[r * height + c];
    }
  }
  for (Index i = 0; i < n; ++i) x[i] = y[position_[i]];
}

}  // namespace rprox
