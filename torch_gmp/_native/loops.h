// Loops over many tensors, on torch's threads and the processor's vectors. __init__.py puts this before the kernels.

#include <ATen/cpu/vec/vec.h>
#include <c10/macros/Export.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <type_traits>
#include <utility>
#include <vector>

using Real = REAL;  // defined by __init__.py
using Vec = at::vec::Vectorized<Real>;
using at::vec::fmadd;

struct Place {
  int64_t start, size;  // of a tensor's part of the flat state
  int64_t width;        // of rows that must stay whole, or 0
};

// What every kernel is given. It matches _Call in __init__.py.
struct Call {
  int64_t threads, count;
  const Place* places;
  Real* const* weights;
  const Real* const* grads;
  Real* const* state;  // flat buffers
  const double* numbers;
  Real* out;  // zeros, to which the kernel adds
};

struct Piece {
  int64_t tensor, size;
  int64_t start;  // in the flat state
  Real* weights;
  const Real* grad;  // null if the tensor has none
};

// Entries that a thread takes at a time. Long pieces stream faster, but many threads need many pieces.
constexpr int64_t SHORTEST_PIECE = 1 << 14, LONGEST_PIECE = 1 << 16, ENOUGH_PIECES = 128;
// Bytes. On a Zen 4, anything from 256 to 512 is about a tenth faster than 1,024 or no prefetching.
constexpr uintptr_t PREFETCH_DISTANCE = 384;
// On a Zen 3, one buffer streams in at two thirds of the speed of three. An even count can crowd the cache's sets.
constexpr int64_t STREAMS = 3;

// A pass that only reads goes backwards, and so ends where the pass that writes begins, with that part in cache.
enum Pass { WRITES, READS, READS_EACH_TENSOR };  // the last keeps each tensor's sums apart

// Adds the sums that work(piece) returns to `out`, in an order that the number of threads does not affect.
template <typename Work>
static void for_each_piece(const Call& call, Pass pass, Work work) {
  int64_t total = 0;
  for (int64_t tensor = 0; tensor < call.count; ++tensor) total += call.places[tensor].size;
  const int64_t piece = std::clamp(total / ENOUGH_PIECES, SHORTEST_PIECE, LONGEST_PIECE);
  std::vector<Piece> pieces;
  for (int64_t tensor = 0; tensor < call.count; ++tensor) {
    const Place place = call.places[tensor];
    const Real* grad = call.grads[tensor];
    const int64_t row = std::max<int64_t>(place.width, 1), length = (piece + row - 1) / row * row;
    for (int64_t at = 0; at < place.size; at += length) {
      const int64_t size = std::min(length, place.size - at);
      pieces.push_back({tensor, size, place.start + at, call.weights[tensor] + at, grad ? grad + at : nullptr});
    }
  }
  const int64_t count = pieces.size();
  std::vector<decltype(work(Piece{}))> sums(count);
#pragma omp parallel for schedule(guided) num_threads(call.threads) if (total > 2 * SHORTEST_PIECE)
  for (int64_t turn = 0; turn < count; ++turn) {
    const int64_t index = pass == WRITES ? turn : count - 1 - turn;
    sums[index] = work(pieces[index]);
  }
  for (int64_t index = 0; index < count; ++index) {
    Real* out = call.out + (pass == READS_EACH_TENSOR ? pieces[index].tensor * sums[index].size() : 0);
    for (Real sum : sums[index]) *out++ += sum;
  }
}

using AllLanes = std::integral_constant<int64_t, Vec::size()>;

// Calls body(offset, lanes) for each vector's worth of entries.
template <typename Body>
static C10_ALWAYS_INLINE void for_each_vector(int64_t begin, int64_t end, Body body) {
  for (; begin + Vec::size() <= end; begin += Vec::size()) body(begin, AllLanes());
  if (begin < end) body(begin, end - begin);
}

// The same from 0 to `size`, in several parts at once, for a pass with too few buffers to keep the memory busy.
template <typename Body>
static C10_ALWAYS_INLINE void for_each_vector_in_streams(int64_t size, Body body) {
  const int64_t part = size / (STREAMS * Vec::size()) * Vec::size();
  for (int64_t at = 0; at < part; at += Vec::size()) {
    for (int64_t stream = 0; stream < STREAMS; ++stream) body(stream * part + at, AllLanes());
  }
  for_each_vector(STREAMS * part, size, body);
}

// The processor's own prefetching does not keep up with so many buffers.
static C10_ALWAYS_INLINE void prefetch(const Real* place) {
#ifdef __GNUC__
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(place) + PREFETCH_DISTANCE));
#endif
}

// Lanes past the end load as zeros.
static C10_ALWAYS_INLINE Vec load(const Real* from, int64_t lanes) {
  prefetch(from);
  return Vec::loadu(from, lanes);
}

// For a buffer that the pass does not load: a store waits for its cache line too.
static C10_ALWAYS_INLINE void overwrite(Real* to, const Vec& values, int64_t lanes) {
  prefetch(to);
  values.store(to, lanes);
}

static Real sum_of(const Vec& vector) {
  std::array<Real, Vec::size()> lanes;
  vector.store(lanes.data());
  Real sum = 0;
  for (Real lane : lanes) sum += lane;
  return sum;
}
