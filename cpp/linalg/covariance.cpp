// A complex channel counts as two real ones. The amounts of shrinkage are those of Ledoit and Wolf
// (2004) and of Chen et al. (2010), as scikit-learn computes them.

#include "linalg/covariance.hpp"

#include "linalg/products.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

constexpr Index kBlockTimes = 256;
constexpr int kGramRows = kLanes == 8 ? 4 : 3, kGramColumns = 4;

// Blocks of centred samples, with each row padded by zeros to whole Lanes.
class BlockReader {
 public:
  BlockReader(const Recording& recording, bool center)
      : rows(recording.channels * (recording.complex ? 2 : 1)),
        times(recording.times),
        // Few enough that their partial sums are small beside the recording.
        spans(times, 0.03 * double(rows * rows) + double(rows), kBlockTimes,
              std::clamp<Index>(times / (400 * rows), 1, 16)),
        source_(recording),
        firsts_(rows, 0.0),
        means_(rows, 0.0) {
    if (!center) return;
    for (Index i = 0; i < rows; ++i)
      firsts_[i] = recording.single ? at<float>(row_start(i)) : at<double>(row_start(i));
    const Vector sums = sum_blocks(rows, [&](const Lane* block, Index lanes, double* sum) {
      for (Index i = 0; i < rows; ++i, block += kStride) {
        Lane even{}, odd{};
        for (Index k = 0; k < lanes; ++k) even = std::exchange(odd, even + block[k]);
        sum[i] += total(even + odd);
      }
    });
    scale<double>(rows, 1 / double(times), sums, means_);
  }

  // The sum over all blocks of what body(block, lanes, sum) adds to `width` numbers.
  template <class Body>
  Vector sum_blocks(Index width, const Body& body) const {
    Vector sums(spans.count * width, 0.0);
    spans.run([&](Index span, Index first, Index count) {
      const Buffer<Lane> block(rows * kStride);
      for (Index at = first; at < first + count; at += kBlockTimes) {
        if (at > first || rows > 200) checkpoint();
        const Index used = std::min(kBlockTimes, first + count - at);
        source_.single ? read<float>(at, used, block) : read<double>(at, used, block);
        body(block.data(), divide_up(used, kLanes), sums + span * width);
      }
    });
    for (Index span = 1; span < spans.count; ++span)
      add_scaled<double>(width, 1, sums + span * width, sums);
    return sums;
  }

  static constexpr Index kStride = kBlockTimes / kLanes + 1;  // rows must not share cache sets
  const Index rows, times;
  const Chunks spans;

 private:
  template <class T>
  static double at(const char* address) {
    T x;
    std::memcpy(&x, address, sizeof x);
    return x;
  }

  const char* row_start(Index i) const {
    const Index n = source_.channels;
    return source_.data + i % n * source_.channel_stride + i / n * (source_.single ? 4 : 8);
  }

  template <class T>
  void read(Index first, Index count, Lane* block) const {
    typedef T Narrow __attribute__((vector_size(sizeof(T) * kLanes)));
    const Index step = source_.time_stride;
    for (Index i = 0; i < rows; ++i) {
      const char* from = row_start(i) + first * step;
      const double anchor = firsts_[i], mean = means_[i];
      Lane* to = block + i * kStride;
      Index k = 0;
      for (; step == sizeof(T) && k + kLanes <= count; k += kLanes) {
        Narrow x;
        std::memcpy(&x, from + k * step, sizeof x);
        __builtin_prefetch(from + (k + kBlockTimes) * step, 0, 2);
        *to++ = (__builtin_convertvector(x, Lane) - anchor) - mean;
      }
      for (; k < count; k += kLanes) {
        *to++ = gather([&](int j) {
          return k + j < count ? (at<T>(from + (k + j) * step) - anchor) - mean : 0.0;
        });
      }
    }
  }

  const Recording& source_;
  const Vector firsts_, means_;
};

