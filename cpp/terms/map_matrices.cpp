// The matrices of a group of problems, for maps that know only those of their own problem.

#include "linalg/level1.hpp"
#include "terms/composite.hpp"

namespace rprox {
namespace {

// The matrices of all lanes, on the union of the patterns that have come so far.
class Interleaved {
 public:
  explicit Interleaved(Index lanes) : width(lanes) {}

  void take(Index lane, const SparseMatrix& own) {
    if (pattern.rows() == 0) {
      pattern = own.pattern;
      entries = Vector(pattern.entries() * width, 0.0);
    }
    const double* from = own.entries.data();
    Vector padded;
    if (!(own.pattern == pattern)) {
      const Pattern earlier = std::exchange(pattern, united(pattern, own.pattern));
      entries = spread(earlier, entries, width);
      from = padded = spread(own.pattern, from, 1);
    }
    for (Index k = 0, count = pattern.entries(); k < count; ++k)
      entries[k * width + lane] = from[k];
  }

  const Index width;
  Pattern pattern;
  Vector entries;

 private:
  static Pattern united(const Pattern& a, const Pattern& b) {
    Pattern both;
    for (Index row = 0; row < a.rows(); ++row, both.end_row()) {
      std::set_union(a.begin(row), a.end(row), b.begin(row), b.end(row),
                     std::back_inserter(both.columns));
    }
    return both;
  }

  Vector spread(const Pattern& part, const double* from, Index n) const {
    Vector to(pattern.entries() * n, 0.0);
    for (Index row = 0; row < part.rows(); ++row) {
      for (Index k = part.starts[row], at = pattern.starts[row]; k < part.starts[row + 1]; ++k) {
        while (pattern.columns[at] < part.columns[k]) ++at;
        copy(n, &from[k * n], &to[at * n]);
      }
    }
    return to;
  }
};

class LaneByLane final : public MapMatrices {
 public:
  LaneByLane(Index lanes, Index inputs, Index outputs)
      : width(lanes),
        inputs_(inputs),
        outputs_(outputs),
        maps_(std::size_t(lanes)),
        jacobian_(lanes),
        hessian_(lanes) {
    jacobian_pattern = &jacobian_.pattern;
    hessian_pattern = &hessian_.pattern;
  }

  void load(Index lane, Map& map) override {
    maps_[lane] = &map;
    if (!map.is_linear) return;
    map.jacobian(nullptr, own_);
    jacobian_.take(lane, own_);
    if (width == 1) own_ = {};
  }

  void value(const double* x, unsigned lanes, double* out) override {
    if (width == 1) return maps_[0]->value(x, out);
    const Vector image(outputs_);
    for_lanes(x, lanes, [&](Index lane, const double* point) {
      maps_[lane]->value(point, image);
      for (Index i = 0; i < outputs_; ++i) out[i * width + lane] = image[i];
    });
  }

  const double* jacobian(const double* x, unsigned lanes) override {
    for_lanes(x, maps_[0]->is_linear ? 0 : lanes, [&](Index lane, const double* point) {
      maps_[lane]->jacobian(point, own_);
      jacobian_.take(lane, own_);
    });
    return jacobian_.entries.data();
  }

  const double* hessian(const double* x, const double* y, unsigned lanes) override {
    const Vector factors(outputs_);
    for_lanes(x, lanes, [&](Index lane, const double* point) {
      for (Index i = 0; i < outputs_; ++i) factors[i] = y[i * width + lane];
      maps_[lane]->hessian(point, factors, own_);
      hessian_.take(lane, own_);
    });
    return hessian_.entries.data();
  }

 private:
  template <class Body>
  void for_lanes(const double* x, unsigned lanes, const Body& body) const {
    const Vector point(inputs_);
    for (Index lane = 0; lane < width; ++lane) {
      if (!(lanes >> lane & 1)) continue;
      for (Index i = 0; i < inputs_; ++i) point[i] = x[i * width + lane];
      body(lane, point.data());
    }
  }

  const Index width, inputs_, outputs_;
  std::vector<Map*> maps_;
  Interleaved jacobian_, hessian_;
  SparseMatrix own_;
};

}  // namespace

void SparseMatrix::end_row() {
  const auto first = std::size_t(pattern.entries());
  std::vector<Place>& columns = pattern.columns;
  if (std::adjacent_find(columns.begin() + Index(first), columns.end(), std::greater_equal<>()) !=
      columns.end()) {
    std::vector<std::pair<Place, double>> row;
    for (std::size_t k = first; k < columns.size(); ++k) row.emplace_back(columns[k], entries[k]);
    std::stable_sort(row.begin(), row.end(), [](auto a, auto b) { return a.first < b.first; });
    columns.resize(first), entries.resize(first);
    for (const auto& [column, entry] : row) {
      columns.size() > first&& columns.back() == column ? void(entries.back() += entry)
                                                        : add(column, entry);
    }
  }
  pattern.end_row();
}

std::unique_ptr<MapMatrices> Map::matrices(Index lanes, Index inputs, Index outputs) {
  return has_jacobian ? std::make_unique<LaneByLane>(lanes, inputs, outputs) : nullptr;
}

}  // namespace rprox
