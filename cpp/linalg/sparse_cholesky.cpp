// Left-looking, by supernodes (Ng and Peyton). The factor holds the reciprocals of its diagonal.

#include "linalg/sparse_cholesky.hpp"

#include <numeric>

#include "linalg/products.hpp"
#include "runtime/call.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index widest = 48;          // a panel then stays in the cache, and products do most of the work
  double zero_share = 0.12;   // of a supernode, that may be stored to make it wider
  double small_fill = 1.5;    // times the matrix; no ordering would gain much on such a factor
  Index least_product = 200;  // multiplications; smaller updates are quicker in plain loops
} kSupernodes;

// The elimination tree of the blocks in a given order. Indices are positions in that order.
struct Elimination {
  Elimination(const Pattern& edges, const std::vector<Place>& sizes, std::vector<Place> nodes,
              double most_entries)
      : graph(edges),
        order(std::move(nodes)),
        position(order.size()),
        parent(order.size(), -1),
        size(order.size()),
        below(order.size(), 0) {
    const auto count = Place(order.size());
    for (Place k = 0; k < count; ++k) position[order[k]] = k, size[k] = sizes[order[k]];
    double entries = 0;
    std::vector<Place> seen(order.size(), -1);
    for (Place row = 0; row < count && fits; ++row) {
      entries += 0.5 * size[row] * (size[row] + 1.0);
      for_columns(row, seen, [&](Place column) {
        if (parent[column] < 0) parent[column] = row;
        below[column] += size[row];
        entries += double(size[row]) * size[column];
      });
      fits = entries <= most_entries;
      if (row % 1024 == 1023) checkpoint();
    }
  }

  // Visits the blocks of one row of the factor, which lie on the ways up from those of the matrix.
  template <class Visit>
  void for_columns(Place row, std::vector<Place>& seen, const Visit& visit) const {
    for (const Place* other = graph.begin(order[row]); other < graph.end(order[row]); ++other) {
      for (Place k = position[*other]; k < row && seen[k] != row; k = parent[k]) {
        seen[k] = row;
        visit(k);
      }
    }
  }

  const Pattern& graph;
  std::vector<Place> order, position, parent, size, below;
  bool fits = true;
};

// The given order if it is good, as that of a chain is, and otherwise that of minimum degree.
Elimination eliminate(const Pattern& graph, const std::vector<Place>& sizes, double most_entries) {
  double entries = 0;
  for (Index k = 0; k < graph.rows(); ++k) {
    double width = sizes[k] + 1.0;
    for (const Place* other = graph.begin(k); other < graph.end(k); ++other) width += sizes[*other];
    entries += 0.5 * sizes[k] * width;
  }
  std::vector<Place> given(sizes.size());
  std::iota(given.begin(), given.end(), 0);
  Elimination natural(graph, sizes, std::move(given),
                      std::min(most_entries, kSupernodes.small_fill * entries));
  if (natural.fits || entries > most_entries) return natural;
  return {graph, sizes, minimum_degree_order(graph), most_entries};
}

// Factorises `width` columns of length `height`, which have all their earlier updates.
bool factorise_panel(Index width, Index height, double* panel) {
  for (Index c = 0; c < width; ++c) {
    double* column = panel + c * height;
    Index r = c;
    for (; c > 0 && r + 4 * kLanes <= height; r += 4 * kLanes) {
      Lane sums[4];
      for (int q = 0; q < 4; ++q) sums[q] = load(column + r + q * kLanes);
      for (const double* earlier = panel; earlier < column; earlier += height) {
#pragma GCC unroll 4
        for (int q = 0; q < 4; ++q) sums[q] -= earlier[c] * load(earlier + r + q * kLanes);
      }
      for (int q = 0; q < 4; ++q) store(column + r + q * kLanes, sums[q]);
    }
    for (const double* earlier = panel; earlier < column; earlier += height)
      add_scaled(height - r, -earlier[c], earlier + r, column + r);
    if (!(column[c] > 0 && column[c] < kInfinity)) return false;
    const double reciprocal = 1 / std::sqrt(column[c]);
    for (r = c + 1; r < height; ++r) column[r] *= reciprocal;
    column[c] = reciprocal;
  }
  return true;
}

}  // namespace

SparseCholesky::SparseCholesky(const Pattern& graph, const std::vector<Place>& sizes,
                               double most_entries) {
  const Elimination tree = eliminate(graph, sizes, most_entries);
  if (!(fits = tree.fits)) return;
  const auto count = Place(sizes.size());
  std::vector<Place> firsts(sizes.size() + 1, 0);
  std::partial_sum(tree.size.begin(), tree.size.end(), firsts.begin() + 1);
  for (Place k = 0; k < count; ++k) {
    for (Place i = 0; i < sizes[k]; ++i) position_.push_back(firsts[tree.position[k]] + i);
  }

  // A block joins its parent if that stores few zeros. The last block of a run has all its rows.
  std::vector<Index> ends(sizes.size(), -1), lasts;
  Index listed = 0;
  double width = 0, zeros = 0;
  for (Place k = 0; k < count; ++k) {
    width += tree.size[k];
    if (tree.parent[k] == k + 1) {
      const double height = double(tree.size[k + 1]) + tree.below[k + 1];
      zeros += width * (height - tree.below[k]);
      if (zeros <= kSupernodes.zero_share * width * (height + 0.5 * width)) continue;
    }
    ends[k] = std::exchange(listed, listed + tree.below[k]);
    lasts.push_back(k);
    width = zeros = 0;
  }
  std::vector<Place> lists(std::size_t(listed), 0), seen(sizes.size(), -1), below;
  for (Place row = 0; row < count; ++row) {
    tree.for_columns(row, seen, [&](Place column) {
      for (Place i = firsts[row]; ends[column] >= 0 && i < firsts[row + 1]; ++i)
        lists[ends[column]++] = i;
    });
  }
  Index first = 0;
  for (const Index last : lasts) {
    below.assign(lists.begin() + ends[last] - tree.below[last], lists.begin() + ends[last]);
    add_supernodes(first, firsts[last + 1] - first, below);
    first = firsts[last + 1];
  }
}

