#include "solvers/newton/tangent_matrix.hpp"

#include "linalg/products.hpp"
#include "runtime/call.hpp"

namespace rprox {
namespace {

constexpr Index kProductWidth = 12;  // from this width on, a block's gram is a matrix product
constexpr Index kProductRows = 256;  // that such a product takes at a time

// The sum of factors[i] times row columns[i] of the axes. With the dimension known when compiling,
// it stays in registers.
template <int Dimension, class T>
[[gnu::always_inline]] inline void combine_axes(Index count, const T* factors, const Place* columns, const T* axes, T* out) {
  T sums[Dimension] = {};
  for (Index i = 0; i < count; ++i) {
#pragma GCC unroll 6
    for (int j = 0; j < Dimension; ++j) sums[j] += factors[i] * axes[Index(columns[i]) * Dimension + j];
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
void TangentMatrix::for_blocks(const Body& body) const {
  sites_.group.by_entries([&](auto entry) {
    const auto* entries = reinterpret_cast<const decltype(entry)*>(entries_);
    const Place* columns = columns_.data();
    Index row = 0;
    for (const Block block : blocks_) {
      body(row, block, columns, entries);
      row += block.rows, columns += block.width, entries += Index(block.rows) * block.width;
    }
  });
}

void TangentMatrix::fill(const double* ambient_entries) {
  entries_ = slots_.empty() ? ambient_entries : own_.data();
  if (slots_.empty()) return;
  own_.clear();
  for_blocks([&](Index first, Block block, const Place*, const auto* entries) {
    using T = std::decay_t<decltype(*entries)>;
    const T *ambient = reinterpret_cast<const T*>(ambient_entries), *basis = sites_.basis.data<T>();
    T* out = const_cast<T*>(entries);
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
          for (Index i = 0; i < count; ++i) add_scaled<T>(site.dimension, ambient[k + i], axes + Index(columns[i]) * site.dimension, sums);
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
  for_blocks([&](Index first, Block block, const Place* columns, const auto* entries) RPROX_INLINE {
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
  for_blocks([&](Index first, Block block, const Place* columns, const auto* entries) RPROX_INLINE {
    using T = std::decay_t<decltype(*entries)>;
    for (Index row = first; row < first + block.rows; ++row, entries += block.width) {
      T sums[5] = {};
      for (Index j = 0; j < block.width; ++j) {
#pragma GCC unroll 5
        for (int k = 0; k < 5; ++k) sums[k] += magnitude(entries[j]) * v[k]->data<T>()[columns[j]];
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
  const Place* place = places_.data();
  const Field room(sites_.group, widest_ * (widest_ + 2));
  for_blocks([&](Index first, Block block, const Place*, const auto* entries) RPROX_INLINE {
    using T = std::decay_t<decltype(*entries)>;
    const Index n = block.width;
    const T* diagonal = weights.diagonal.data<T>() + first;
    T* matrix = system.matrix.data<T>();
    if (block.rows == 1) {
      for (Index i = 0; i < n; ++i) {
        const T own = *diagonal * entries[i];
        for (Index j = 0; j <= i; ++j) matrix[*place++] += own * entries[j];
      }
      return;
    }
    T *sums = room.data<T>(), *along_u = sums + n * n, *along_z = along_u + n;
    zero(n * n, sums);
    Index row = 0;
    if constexpr (kWidth<T> == 1) {
      for (Index count; n >= kProductWidth && row < block.rows; row += count) {
        if (row > 0) checkpoint();
        count = std::min<Index>(kProductRows, block.rows - row);
        const Vector weighted(count * n), part(n * n);
        for (Index k = 0; k < count; ++k)
          scale<double>(n, diagonal[row + k], entries + (row + k) * n, weighted + k * n);
        multiply_rectangular(n, n, count, adjoint<double>(weighted, n), plain(entries + row * n, n),
                             part, kLowerHalfOnly);
        for (Index i = 0; i < n; ++i) add_scaled<double>(i + 1, 1, part + i * n, sums + i * n);
      }
    }
    // Four rows at a time, so that the sums are loaded and stored less often.
    for (; row + 4 <= block.rows; row += 4) {
      const T *a = entries + row * n, *b = a + n, *c = b + n, *d = c + n, *own = diagonal + row;
      for (Index i = 0; i < n; ++i) {
        const T ai = own[0] * a[i], bi = own[1] * b[i], ci = own[2] * c[i], di = own[3] * d[i];
        for (Index j = 0; j <= i; ++j)
          sums[i * n + j] += (ai * a[j] + bi * b[j]) + (ci * c[j] + di * d[j]);
      }
    }
    for (; row < block.rows; ++row) {
      const T* own = entries + row * n;
      for (Index i = 0; i < n; ++i) add_scaled<T>(i + 1, diagonal[row] * own[i], own, sums + i * n);
    }
    for (row = 0; weights.width > 1 && row < block.rows;) {
      zero(2 * n, along_u);
      for (const Index end = row + weights.width; row < end; ++row) {
        add_scaled<T>(n, weights.u.data<T>()[first + row], entries + row * n, along_u);
        add_scaled<T>(n, weights.z.data<T>()[first + row], entries + row * n, along_z);
      }
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j <= i; ++j)
          sums[i * n + j] -= 0.5 * (along_u[i] * along_z[j] + along_z[i] * along_u[j]);
      }
    }
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) matrix[*place++] += sums[i * n + j];
    }
  });
}

}  // namespace rprox
