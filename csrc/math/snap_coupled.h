// SNAP's Z as a result of its own, from u in the half layout.
//
// The features are the half layout of Z for each of B's triples and each pair of channels. Every
// entry but the middle one is doubled, since it stands for its conjugate too. So with W the whole
// matrix of beta, beta . features = Re sum of conj(W) Z. That is (n + 1) times a symmetric function
// of its three matrices, and its derivative by one u is therefore Z of W and the other u.
#pragma once

#include "math/snap.h"

namespace torchsnap {

// Y[shifts[sink] + target] += scales[sink] Z
template <class N> struct AddScaled {
  static constexpr int channels = 1;
  Buffer adjoint;
  Span<const int> shifts;
  Span<const RealOf<N>> scales;

  template <class Team, class Density>
  TS_DEVICE void operator()(const Team &team, Density /*u*/, int /*channel*/, int sink, int target,
                            const Complex<N> &z) const {
    const auto y = team.template rows<N>(adjoint).from(shifts[sink] + target);
    y[0] += z.re * scales[sink];
    y[1] += z.im * scales[sink];
  }
};

template <class T> struct SnapCoupled {
  Snap<T> snap; // only what `prepare` needs
  ProductTable<T> forward, backward;
  Span<const int> product_shifts, adjoint_shifts;
  Span<const T> adjoint_scales;
  SparseMatrix<T> to_weights; // from beta to the W, which follow the full layout of u
  Span<const T> baseline;     // absent

  template <class N, class Exec> Buffer prepare(Exec &exec, const Job<T> &job, Buffer half) const {
    const int spare = job.beta.address() != nullptr ? to_weights.height : 0;
    return snap.template prepare<N>(exec, job, half, spare).full;
  }

  template <class N, class Exec> Buffer features(Exec &exec, Buffer full) const {
    const Buffer products = zeros<N>(exec, to_weights.width);
    const int count = snap.expansion.channel_count * snap.full_size;
    exec.run_shared(
        CoupleProducts<N, KeepProducts<N>>{forward, {products, product_shifts}, full, count},
        forward.batch_count, rows_for<N>(count));
    return products;
  }

  template <class N, class Exec> Buffer adjoint(Exec &exec, const Job<T> &job, Buffer full) const {
    const int channels = snap.expansion.channel_count;
    const Buffer weights{full.row + rows_for<N>(channels * snap.full_size)};
    exec.run(MultiplySparse<N>{to_weights, 1, load_beta<N>(exec, job), weights},
             to_weights.height / 4);
    const Buffer y = zeros<N>(exec, channels * snap.half_size);
    const int count = channels * snap.full_size + to_weights.height;
    exec.run_shared(
        CoupleProducts<N, AddScaled<N>>{backward, {y, adjoint_shifts, adjoint_scales}, full, count},
        backward.batch_count, rows_for<N>(count));
    return y;
  }
};

} // namespace torchsnap
