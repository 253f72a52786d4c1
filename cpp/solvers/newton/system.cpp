#include "solvers/newton/system.hpp"

namespace rprox {
namespace {

constexpr Index kSmallSystem = 32;  // unknowns; a sparse factor of so few saves nothing

}  // namespace

System::System(const Sites& sites, double most_entries)
    : sites_(sites),
      group_(sites.group),
      most_entries_(std::min(most_entries, 2e9)),
      is_dense_(group_.width > 1 || sites.dimension <= kSmallSystem) {}

void System::couple(Unknowns a, Unknowns b) {
  const auto whole = double(sites_.dimension);
  is_dense_ |= double(a.count) * double(b.count) > 0.5 * whole * whole;
  if (is_dense_) return;
  if (double(pairs_.size()) + 0.5 * double(a.count) * double(b.count) > most_entries_)
    throw TooLarge{};
  const auto site = [&](Unknowns list, Index k) { return sites_.site_of_unknown[list.first[k]]; };
  for (Index i = 0; i < a.count; i += sites_.list[site(a, i)].dimension) {
    for (Index j = 0; j < b.count && site(b, j) < site(a, i);
         j += sites_.list[site(b, j)].dimension)
      pairs_.emplace_back(site(a, i), site(b, j));
  }
}

void System::analyse(double most_work) {
  const Index n = sites_.dimension;
  if (group_.width == 1) {
    std::vector<Place> sizes;
    if (is_dense_) pairs_.clear(), sizes.push_back(Place(n));
    for (std::size_t k = 0; !is_dense_ && k < sites_.list.size(); ++k)
      sizes.push_back(sites_.list[k].dimension);
    const Pattern graph = symmetric_pattern(Index(sizes.size()), std::exchange(pairs_, {}));
    if (!sparse_.emplace(graph, sizes, most_entries_).fits) throw TooLarge{};
    if (double(sparse_->factor_entries) > most_entries_ || sparse_->work > most_work)
      throw TooLarge{};
  }
  const Index entries = sparse_ ? sparse_->matrix_entries : n * (n + 1) / 2;
  matrix = Field(group_, entries);
  factor_ = Buffer<Lane>(sparse_ ? divide_up(sparse_->factor_entries, kLanes) : entries);
  for (Index i = 0; i < n; ++i) diagonal_.push_back(place(i, i));
  for (std::size_t k = 0; !sites_.is_plain && k < sites_.list.size(); ++k) {
    const Sites::Site& site = sites_.list[k];
    site_starts_.push_back(Index(site_places_.size()));
    for (Index i = site.first; i < site.first + site.dimension; ++i) {
      for (Index j = site.first; j <= i; ++j) site_places_.push_back(place(i, j));
    }
  }
}

void System::list_triangle(Unknowns unknowns, std::vector<Place>& places) const {
  for (Index i = 0; i < unknowns.count; ++i) {
    for (Index j = 0; j <= i; ++j) places.push_back(place(unknowns.first[i], unknowns.first[j]));
  }
}

void System::add_to_site(Index site, Index lane, const double* block) const {
  const Index d = sites_.list[site].dimension;
  const Place* places = site_places_.data() + site_starts_[site];
  for (Index i = 0; i < d; ++i) {
    for (Index j = 0; j <= i; ++j) matrix.at(*places++, lane) += block[i * d + j];
  }
}

void System::read_diagonal(const Field& out) const {
  group_.by_entries([&](auto entry) {
    using T = decltype(entry);
    for (Index i = 0; i < out.count; ++i) out.data<T>()[i] = matrix.data<T>()[diagonal_[i]];
  });
}

LaneMask System::factorise(const Field& added) {
  const Index n = sites_.dimension;
  if (sparse_)
    return sparse_->factorise(matrix.data(), added.data(), sparse_factor()) ? kAll : kNone;
  copy(matrix.packs, &matrix[0], &factor_[0]);
  // As in the sparse factor, the diagonal holds reciprocals.
  LaneMask is_definite = kAll;
  for (Index i = 0; i < n; ++i) {
    Lane* row = &factor_[place(i, 0)];
    for (Index j = 0; j < i; ++j) {
      const Lane* other = &factor_[place(j, 0)];
      row[j] = (row[j] - dot(j, row, other)) * other[j];
    }
    const Lane pivot = row[i] + added[i] - dot(i, row, row);
    is_definite &= (pivot > 0.0) & (pivot < kInfinity);
    row[i] = is_definite ? 1.0 / root(pivot) : Lane{};
  }
  return is_definite;
}

void System::solve(const Field& v) const {
  if (sparse_) return sparse_->solve(sparse_factor(), v.data());
  for (Index i = 0; i < v.count; ++i) {
    const Lane* row = &factor_[place(i, 0)];
    v[i] = (v[i] - dot(i, row, &v[0])) * row[i];
  }
  for (Index i = v.count - 1; i >= 0; --i) {
    const Lane* row = &factor_[place(i, 0)];
    v[i] *= row[i];
    add_scaled(i, -v[i], row, &v[0]);
  }
}

}  // namespace rprox
