"""Both step rules in plain NumPy, written from the paper and the manual, sharing no code with the package."""

import numpy as np


def algorithm1(g, project, z, M, eps, a, steps):
    weighted, total = 0.0, 0.0
    for _ in range(steps):
        M /= a
        while True:
            w = project(z - g(z) / M)
            z_next = project(z - g(w) / M)
            if (g(w) - g(z)) @ (w - z_next) <= M / 2 * (np.sum((w - z) ** 2) + np.sum((w - z_next) ** 2)) + eps / 2:
                break
            M *= a
        z, weighted, total = z_next, weighted + w / M, total + 1 / M
        yield z, weighted / total, M


FIRST_M = 10.0


def rms(x):
    return np.sqrt(np.mean(x**2))


def minibatch_rule(g, starts, steps, fresh, memory=(0.995, 0.99), first_M=FIRST_M):
    """Each player is one tensor. g(points, k) lists their gradients, negated for a max player."""
    z = [start.copy() for start in starts]
    w, average = list(z), list(z)
    m, v, stride = ([0 * start for start in starts] for _ in range(3))
    R, M = [rms(start) for start in starts], [first_M for _ in starts]
    R0, next_R, next_M, lead = list(R), list(R), list(M), [1.0 for _ in starts]
    p, b = [0.0 for _ in starts], [0.0 for _ in starts]

    def beta(i):
        return 1 - 0.5 * 0.06 ** np.clip((b[i] - 40) / 300, 0, 1)

    def rate(i):
        return min(1, k / 100) * 0.1 ** np.clip((b[i] - 340) / 600, 0, 1) / M[i]

    def take_in(i, grad, n):
        """The stride and the metric after gradient n."""
        m[i] = m[i] + (1 - beta(i)) * (grad - m[i])
        v[i] = v[i] + (1 - memory[0]) * np.maximum(0, grad**2 - v[i])
        H = np.sqrt(v[i] / (1 - memory[0] ** n)) / R[i]
        return -rate(i) * m[i] / (1 - beta(i) ** n) / H, H

    for k in range(1, steps + 1):
        n = 2 * k if fresh else k
        if fresh:
            before = list(m), list(v)
            at_z = g(z, k)
            w = [z[i] + (k > 1) * 2 * take_in(i, grad, n - 1)[0] for i, grad in enumerate(at_z)]
            m[:], v[:] = before
        R[:], M[:] = next_R, next_M
        for i, grad in enumerate(g(w, k)):
            dw = take_in(i, at_z[i], n - 1)[0] if fresh else stride[i]
            looked_at = z[i] + 2 * dw
            m_old, v[i] = m[i], v[i] * (memory[1] if k % 4 == 0 else 1)
            stride[i], H = take_in(i, grad, n)
            if grad.ndim == 2 and grad.shape[1] >= 32 and not fresh:
                mean = np.average(stride[i], axis=1, weights=H, keepdims=True)
                kept = min(1 / 8, 64 / grad.shape[1]) ** max(p[i], min(1, 2 * (2 - lead[i])))
                stride[i] = stride[i] - (1 - kept) * mean * (grad != 0)
            z[i] = z[i] + stride[i]
            w[i] = z[i] if fresh else z[i] + lead[i] * stride[i]
            average[i] = average[i] + ((looked_at if fresh else w[i]) - average[i]) * 9 / (k + 8)
            if k % 4 == 0:
                e, m_old = dw - stride[i], m_old / (1 - beta(i) ** (n - 1))
                h = np.clip(np.sum(grad * dw) / np.sum(m_old * dw), -3, 1)
                a = abs(np.sum(m_old * dw)) / (rate(i) * R[i] ** 2 * np.sum(H))
                weight = min(1, a / 0.03 * ((1 + beta(i)) / (1 - beta(i))) ** 2) if h < 0 else 1
                most = b[i] / 2 + 20 if h > 0 and a > 0.01 else 940
                counted = max(weight * h, min(0, 3 * (h + 2))) if b[i] < 40 and a > 0.01 else weight * h
                b[i] = 0 if fresh else np.clip(b[i] - 1.5 - counted, 0, most)
                old_lead, lead[i] = lead[i], np.clip(lead[i] + 0.2 * (max(h, -1) + 0.2), 1, 2)
                p[i] = max(p[i] - 0.01, 0 if lead[i] > old_lead else min(1, 2 * (2 - lead[i])))
                lhs, q = np.sum((grad - m_old) * e), np.sum(H * (dw**2 + e**2)) / 2
                next_M[i] = M[i] + 2 * max(0, lhs - M[i] * q) / (R[i] ** 2 * np.sum(H) + q)
                size = rms(w[i])
                grown = min(size / 2, R0[i] * (1 + k / 30) ** 2, 1e4 * R0[i])
                next_R[i] = max(R0[i], np.clip(size, 0.98 * R[i], R[i]), grown)
        yield w, average, M