void SparseCholesky::add_supernodes(Index first, Index width, const std::vector<Place>& below) {
  Index rows = Index(rows_.size()), height = width + Index(below.size());
  for (Index i = 0; i < width; ++i) rows_.push_back(Place(first + i));
  rows_.insert(rows_.end(), below.begin(), below.end());
  tallest_ = std::max(tallest_, height);
  while (width > 0) {
    const Index own = std::min(width, kSupernodes.widest);
    node_of_.insert(node_of_.end(), std::size_t(own), Place(nodes_.size()));
    nodes_.push_back({Place(first), Place(own), Place(height), rows, entries});
    entries += own * height;
    work += 0.5 * double(own) * double(height) * double(height);
    first += own, rows += own, width -= own, height -= own;
  }
}

Index SparseCholesky::place(Index i, Index j) const {
  const auto [column, row] = std::minmax(position_[i], position_[j]);
  const Supernode& node = nodes_[node_of_[column]];
  const Place* rows = rows_.data() + node.rows;
  const Index direct = row - node.first;
  const Index local = direct < node.height && rows[direct] == row
                          ? direct
                          : std::lower_bound(rows, rows + node.height, row) - rows;
  return node.values + Index(column - node.first) * node.height + local;
}

bool SparseCholesky::factorise(double* matrix) const {
  const auto count = Index(nodes_.size());
  // Each finished supernode waits in the list of the next one that it updates, from row `cursor`.
  const Buffer<Place> head(count, -1), next(count), cursor(count), local(Index(position_.size()));
  const Vector update(kSupernodes.widest * tallest_);
  const auto wait = [&](Place k, Place from) {
    if (from == nodes_[k].height) return;
    cursor[k] = from;
    next[k] = std::exchange(head[node_of_[rows_[nodes_[k].rows + from]]], k);
  };
  for (Place k = 0; k < count; ++k) {
    const Supernode& node = nodes_[k];
    double* panel = matrix + node.values;
    if (node.width == kSupernodes.widest || k % 4096 == 4095) checkpoint();
    for (Place r = 0; r < node.height; ++r) local[rows_[node.rows + r]] = r;
    for (Place d = head[k]; d >= 0;) {
      const Supernode& source = nodes_[d];
      const Place* rows = rows_.data() + source.rows + cursor[d];
      const double* from = matrix + source.values + cursor[d];
      const Index length = source.height - cursor[d], stride = source.height;
      Index columns = 1;
      while (columns < length && rows[columns] < node.first + node.width) ++columns;
      const bool is_large =
          source.width > 1 && columns * length * source.width >= kSupernodes.least_product;
      if (is_large) {
        multiply_rectangular(columns, length, source.width, adjoint(from, stride),
                             plain(from, stride), update);
      }
      for (Index c = 0; c < columns; ++c) {
        double* column = panel + Index(rows[c] - node.first) * node.height;
        for (Index r = c; r < length; ++r) {
          double sum = is_large ? update[c * length + r] : 0;
          for (Index q = 0; !is_large && q < source.width; ++q)
            sum += from[q * stride + c] * from[q * stride + r];
          column[local[rows[r]]] -= sum;
        }
      }
      const Place done = std::exchange(d, next[d]);
      wait(done, Place(cursor[done] + columns));
    }
    if (!factorise_panel(node.width, node.height, panel)) return false;
    wait(k, node.width);
  }
  return true;
}

void SparseCholesky::solve(const double* factor, double* x) const {
  const auto n = Index(position_.size());
  const Vector y(n), part(tallest_);
  for (Index i = 0; i < n; ++i) y[position_[i]] = x[i];
  for (const Supernode& node : nodes_) {
    const Place* rows = rows_.data() + node.rows;
    const double* column = factor + node.values;
    if (node.width == 1) {
      const double own = y[node.first] *= column[0];
      for (Index r = 1; r < node.height; ++r) y[rows[r]] -= own * column[r];
      continue;
    }
    for (Index r = 0; r < node.height; ++r) part[r] = y[rows[r]];
    for (Index c = 0; c < node.width; ++c, column += node.height) {
      part[c] *= column[c];
      add_scaled<double>(node.height - c - 1, -part[c], column + c + 1, part + c + 1);
    }
    for (Index r = 0; r < node.height; ++r) y[rows[r]] = part[r];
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
    for (Index r = 0; r < node->height; ++r) part[r] = y[rows[r]];
    for (Index c = node->width - 1; c >= 0; --c) {
      const double* column = factor + node->values + c * node->height;
      part[c] = (part[c] - dot(node->height - c - 1, column + c + 1, part + c + 1)) * column[c];
      y[node->first + c] = part[c];
    }
  }
  for (Index i = 0; i < n; ++i) x[i] = y[position_[i]];
}

}  // namespace rprox
