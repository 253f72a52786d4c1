// The ordering of a sparse Cholesky factor, its supernodes, and the work that each of them needs.

#include "linalg/sparse_cholesky.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "runtime/call.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index widest = 48;         // a panel then stays in the cache, and products do most of the work
  double zero_share = 0.12;  // of a supernode, that may be stored to make it wider
  double small_fill = 1.5;   // times the matrix; no ordering would gain much on such a factor
  double least_task = 1e5;   // multiplications
  double tasks = 32;  // at least so many subtrees share the work, which evens out the threads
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

}  // namespace

Pattern symmetric_pattern(Index nodes, const std::vector<std::pair<Place, Place>>& pairs) {
  std::vector<Index> ends(std::size_t(nodes) + 1, 0);
  for (const auto& [a, b] : pairs) ++ends[a + 1], ++ends[b + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  std::vector<Place> all(2 * pairs.size());
  for (const auto& [a, b] : pairs) all[ends[a]++] = b, all[ends[b]++] = a;
  Pattern graph;
  for (Index k = 0; k < nodes; ++k, graph.end_row()) {
    const auto begin = all.begin() + (k ? ends[k - 1] : 0), end = all.begin() + ends[k];
    std::sort(begin, end);
    std::unique_copy(begin, end, std::back_inserter(graph.columns));
  }
  return graph;
}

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
  original_.resize(position_.size());
  for (std::size_t i = 0; i < position_.size(); ++i) original_[position_[i]] = Place(i);

  std::vector<Place> later;
  blocks_.reserve(sizes.size());
  for (Place k = 0; k < count; ++k) {
    later.assign(1, k);
    for (const Place* other = graph.begin(tree.order[k]); other < graph.end(tree.order[k]);
         ++other) {
      if (tree.position[*other] > k) later.push_back(tree.position[*other]);
    }
    std::sort(later.begin(), later.end());
    const auto rows = Index(block_rows_.size());
    for (const Place block : later) {
      for (Place i = firsts[block]; i < firsts[block + 1]; ++i) block_rows_.push_back(i);
    }
    blocks_.push_back(
        {firsts[k], tree.size[k], Place(Index(block_rows_.size()) - rows), rows, matrix_entries});
    block_of_.insert(block_of_.end(), std::size_t(tree.size[k]), k);
    matrix_entries = column_start(blocks_.back(), tree.size[k]) + tree.size[k];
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
  list_updates();
  share_out();
}

void SparseCholesky::add_supernodes(Index first, Index width, const std::vector<Place>& below) {
  Index rows = Index(rows_.size()), height = width + Index(below.size());
  for (Index i = 0; i < width; ++i) rows_.push_back(Place(first + i));
  rows_.insert(rows_.end(), below.begin(), below.end());
  tallest_ = std::max(tallest_, height);
  while (width > 0) {
    const Index own = std::min(width, kSupernodes.widest);
    node_of_.insert(node_of_.end(), std::size_t(own), Place(nodes_.size()));
    nodes_.push_back({Place(first), Place(own), Place(height), rows, factor_entries});
    factor_entries += own * height;
    work += 0.5 * double(own) * double(height) * double(height);
    first += own, rows += own, width -= own, height -= own;
  }
}

void SparseCholesky::list_updates() {
  const auto for_updates = [&](const auto& visit) {
    for (std::size_t k = 0; k < nodes_.size(); ++k) {
      const Place* rows = rows_.data() + nodes_[k].rows;
      for (Place from = nodes_[k].width, end = from; from < nodes_[k].height; from = end) {
        const Place target = node_of_[rows[from]];
        while (end < nodes_[k].height && node_of_[rows[end]] == target) ++end;
        visit(target, Update{Place(k), from, end - from});
      }
    }
  };
  update_starts_.assign(nodes_.size() + 2, 0);
  for_updates([&](Place target, Update) { ++update_starts_[target + 2]; });
  std::partial_sum(update_starts_.begin(), update_starts_.end(), update_starts_.begin());
  updates_.resize(std::size_t(update_starts_.back()));
  for_updates(
      [&](Place target, Update update) { updates_[update_starts_[target + 1]++] = update; });
}

// Small subtrees of the elimination tree make the tasks.
void SparseCholesky::share_out() {
  const auto count = Place(nodes_.size());
  const auto parent = [&](Place k) {
    return nodes_[k].height > nodes_[k].width ? node_of_[rows_[nodes_[k].rows + nodes_[k].width]]
                                              : count;
  };
  std::vector<double> below(nodes_.size() + 1, 0);
  double whole = 0;
  for (Place k = 0; k < count; ++k) {
    // A small update costs far more than its multiplications.
    double own = 0;
    for (Index u = update_starts_[k]; u < update_starts_[k + 1]; ++u) {
      const Columns& source = nodes_[updates_[u].source];
      own += 200 + (source.width + 8.0) * updates_[u].columns * (source.height - updates_[u].from);
    }
    own += 200 + 0.5 * nodes_[k].width * (nodes_[k].width + 16.0) * nodes_[k].height;
    below[parent(k)] += below[k] += own;
    whole += own;
  }
  const double most = std::max(whole / kSupernodes.tasks, kSupernodes.least_task);
  std::vector<Place> task_of(nodes_.size() + 1, -1);
  Place tasks = 0;
  double filled = most;
  for (Place k = count - 1; k >= 0; --k) {
    task_of[k] = task_of[parent(k)];
    if (task_of[k] >= 0 || below[k] > most) continue;
    if ((filled += below[k]) > most) ++tasks, filled = below[k];
    task_of[k] = tasks - 1;
  }
  const auto row_of = [&](Place k) { return task_of[k] < 0 ? tasks : task_of[k]; };
  tasks_.starts.assign(std::size_t(tasks) + 3, 0);
  for (Place k = 0; k < count; ++k) ++tasks_.starts[row_of(k) + 2];
  std::partial_sum(tasks_.starts.begin(), tasks_.starts.end(), tasks_.starts.begin());
  tasks_.columns.resize(nodes_.size());
  for (Place k = 0; k < count; ++k) tasks_.columns[tasks_.starts[row_of(k) + 1]++] = k;
  tasks_.starts.pop_back();
}

Index SparseCholesky::place(Index i, Index j) const {
  const auto [column, row] = std::minmax(position_[i], position_[j]);
  const Columns& block = blocks_[block_of_[column]];
  const Place* rows = block_rows_.data() + block.rows;
  const Index direct = row - block.first;
  const Index local = direct < block.width
                          ? direct
                          : std::lower_bound(rows + block.width, rows + block.height, row) - rows;
  return column_start(block, column - block.first) + local;
}

}  // namespace rprox
