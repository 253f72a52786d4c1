#include "solvers/newton/tangent_matrix.hpp"

#include "runtime/parallel.hpp"
#include "solvers/newton/gram.hpp"

namespace rprox {
namespace {

constexpr Index kRangeEntries = 20000;  // that a thread takes at a time

// The sum of factors[i] times row columns[i] of the axes. With the dimension known when compiling,
// it stays in registers.
template <int Dimension, class T>
[[gnu::always_inline]] inline void combine_axes(Index count, const T* factors, const Place* columns,
                                                const T* axes, T* out) {
  T sums[Dimension] = {};
  for (Index i = 0; i < count; ++i) {
#pragma GCC unroll 6
    for (int j = 0; j < Dimension; ++j)
      sums[j] += factors[i] * axes[Index(columns[i]) * Dimension + j];
  }
#pragma GCC unroll 6
  for (int j = 0; j < Dimension; ++j) out[j] = sums[j];
}

}  // namespace

TangentMatrix::TangentMatrix(const Sites& sites, const Pattern& pattern, Index offset, Index width)
    : sites_(sites), pattern_(pattern), offset_(offset), is_hessian_(width == 0) {
  std::vector<Place> reached, previous, first_slot(sites.list.size());
  Index entries = 0;
  for (Index row = 0, end; row < pattern.rows(); row = end) {
    end = row + (is_hessian_ ? sites.list[sites.site_of_entry[offset + row]].size : width);
    reached.clear();
    for (const Place* column = pattern.begin(row); column < pattern.begin(end); ++column) {
      const Place site = sites.site_of_entry[offset + *column];
      if (reached.empty() || reached.back() != site) reached.push_back(site);
    }
    if (end > row + 1) {
      std::sort(reached.begin(), reached.end());
      reached.erase(std::unique(reached.begin(), reached.end()), reached.end());
    }
    if (row == 0 || reached != previous) {
      Place count = 0;
      for (const Place site : reached) {
        first_slot[site] = count;
        for (Place j = 0; j < sites.list[site].dimension; ++j, ++count)
          columns_.push_back(sites.list[site].first + j);
      }
      blocks_.push_back({0, count});
      widest_ = std::max<Index>(widest_, count);
      previous.swap(reached);
    }
    Block& block = blocks_.back();
    block.rows += Place(end - row);
    entries += (end - row) * block.width;
    gram_work += 0.5 * double(end - row) * block.width * (block.width + 1.0);
    for (const Place* column = pattern.begin(row); column < pattern.begin(end); ++column)
      slots_.push_back(first_slot[sites.site_of_entry[offset + *column]]);
  }
  Range next{};
  for (const Block block : blocks_) {
    if (ranges_.empty() || next.entry >= ranges_.back().entry + kRangeEntries)
      ranges_.push_back(next);
    next = {next.block + 1, next.row + block.rows, next.column + block.width,
            next.entry + Index(block.rows) * block.width,
            next.place + Index(block.width) * (block.width + 1) / 2};
  }
  ranges_.push_back(next);
  if (sites.is_plain && entries == pattern.entries()) {
    slots_ = {};
  } else {
    own_ = Field(sites.group, entries);
    gram_work +=
        double(pattern.entries()) * double(sites.basis.count) / double(sites.manifold.size);
  }
}

// Calls body(first row, block, its columns, its entries), with the entries in their own type.
template <class Body>
void TangentMatrix::for_blocks(const Body& body, Range from, Index end) const {
  sites_.group.by_entries([&](auto entry) {
    const auto* entries = reinterpret_cast<const decltype(entry)*>(entries_) + from.entry;
    const Place* columns = columns_.data() + from.column;
    for (Index k = from.block, row = from.row; k < end; ++k) {
      const Block block = blocks_[k];
      body(row, block, columns, entries);
      row += block.rows, columns += block.width, entries += Index(block.rows) * block.width;
    }
  });
}

template <class Body>
void TangentMatrix::for_blocks(const Body& body) const {
  for_blocks(body, {}, Index(blocks_.size()));
}

// The same on several threads, for a body that writes only to its own rows.
template <class Body>
void TangentMatrix::share_blocks(const Body& body) const {
  parallel_for(Index(ranges_.size()) - 1, double(ranges_.back().entry),
               [&](Index k) { for_blocks(body, ranges_[k], ranges_[k + 1].block); });
}

void TangentMatrix::fill(const double* ambient_entries) {
  entries_ = slots_.empty() ? ambient_entries : own_.data();
  if (slots_.empty()) return;
  share_blocks([&](Index first, Block block, const Place*, const auto* entries) {
    using T = std::decay_t<decltype(*entries)>;
    const T *ambient = reinterpret_cast<const T*>(ambient_entries), *basis = sites_.basis.data<T>();
    T* out = const_cast<T*>(entries);
    zero(Index(block.rows) * block.width, out);
    for (Index row = first; row < first + block.rows; ++row, out += block.width) {
      for (Index k = pattern_.starts[row], end = pattern_.starts[row + 1]; k < end;) {
        const Sites::Site& site = sites_.list[sites_.site_of_entry[offset_ + pattern_.columns[k]]];
        const Place first_column = Place(site.offset - offset_), *columns = &pattern_.columns[k];
        Index count = 1;
        while (k + count < end && columns[count] < first_column + site.size) ++count;
        const T* axes = basis + (site.basis - Index(first_column) * site.dimension);
        T* sums = out + slots_[k];
        if (site.dimension == 6) {
          combine_axes<6>(count, ambient + k, columns, axes, sums);
        } else if (site.dimension == 3) {
          combine_axes<3>(count, ambient + k, columns, axes, sums);
        } else {
          for (Index i = 0; i < count; ++i)
            add_scaled<T>(site.dimension, ambient[k + i], axes + Index(columns[i]) * site.dimension,
                          sums);
        }
        k += count;
      }
    }
  });
}

const Field& TangentMatrix::own_entries() {
  if (!own_.count) own_ = Field(sites_.group, pattern_.entries());
  entries_ = own_.data();
  return own_;
}

void TangentMatrix::multiply(const Field& v, const Field& out) const {
  share_blocks([&](Index first, Block block, const Place* columns,
                   const auto* entries) RPROX_INLINE {
    using T = std::decay_t<decltype(*entries)>;
    const T* in = v.data<T>();
    const bool is_run = block.width > 4 && columns[block.width - 1] - *columns == block.width - 1;
    for (Index row = first; row < first + block.rows; ++row, entries += block.width) {
      T sum = is_run ? dot(block.width, entries, in + *columns) : T{};
      for (Index j = 0; !is_run && j < block.width; ++j) sum += entries[j] * in[columns[j]];
      out.data<T>()[row] = sum;
    }
  });
}

void TangentMatrix::multiply_magnitudes(const Five& v, const Five& out) const {
  share_blocks(
      [&](Index first, Block block, const Place* columns, const auto* entries) RPROX_INLINE {
        using T = std::decay_t<decltype(*entries)>;
        for (Index row = first; row < first + block.rows; ++row, entries += block.width) {
          T sums[5] = {};
          for (Index j = 0; j < block.width; ++j) {
#pragma GCC unroll 5
            for (int k = 0; k < 5; ++k)
              sums[k] += magnitude(entries[j]) * v[k]->data<T>()[columns[j]];
          }
          for (int k = 0; k < 5; ++k) out[k]->data<T>()[row] = sums[k];
        }
      });
}

void TangentMatrix::add_transposed(const Field& y, const Field& out, bool magnitudes) const {
  for_blocks([&](Index first, Block block, const Place* columns, const auto* entries) RPROX_INLINE {
    using T = std::decay_t<decltype(*entries)>;
    T* sums = out.data<T>();
    const bool is_run = block.width > 4 && columns[block.width - 1] - *columns == block.width - 1;
    for (Index row = first; row < first + block.rows; ++row, entries += block.width) {
      const T factor = y.data<T>()[row];
      if (is_run && !magnitudes) add_scaled<T>(block.width, factor, entries, sums + *columns);
      for (Index j = 0; !(is_run && !magnitudes) && j < block.width; ++j)
        sums[columns[j]] += magnitudes ? magnitude(factor * entries[j]) : factor * entries[j];
    }
  });
}

std::vector<Unknowns> TangentMatrix::cliques() const {
  std::vector<Unknowns> all;
  const Place* columns = columns_.data();
  for (const Block block : blocks_) all.push_back({columns, block.width}), columns += block.width;
  return all;
}

// For a Hessian: calls body(site, block, its columns, the offset of the site's rows in the
// entries).
template <class Body>
void TangentMatrix::for_site_rows(const Body& body) const {
  const Place* columns = columns_.data();
  Index row = 0, at = 0;
  for (const Block block : blocks_) {
    for (const Index end = row + block.rows; row < end;) {
      const Sites::Site& site = sites_.list[sites_.site_of_entry[offset_ + row]];
      body(site, block, columns, at);
      row += site.size, at += Index(site.size) * block.width;
    }
    columns += block.width;
  }
}

void TangentMatrix::couple(System& system) const {
  if (!is_hessian_) {
    for (const Unknowns clique : cliques()) system.couple(clique, clique);
    return;
  }
  for_site_rows([&](const Sites::Site& site, Block block, const Place* columns, Index) {
    system.couple({&site.first, 1}, {columns, block.width});
  });
}

void TangentMatrix::find_places(const System& system) {
  places_.clear();
  if (!is_hessian_) {
    for (const Unknowns clique : cliques()) system.list_triangle(clique, places_);
    return;
  }
  for_site_rows([&](const Sites::Site& site, Block block, const Place* columns, Index) {
    for (Index i = site.first; i < site.first + site.dimension; ++i) {
      for (Index j = 0; j < block.width && columns[j] <= i; ++j)
        places_.push_back(system.place(i, columns[j]));
    }
  });
}

void TangentMatrix::add_hessian(const System& system, LaneMask problems) const {
  sites_.group.by_entries([&](auto entry) {
    using T = decltype(entry);
    const Place* place = places_.data();
    T* matrix = system.matrix.data<T>();
    const Buffer<T> sums(widest_);
    for_site_rows([&](const Sites::Site& site, Block block, const Place* columns, Index at) {
      const T *rows = reinterpret_cast<const T*>(entries_) + at,
              *basis = sites_.basis.data<T>() + site.basis;
      for (Index i = 0; i < site.dimension; ++i) {
        const Index count =
            std::upper_bound(columns, columns + block.width, site.first + i) - columns;
        zero<T>(count, sums);
        for (Index a = 0; a < site.size; ++a)
          add_scaled<T>(count, basis[a * site.dimension + i], rows + a * block.width, sums);
        for (Index j = 0; j < count; ++j) {
          if constexpr (kWidth<T> > 1) sums[j] = problems ? sums[j] : T{};
          matrix[*place++] += sums[j];
        }
      }
    });
  });
}

void TangentMatrix::add_gram(const RowWeights& weights, const System& system) const {
  // Calls emit(entry) for the lower triangle of each block in turn.
  const auto find = [&](Range from, Index end, const auto& emit) {
    const Field room(sites_.group, gram_room(widest_));
    const auto body = [&](Index first, Block block, const Place*, const auto* entries)
                          RPROX_INLINE {
                            using T = std::decay_t<decltype(*entries)>;
                            const Index n = block.width;
                            if (block.rows > 1)
                              write_gram(weights, first, block.rows, n, entries, room.data<T>());
                            for (Index i = 0; i < n; ++i) {
                              const T own = weights.diagonal.data<T>()[first] * entries[i],
                                      *sums = room.data<T>() + i * gram_stride<T>(n);
                              for (Index j = 0; j <= i; ++j)
                                emit(block.rows > 1 ? sums[j] : own * entries[j]);
                            }
                          };
    for_blocks(body, from, end);
  };
  const Place* place = places_.data();
  const bool shares = sites_.group.width == 1 && ranges_.size() > 2 &&
                      ranges_.back().row > 2 * ranges_.back().block;
  if (!shares) {
    return find({}, ranges_.back().block, [&](auto entry) RPROX_INLINE {
      system.matrix.data<decltype(entry)>()[*place++] += entry;
    });
  }
  // Blocks overlap in the matrix, so one thread adds what several have found.
  const Vector found(Index(places_.size()));
  parallel_for(Index(ranges_.size()) - 1, gram_work, [&](Index k) {
    double* out = found + ranges_[k].place;
    find(ranges_[k], ranges_[k + 1].block,
         [&](auto entry) RPROX_INLINE { *out++ = slot(entry, 0); });
  });
  for (std::size_t k = 0; k < places_.size(); ++k) system.matrix.data()[place[k]] += found[k];
}

}  // namespace rprox
