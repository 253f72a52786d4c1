// A x - b for a dense or sparse matrix A. A point may have several columns.

#include "linalg/products.hpp"
#include "runtime/parallel.hpp"
#include "terms/composite.hpp"

namespace rprox {
namespace {

struct DenseRows {
  double cost() const { return 5 + 0.3 * double(width); }
  Index length(Index) const { return width; }
  double times(Index row, const double* x) const { return dot(width, data + row * width, x); }
  void add(Index row, double factor, double* out) const {
    add_scaled(width, factor, data + row * width, out);
  }
  template <class Body>
  void for_entries(Index row, const Body& body) const {
    for (Index k = 0; k < width; ++k) body(k, data[row * width + k]);
  }

  Index count, width;
  const double* data;
};

struct SparseRows {
  double cost() const { return 5 + 1.5 * double(starts[count]) / double(count); }
  Index length(Index row) const { return starts[row + 1] - starts[row]; }
  double times(Index row, const double* x) const {
    double sum = 0;
    for_entries(row, [&](Index column, double entry) { sum += entry * x[column]; });
    return sum;
  }
  void add(Index row, double factor, double* out) const {
    for_entries(row, [&](Index column, double entry) { out[column] += factor * entry; });
  }
  template <class Body>
  void for_entries(Index row, const Body& body) const {
    for (Index k = starts[row]; k < starts[row + 1]; ++k) body(places[k], data[k]);
  }

  Index count, width;
  const double* data;
  const Index *starts, *places;
};

template <class Rows>
class LinearMap final : public Map {
 public:
  LinearMap(Rows rows, Index columns, const double* b) : a_(rows), r(columns), b_(b) {
    has_jacobian = true;
  }

  void value(const double* x, double* out) override {
    jvp(x, x, out);
    add_scaled(a_.count * r, -1.0, b_, out);
  }

  void jvp(const double*, const double* v, double* out) override {
    Chunks(a_.count, a_.cost() * double(r)).run([&](Index, Index first, Index count) {
      if constexpr (kIsDense) {
        if (r > 1) {
          return multiply_rectangular(count, r, a_.width,
                                      plain(a_.data + first * a_.width, a_.width), plain(v, r),
                                      out + first * r);
        }
      }
      for (Index row = first; row < first + count; ++row) {
        if (r == 1) {
          out[row] = a_.times(row, v);
          continue;
        }
        zero(r, out + row * r);
        a_.for_entries(
            row, [&](Index k, double entry) { add_scaled(r, entry, v + k * r, out + row * r); });
      }
    });
  }

  void vjp(const double*, const double* y, double* out) override {
    zero(a_.width * r, out);
    add_over_rows(a_.count, out, [&](Index row, double* sum) {
      if (r > 1) {
        a_.for_entries(
            row, [&](Index k, double entry) { add_scaled(r, entry, y + row * r, sum + k * r); });
      } else if (y[row] != 0) {
        a_.add(row, y[row], sum);
      }
    });
  }

  void jacobian(const double*, SparseMatrix& out) override {
    out.clear();
    for (Index row = 0; row < a_.count; ++row) {
      for (Index column = 0; column < r; ++column, out.end_row())
        a_.for_entries(row, [&](Index k, double entry) { out.add(k * r + column, entry); });
    }
  }

  MatrixSize jacobian_size() const override {
    MatrixSize size;
    for (Index row = 0; row < a_.count; ++row) {
      const auto length = double(a_.length(row));
      size.entries += double(r) * length, size.gram_work += 0.5 * double(r) * length * length;
    }
    return size;
  }

  Operator gram(const double* weights, double* diagonal) override {
    if (r > 1) return {};
    const auto live = std::make_shared<std::vector<Index>>();
    for (Index row = 0; row < a_.count; ++row) {
      if (weights[row] != 0) live->push_back(row);
    }
    add_over_rows(Index(live->size()), diagonal, [&](Index k, double* sum) {
      const Index row = (*live)[std::size_t(k)];
      a_.for_entries(row, [&, weight = weights[row]](Index i, double entry) {
        sum[i] += weight * entry * entry;
      });
    });
    return [this, weights, live](const double* v, double* out) {
      add_over_rows(Index(live->size()), out, [&](Index k, double* sum) {
        const Index row = (*live)[std::size_t(k)];
        a_.add(row, weights[row] * a_.times(row, v), sum);
      });
    };
  }

 private:
  static constexpr bool kIsDense = std::is_same_v<Rows, DenseRows>;
  static constexpr Index kMostSums = 8;

  // body(k, sum) adds to a sum of the size of a point. There are fewer of those than entries of A.
  template <class Body>
  void add_over_rows(Index rows, double* out, const Body& body) const {
    if (rows == 0) return;
    const Index size = a_.width * r;
    const Index most =
        std::clamp<Index>(Index(double(rows) * a_.cost() / double(8 * a_.width)), 1, kMostSums);
    const Chunks chunks(rows, a_.cost() * double(r), 1, most);
    const Index stride = divide_up(size, 8) * 8;
    const Vector sums((chunks.count - 1) * stride, 0.0);
    chunks.run([&](Index chunk, Index first, Index count) {
      double* sum = chunk == 0 ? out : sums + (chunk - 1) * stride;
      for (Index k = first; k < first + count; ++k) body(k, sum);
    });
    for (Index chunk = 1; chunk < chunks.count; ++chunk)
      add_scaled<double>(size, 1, sums + (chunk - 1) * stride, out);
  }

  const Rows a_;
  const Index r;
  const double* b_;
};

template <class Rows, class Read>
TermPlan plan_linear(const Manifold& manifold, ProblemSettings& settings, Index count, Index width,
                     double entries, const Read& rows) {
  const Index columns = settings.manifold("range")->size / count;
  const BatchedArray& b = settings.numbers("b", {count * columns});
  const auto map = [rows, columns, &b](Index k) {
    return std::make_unique<LinearMap<Rows>>(rows(k), columns, b.at(k));
  };
  return plan_composed(manifold, settings, width * columns, map, entries * double(columns));
}

TermPlan plan_composed_dense(const Manifold& manifold, ProblemSettings& settings) {
  const BatchedArray& a = settings.numbers("A", {-1, -1});
  const auto rows = [&a](Index k) { return DenseRows{a.core[0], a.core[1], a.at(k)}; };
  return plan_linear<DenseRows>(manifold, settings, a.core[0], a.core[1], double(a.item_size),
                                rows);
}
const TermRegistration kComposedDense{"composed_dense", plan_composed_dense};

// In compressed rows, which Python has checked.
TermPlan plan_composed_sparse(const Manifold& manifold, ProblemSettings& settings) {
  const IndexArray starts = settings.indices("starts"), places = settings.indices("places");
  const SparseRows a{starts.count - 1, settings.integer("width"),
                     settings.numbers("entries", {places.count}).data, starts.data, places.data};
  return plan_linear<SparseRows>(manifold, settings, a.count, a.width, 3 * double(places.count),
                                 [a](Index) { return a; });
}
const TermRegistration kComposedSparse{"composed_sparse", plan_composed_sparse};

}  // namespace
}  // namespace rprox
