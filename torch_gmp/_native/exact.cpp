// The passes of GMP's iteration over unconstrained tensors. _exact/plain.py is their reference.

namespace exact {

enum Buffer { Z, AT_Z, AVERAGE, HAS_Z };
enum Number { DECAY, STEP, AVERAGE_SHARE };

// With weight decay. A tensor with no gradient gets zeros, and does not decay.
static C10_ALWAYS_INLINE Vec gradient(const Real* grad, Vec weights, Vec decay, int64_t i, int64_t lanes) {
  return grad ? fmadd(decay, weights, load(grad + i, lanes)) : Vec(0);
}

// Keeps z and g(z), moves the weights to w, and returns |g(z)|^2.
extern "C" C10_EXPORT void first_trial(const Call* call) {
  for_each_piece(*call, WRITES, [&](const Piece piece) {
    const Vec decay(call->numbers[DECAY]), step(-call->numbers[STEP]);
    Real *const z = call->state[Z] + piece.start, *const at_z = call->state[AT_Z] + piece.start;
    Vec square(0);
    for_each_vector_in_streams(piece.size, [&](int64_t i, auto lanes) {
      const Vec weights = load(piece.weights + i, lanes), grad = gradient(piece.grad, weights, decay, i, lanes);
      square = fmadd(grad, grad, square);
      overwrite(z + i, weights, lanes);
      overwrite(at_z + i, grad, lanes);
      fmadd(step, grad, weights).store(piece.weights + i, lanes);
    });
    return std::array<Real, 1>{sum_of(square)};
  });
  *call->state[HAS_Z] = 1;
}

static void move_along_at_z(const Call* call, bool from_z) {
  for_each_piece(*call, WRITES, [&](const Piece piece) {
    const Vec step(-call->numbers[STEP]);
    const Real* const origin = from_z ? call->state[Z] + piece.start : piece.weights;
    const Real* const at_z = call->state[AT_Z] + piece.start;
    for_each_vector_in_streams(piece.size, [&](int64_t i, auto lanes) {
      overwrite(piece.weights + i, fmadd(step, load(at_z + i, lanes), load(origin + i, lanes)), lanes);
    });
    return std::array<Real, 0>{};
  });
}

extern "C" C10_EXPORT void next_trial(const Call* call) { move_along_at_z(call, true); }

extern "C" C10_EXPORT void step_back(const Call* call) { move_along_at_z(call, false); }

// Returns <g(z), g(w)> and |g(w)|^2.
extern "C" C10_EXPORT void measure_trial(const Call* call) {
  for_each_piece(*call, READS, [&](const Piece piece) {
    const bool decays = call->numbers[DECAY];
    const Vec decay(call->numbers[DECAY]);
    const Real* const at_z = call->state[AT_Z] + piece.start;
    Vec cross(0), square(0);
    for_each_vector_in_streams(piece.size, [&](int64_t i, auto lanes) {
      const Vec grad = gradient(piece.grad, decays ? load(piece.weights + i, lanes) : Vec(0), decay, i, lanes);
      cross = fmadd(grad, load(at_z + i, lanes), cross);
      square = fmadd(grad, grad, square);
    });
    return std::array<Real, 2>{sum_of(cross), sum_of(square)};
  });
}

// Adds w to the average, and moves the weights to z_next.
extern "C" C10_EXPORT void commit_trial(const Call* call) {
  for_each_piece(*call, WRITES, [&](const Piece piece) {
    const Vec decay(call->numbers[DECAY]), step(-call->numbers[STEP]), share(call->numbers[AVERAGE_SHARE]);
    const bool restarts = call->numbers[AVERAGE_SHARE] == 1;  // then the old average must leave no rounding error
    const Real* const z = call->state[Z] + piece.start;
    Real* const averages = call->state[AVERAGE] ? call->state[AVERAGE] + piece.start : nullptr;
    for_each_vector_in_streams(piece.size, [&](int64_t i, auto lanes) {
      const Vec w = load(piece.weights + i, lanes), grad = gradient(piece.grad, w, decay, i, lanes);
      if (averages) {
        const Vec average = restarts ? w : load(averages + i, lanes);
        fmadd(share, w - average, average).store(averages + i, lanes);
      }
      fmadd(step, grad, load(z + i, lanes)).store(piece.weights + i, lanes);
    });
    return std::array<Real, 0>{};
  });
}

}  // namespace exact
