// A traced function that is applied to each row of a table of sites, with one row in each lane.

#include <numeric>

#include "linalg/vectors.hpp"
#include "runtime/parallel.hpp"
#include "terms/traced.hpp"

namespace rprox {
namespace {

// Where the results of all rows go in a sparse matrix. Those that share an entry are summed.
struct Scatter {
  // for_entries(visit) calls visit(row, column) for each result in turn.
  template <class ForEntries>
  Scatter(Index rows, const ForEntries& for_entries) {
    std::vector<Index> ends(std::size_t(rows) + 1, 0);
    for_entries([&](Index row, Index) { ++ends[row + 1]; });
    std::partial_sum(ends.begin(), ends.end(), ends.begin());
    if (ends.back() > std::numeric_limits<Place>::max()) throw TooLarge{};
    std::vector<std::pair<Place, Place>> listed(std::size_t(ends.back()));
    Place count = 0;
    for_entries([&](Index row, Index column) { listed[ends[row]++] = {Place(column), count++}; });
    places.resize(listed.size());
    pattern.columns.reserve(listed.size());
    for (Index row = 0; row < rows; ++row, pattern.end_row()) {
      const auto begin = listed.begin() + (row ? ends[row - 1] : 0),
                 end = listed.begin() + ends[row];
      if (!std::is_sorted(begin, end)) std::sort(begin, end);
      for (auto entry = begin; entry < end; ++entry) {
        if (entry == begin || entry->first != entry[-1].first)
          pattern.columns.push_back(entry->first);
        places[entry->second] = Place(pattern.columns.size() - 1);
      }
    }
  }

  Pattern pattern;
  std::vector<Place> places;
};

class RowEvaluator final : public TracedEvaluator {
 public:
  RowEvaluator(const TracedBatch& batch, Index lanes)
      : batch_(batch),
        function_(*batch.function),
        rows(batch.rows),
        site_size(function_.inputs / batch.arity),
        problems_(std::size_t(lanes), -1) {}

  void load(Index lane, Index problem) override { problems_[lane] = problem; }
  const Pattern& pattern(TapeKind which) override { return scatter(which).pattern; }

  void run(TapeKind which, const double* x, const double* y, const double* v,
           double* out) override {
    const auto width = Index(problems_.size());
    const Tape& tape = function_.get(which).tape;
    const auto count = Index(tape.outputs.size());
    const bool is_stacked = which == TapeKind::value || which == TapeKind::jvp;
    const bool is_matrix = which == TapeKind::jacobian || which == TapeKind::hessian;
    const Index values = which == TapeKind::gradient;  // that come before the gradient
    if (!is_stacked)
      zero(width * (is_matrix ? pattern(which).entries() : values + batch_.inputs), out);
    const Vector results(is_stacked && width == 1 ? 0 : rows * count);
    for (Index lane = 0; lane < width; ++lane) {
      if (problems_[lane] < 0) continue;
      const auto own = [&](const double* array) { return array ? array + lane : nullptr; };
      run_rows(tape, problems_[lane], own(x), own(y), own(v), results ? results.data() : out);
      double* to = out + lane;
      if (is_stacked) {
        for (Index k = 0; results && k < rows * count; ++k) to[k * width] = results[k];
      } else if (is_matrix) {
        const Place* places = scatter(which).places.data();
        for (Index k = 0; k < rows * count; ++k) to[places[k] * width] += results[k];
      } else {
        for (Index row = 0; row < rows; ++row) {
          const double* from = results + row * count;
          if (values) *to += *from++;
          for_inputs(row, [&](Index i, Index entry) { to[(values + entry) * width] += from[i]; });
        }
      }
    }
  }

 private:
  // Calls body(input of the function, entry of the whole point).
  template <class Body>
  void for_inputs(Index row, const Body& body) const {
    for (Index k = 0; k < batch_.arity; ++k) {
      const Index first = batch_.sites.data[row * batch_.arity + k] * site_size;
      for (Index i = 0; i < site_size; ++i) body(k * site_size + i, first + i);
    }
  }

  // Writes the outputs of the tape, row after row.
  void run_rows(const Tape& tape, Index problem, const double* x, const double* y, const double* v,
                double* out) const {
    const Index lanes = kLanes, stride = Index(problems_.size());
    const Index count = Index(tape.outputs.size()), outputs = function_.outputs;
    const double cost = 0.5 * double(tape.instructions.size()) + double(function_.inputs + count);
    Chunks(rows, cost, lanes, 64).run([&](Index, Index begin, Index length) {
      const Interpreter interpreter(tape, lanes);
      const Vector point(function_.inputs * lanes), data(batch_.data_size() * lanes),
          factors(outputs * lanes), direction(function_.inputs * lanes), results(count * lanes);
      for (Index first = begin, end = begin + length; first < end; first += lanes) {
        if (tape.instructions.size() > 1000) checkpoint();
        for (Index lane = 0; lane < lanes; ++lane) {
          const Index row = std::min(first + lane, end - 1);
          batch_.write_data(problem, row, lanes, data + lane);
          for_inputs(row,
                     [&](Index i, Index entry) { point[i * lanes + lane] = x[entry * stride]; });
          if (v)
            for_inputs(row, [&](Index i, Index entry) {
              direction[i * lanes + lane] = v[entry * stride];
            });
          for (Index i = 0; y && i < outputs; ++i)
            factors[i * lanes + lane] = y[(row * outputs + i) * stride];
        }
        interpreter.run(point, data, factors, direction, results);
        for (Index row = first; row < std::min(first + lanes, end); ++row) {
          for (Index i = 0; i < count; ++i) out[row * count + i] = results[i * lanes + row - first];
        }
      }
    });
  }

  const Scatter& scatter(TapeKind which) {
    const bool is_hessian = which == TapeKind::hessian;
    std::optional<Scatter>& kept = scatters_[is_hessian];
    if (kept) return *kept;
    const Pattern& own = function_.get(which).pattern;
    std::vector<Index> entries(std::size_t(function_.inputs));
    return kept.emplace(is_hessian ? batch_.inputs : batch_.outputs(), [&](const auto& visit) {
      for (Index row = 0; row < rows; ++row) {
        for_inputs(row, [&](Index i, Index entry) { entries[i] = entry; });
        for (Index i = 0; i < own.rows(); ++i) {
          for (const Place* column = own.begin(i); column < own.end(i); ++column)
            visit(is_hessian ? entries[i] : row * own.rows() + i, entries[*column]);
        }
      }
    });
  }

  const TracedBatch& batch_;
  const TracedFunction& function_;
  const Index rows, site_size;
  std::vector<Index> problems_;
  std::optional<Scatter> scatters_[2];
};

}  // namespace

std::unique_ptr<TracedEvaluator> make_row_evaluator(const TracedBatch& batch, Index lanes) {
  return std::make_unique<RowEvaluator>(batch, lanes);
}

}  // namespace rprox
