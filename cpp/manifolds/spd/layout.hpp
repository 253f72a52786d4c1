#pragma once

// Moves positive definite matrices between the user's arrays and working matrices, whose entries
// are doubles or, with a different matrix in each slot, Lanes.

#include "linalg/products.hpp"
#include "manifolds/manifold.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

template <bool IsComplex>
struct AnyMatrixSize {
  explicit AnyMatrixSize(Index order) : n(order), area(n * n), size(area * (IsComplex ? 2 : 1)) {}

  Index n, area, size;  // size: the doubles in one matrix
  static constexpr bool complex = IsComplex;
};

// Diffusion tensors come by the million and are mostly loop overhead, so their size is compiled in.
struct TensorSize {
  static constexpr Three n{};
  static constexpr Index area = 9, size = 9;
  static constexpr bool complex = false;
};

template <class Sizes>
struct MatrixLayout : Sizes {
  using Sizes::area, Sizes::complex, Sizes::n, Sizes::size;
  template <class T>
  using Entry = Number<T, Sizes::complex>;

  // Whether `count` matrices are quicker a Lane at a time. Large ones are not: a Lane of them
  // leaves the cache, while a single one fills the registers by itself.
  bool use_lanes(Index count) const {
    if (n > (kLanes == 2 ? 32 : complex ? 80 : 112)) return false;
    return count >= (n <= 16 ? 2 : 1 + kLanes * (n + 24) / 144);
  }

  // Calls body(T{}, first, used) with T = Lane or double.
  template <class Body>
  void in_packs(Index count, const Body& body) const {
    Index first = 0;
    for (; first < count && use_lanes(count - first); first += kLanes) {
      body(Lane{}, first, std::min<Index>(kLanes, count - first));
    }
    for (; first < count; ++first) body(0.0, first, 1);
  }

  // Not symmetrised. Slots past `used` repeat the first item.
  template <class T>
  void read_raw(Items x, Index used, Entry<T>* matrix) const {
    T* a = parts(matrix);
    if constexpr (kWidth<T> == 1) {
      copy(size, x[0], a);
    } else {
      const double* items[kLanes];
      for (int i = 0; i < kLanes; ++i) items[i] = x[i < used ? i : 0];
      // The next small pack is fetched meanwhile, since it is too short for the hardware to notice.
      const auto next = std::uintptr_t(items[0]) + std::uintptr_t(8 * kLanes * size);
      for_lanes(size, [&](auto read, Index at, Index slots) RPROX_INLINE {
        for (int line = 0; size <= 512 && line < (kLanes * kLanes + 7) / 8; ++line) {
          __builtin_prefetch(reinterpret_cast<const void*>(next + 8 * kLanes * at + 64 * line), 0,
                             2);
        }
        Lane block[kLanes];
        for (int i = 0; i < kLanes; ++i) block[i] = read(items[i]);
        transpose_slots(block);
        for (int i = 0; i < kLanes; ++i) {
          if (i < slots) a[at + i] = block[i];
        }
      });
    }
  }

  template <class T>
  Buffer<Entry<T>> read(Items x, Index used) const {
    Buffer<Entry<T>> a(area);
    read_raw<T>(x, used, a);
    symmetrise(n, a.data());
    return a;
  }

  // Writes the exactly Hermitian matrices whose lower half is in `matrix`, which is completed.
  template <class Z>
  void write(Z* matrix, Index used, double* out, Index stride) const {
    mirror_lower(n, matrix);
    write_raw(matrix, used, out, stride);
  }

  template <class Z>
  void write_raw(const Z* matrix, Index used, double* out, Index stride) const {
    const auto* a = parts(matrix);
    if constexpr (kWidth<RealOf<Z>> == 1) {
      copy(size, a, out);
    } else {
      for_lanes(size, [&](auto, Index at, Index slots) RPROX_INLINE {
        Lane block[kLanes];
        for (int i = 0; i < kLanes; ++i) block[i] = i < slots ? a[at + i] : Lane{};
        transpose_slots(block);
        for (int i = 0; i < kLanes; ++i) {
          if (i < used) store_first(out + i * stride + at, block[i], slots);
        }
      });
    }
  }

  // One slot as a real symmetric matrix of size `real_order`, for the slow paths.
  Index real_order() const { return complex ? 2 * n : Index(n); }
  template <class Z>
  Vector to_real(const Z* a, Index index) const {
    Vector out(real_order() * real_order());
    const auto entry = [&](Index i, Index j) {
      return by_parts([&](auto part) { return slot(part, index); }, a[i * n + j]);
    };
    if constexpr (complex) {
      embed(n, n, entry, out);
    } else {
      for (Index k = 0; k < area; ++k) out[k] = entry(0, k);
    }
    return out;
  }

  // The way back, for the sum of values[k] z_k z_k^T over the rows of z.
  template <class Z>
  void from_real_spectrum(const double* z, const double* values, Z* a, Index index) const {
    const Index order = real_order();
    const Vector sum(order * order), work(order * order);
    assemble<double>(order, z, values, work, sum);
    mirror_lower(order, sum.data());
    for (Index k = 0; k < size; ++k) {
      double part = sum[k];
      if constexpr (complex) {
        const double* block = sum + k / order * 2 * order + k % order / 2 * 2;
        part = 0.5 * (k % 2 ? block[1] - block[order] : block[0] + block[order + 1]);
      }
      set_slot(parts(a)[k], index, part);
    }
  }
};

}  // namespace rprox