// Adds the products of a block's rows to the lower half of `gram`.
void add_gram(Index n, const Lane* block, Index lanes, double* gram) {
  for (Index top = 0; top < n; top += kGramRows) {
    for (Index left = 0; left < std::min<Index>(top + kGramRows, n); left += kGramColumns) {
      const Lane *a[kGramRows], *b[kGramColumns];
      for (int i = 0; i < kGramRows; ++i)
        a[i] = block + std::min(top + i, n - 1) * BlockReader::kStride;
      for (int j = 0; j < kGramColumns; ++j)
        b[j] = block + std::min(left + j, n - 1) * BlockReader::kStride;
      Lane sums[kGramRows * kGramColumns];
#pragma GCC unroll 16
      for (Lane& sum : sums) sum = Lane{};
      for (Index k = 0; k < lanes; ++k) {
#pragma GCC unroll 4
        for (int j = 0; j < kGramColumns; ++j) {
#pragma GCC unroll 4
          for (int i = 0; i < kGramRows; ++i) sums[i * kGramColumns + j] += a[i][k] * b[j][k];
        }
      }
      double tile[kGramRows * kGramColumns];
#pragma GCC unroll 8
      for (int k = 0; k < kGramRows * kGramColumns; k += kLanes) store(tile + k, totals(sums + k));
      for (Index i = 0; i < std::min<Index>(kGramRows, n - top); ++i) {
        add_scaled<double>(std::min<Index>(kGramColumns, n - left), 1, tile + i * kGramColumns,
                           gram + (top + i) * n + left);
      }
    }
  }
}

// For the covariance `s` of rows that are divided by the roots of `targets`.
double estimate_amount(const BlockReader& reader, Shrinkage kind, const double* s,
                       const double* targets) {
  const Index n = reader.rows;
  const double p = double(n), count = double(reader.times);
  const Vector factors(n);
  for (Index i = 0; i < n; ++i) factors[i] = targets[i] > 0 ? 1 / targets[i] : 0;
  double trace = 0, squares = 0;
  for (Index i = 0; i < n; ++i) {
    const double own = s[i * n + i] * factors[i];
    double row = 0;
    for (Index j = 0; j < i; ++j) row += (s[i * n + j] * factors[i]) * (s[i * n + j] * factors[j]);
    trace += own;
    squares += 2 * row + own * own;
  }
  const double dispersion = squares - trace * trace / p;  // the squared distance to the target
  if (!(dispersion > 0)) return 1;
  if (kind == Shrinkage::oas)
    return std::min((squares + trace * trace) / ((count + 1) * dispersion), 1.0);
  const Vector fourth = reader.sum_blocks(1, [&](const Lane* block, Index lanes, double* sum) {
    Lane norms[BlockReader::kStride] = {};
    for (Index i = 0; i < n; ++i, block += BlockReader::kStride) {
      for (Index k = 0; k < lanes; ++k) norms[k] += factors[i] * block[k] * block[k];
    }
    *sum += total(dot(lanes, norms, norms));
  });
  return std::clamp((fourth[0] / count - squares) / (count * dispersion), 0.0, 1.0);
}

}  // namespace

double covariance(const Recording& recording, const CovarianceOptions& options, double* out,
                  double* variances) {
  const BlockReader reader(recording, options.center);
  const Index n = recording.channels, rows = reader.rows;
  const Vector s = reader.sum_blocks(
      rows * rows,
      [&](const Lane* block, Index lanes, double* gram) { add_gram(rows, block, lanes, gram); });
  scale<double>(rows * rows, 1 / double(recording.times), s, s);
  double mean = 0;
  for (Index i = 0; i < n; ++i) {
    variances[i] = s[i * (rows + 1)] + (recording.complex ? s[(n + i) * (rows + 1)] : 0);
    mean += variances[i] / double(n);
  }
  const Vector targets(rows);
  for (Index i = 0; i < rows; ++i) targets[i] = options.toward_diagonal ? variances[i % n] : mean;
  const double amount = options.shrinkage == Shrinkage::fixed
                            ? options.amount
                            : estimate_amount(reader, options.shrinkage, s, targets);
  const auto write = [&](auto* matrix, const auto& entry) {
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) matrix[i * n + j] = (1 - amount) * entry(i, j);
      real(matrix[i * n + i]) += amount * targets[i];
    }
    mirror_lower(n, matrix);
  };
  if (recording.complex) {
    write(reinterpret_cast<Complex<double>*>(out), [&](Index i, Index j) {
      return Complex<double>{s[i * rows + j] + s[(n + i) * rows + n + j],
                             s[(n + i) * rows + j] - s[(n + j) * rows + i]};
    });
  } else {
    write(out, [&](Index i, Index j) { return s[i * n + j]; });
  }
  return amount;
}

}  // namespace rprox
