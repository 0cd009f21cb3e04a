// StochasticGMP's unconstrained rule, in one pass over memory. _stochastic/plain.py is its reference.

namespace stochastic {

enum Buffer { MOMENTUM, SECOND_MOMENT, STRIDE, AVERAGE };
// In the order of `_numbers` in _stochastic/native.py. The tensors' radii follow them, and then their dampings.
enum Number {
  MOMENTUM_SHARE, RISE_SHARE, FLOOR, TESTED, SIGN, GRAD_SHARE, DECAY, FALL, OLD_LEAD, LEAD,
  GAIN, AVERAGE_SHARE, OLD_BIAS, METRIC_BIAS, RADII
};
using Test = std::array<Real, 5>;  // a rule.Test

static std::array<Real, 1> square(const Real* values, int64_t size) {
  Vec sum(0), other(0);  // two sums, so that an addition need not wait for the last
  for_each_vector_in_streams(size, [&](int64_t i, auto lanes) {
    const Vec value = load(values + i, lanes);
    sum = std::exchange(other, fmadd(value, value, sum));
  });
  return {sum_of(sum + other)};
}

template <bool tested, bool damped>
static Test advance(const Call& call, const Piece& piece, double damping) {
  const double *n = call.numbers, radius = n[RADII + piece.tensor];
  const Vec zero(0), decay(n[DECAY]), fall(n[FALL]), floor(n[FLOOR]), rise_share(n[RISE_SHARE]);
  const Vec momentum_share(n[MOMENTUM_SHARE]), scale(n[GAIN] * radius), ahead(1 + n[LEAD]), back(-n[OLD_LEAD]);
  const Vec average_share(n[AVERAGE_SHARE]), unbias(1 / n[OLD_BIAS]), grad_share(n[GRAD_SHARE]);
  const Real* const grads = piece.grad;
  Real *const weights = piece.weights, *const strides = call.state[STRIDE] + piece.start;
  Real *const momenta = call.state[MOMENTUM] + piece.start, *const seconds = call.state[SECOND_MOMENT] + piece.start;
  Real* const averages = call.state[AVERAGE] && n[AVERAGE_SHARE] ? call.state[AVERAGE] + piece.start : nullptr;

  struct Moments {
    Vec grad, momentum, second, root;
  };
  const auto moments = [&](int64_t i, auto lanes) {
    const Vec grad = fmadd(decay, load(weights + i, lanes), grad_share * load(grads + i, lanes));
    const Vec old = load(momenta + i, lanes), fallen = fall * load(seconds + i, lanes);
    const Vec second = fmadd(rise_share, at::vec::clamp_min(fmadd(grad, grad, floor) - fallen, zero), fallen);
    return Moments{grad, fmadd(momentum_share, grad - old, old), second, second.sqrt()};
  };
  Vec row_momentum = zero, row_root = zero;
  const auto add_to_row = [&](int64_t i, auto lanes) {
    const Moments next = moments(i, lanes);
    row_momentum += next.momentum;
    row_root += Vec::set(zero, next.root, lanes);
  };

  Vec lhs = zero, squares = zero, reach = zero, surprise = zero, expected = zero;
  const int64_t row = damped ? call.places[piece.tensor].width : piece.size;
  if (damped) for_each_vector(0, row, add_to_row);
  for (int64_t begin = 0; begin < piece.size; begin += row) {
    const Vec shift(damped ? damping * sum_of(row_momentum) / sum_of(row_root) : 0);
    row_momentum = row_root = zero;
    // The next row is summed while this one is stepped, so that all buffers stream in together.
    const bool sums_next_row = damped && begin + row < piece.size;
    for_each_vector(begin, begin + row, [&](int64_t i, auto lanes) {
      if (sums_next_row) add_to_row(i + row, lanes);
      const Moments next = moments(i, lanes);
      const Vec old_stride = load(strides + i, lanes), direction = next.momentum / next.root;
      const Vec stride = scale * (damped ? direction - (shift & (next.grad != zero)) : direction);
      const Vec moved = fmadd(ahead, stride, fmadd(back, old_stride, load(weights + i, lanes)));
      if (tested) {
        const Vec guess = unbias * load(momenta + i, lanes), miss = old_stride - stride;
        lhs = fmadd(next.grad - guess, miss, lhs);
        squares = fmadd(next.root, fmadd(old_stride, old_stride, miss * miss), squares);
        reach += Vec::set(zero, next.root, lanes);
        surprise = fmadd(next.grad - guess, old_stride, surprise);
        expected = fmadd(guess, old_stride, expected);
      }
      if (averages) {
        const Vec average = load(averages + i, lanes);
        fmadd(average_share, moved - average, average).store(averages + i, lanes);
      }
      next.momentum.store(momenta + i, lanes);
      next.second.store(seconds + i, lanes);
      stride.store(strides + i, lanes);
      moved.store(weights + i, lanes);
    });
  }
  return {Real(n[SIGN] * sum_of(lhs)), Real(sum_of(squares) / (radius * n[METRIC_BIAS])),
          Real(sum_of(reach) * radius / n[METRIC_BIAS]), sum_of(surprise), sum_of(expected)};
}

extern "C" C10_EXPORT void grad_square(const Call* call) {
  for_each_piece(*call, READS, [](const Piece& piece) { return square(piece.grad, piece.grad ? piece.size : 0); });
}

extern "C" C10_EXPORT void weight_squares(const Call* call) {
  for_each_piece(*call, READS_EACH_TENSOR, [](const Piece& piece) { return square(piece.weights, piece.size); });
}

// Steps the tensors that are given a gradient, and returns their test.
extern "C" C10_EXPORT void stochastic_step(const Call* call) {
  for_each_piece(*call, WRITES, [&](const Piece& piece) {
    if (!piece.grad) return Test{};
    const double damping = call->numbers[RADII + call->count + piece.tensor];
    if (call->numbers[TESTED]) return (damping ? advance<true, true> : advance<true, false>)(*call, piece, damping);
    return (damping ? advance<false, true> : advance<false, false>)(*call, piece, damping);
  });
}

}  // namespace stochastic
