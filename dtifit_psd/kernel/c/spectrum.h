/* Whitening, inverses and the distance to the cone's boundary, for symmetric matrices of a size
 * known at run time. See dense.h for the conventions. Scratch matrices are on the stack. */

enum { HALVINGS = 20 };

/* The lower triangular W with W A W' = I. Returns the lanes where A is positive definite. */
FUNCTION mask whitening_matrix(int n, const vec *a, vec *w) {
    RANGE(i, 0, n) RANGE(j, 0, i + 1) w[i * n + j] = a[i * n + j];
    mask definite = factor_ldl(n, w);
    RANGE(i, 1, n) RANGE(j, 0, i) { /* L^-1 replaces L */
        vec sum = w[i * n + j];
        RANGE(p, j + 1, i) sum += w[i * n + p] * w[p * n + j];
        w[i * n + j] = -sum;
    }
    RANGE(i, 0, n) {
        vec scale = w[i * n + i] = root(w[i * n + i]);
        RANGE(j, 0, i) w[i * n + j] *= scale, w[j * n + i] = splat(0);
    }
    return definite;
}

/* A^-1 = W'W, from A's whitening matrix. */
FUNCTION void inverse_from_whitening(int n, const vec *w, vec *out) {
    RANGE(i, 0, n) RANGE(j, 0, i + 1) {
        vec sum = splat(0);
        RANGE(p, i, n) sum += w[p * n + i] * w[p * n + j];
        out[i * n + j] = out[j * n + i] = sum;
    }
}

/* Householder's reduction of A's lower triangle, which it overwrites. The tridiagonal matrix is
 * left as A's diagonal, and the squares of the entries beside it: `beside[i]` joins i - 1 to i. */
INLINE void tridiagonalise(int n, vec *a, vec *beside) {
    vec image[n];
    beside[0] = splat(0);
    RANGE(back, 1, n) {
        int k = n - back;
        vec *v = a + k * n; /* becomes the reflection's vector */
        beside[k] = inner_product(k, v, v);
        if (k == 1) break;
        vec norm = root(beside[k]), last = v[k - 1];
        vec scale = 1 / larger(beside[k] + magnitude(last) * norm, splat(0x1p-500));
        v[k - 1] += choose(last < 0, -norm, norm);
        RANGE(i, 0, k) {
            vec sum = a[i * n + i] * v[i];
            RANGE(j, 0, i) sum += a[i * n + j] * v[j], image[j] += a[i * n + j] * v[i];
            image[i] = sum;
        }
        vec along = 0.5 * scale * inner_product(k, image, v);
        RANGE(i, 0, k) {
            image[i] = scale * (image[i] - along * v[i]);
            RANGE(j, 0, i + 1) a[i * n + j] -= v[i] * image[j] + image[i] * v[j];
        }
    }
}

/* The least eigenvalue of A's lower triangle, which it overwrites: from below, to 1e-6 of the
 * eigenvalues' spread. It bisects on the signs of the tridiagonal form's leading minors. */
FUNCTION vec least_eigenvalue(int n, vec *a) {
    if (n == 2) {
        vec half_difference = 0.5 * (a[0] - a[3]);
        return 0.5 * (a[0] + a[3]) - root(half_difference * half_difference + a[2] * a[2]);
    }
    vec beside[n], high = a[0], widest = splat(0);
    tridiagonalise(n, a, beside);
    RANGE(i, 0, n) high = smaller(a[i * n + i], high), widest = larger(beside[i], widest);
    vec width = 2 * root(widest), low = high - width; /* Gershgorin */
    RANGE(halving, 0, HALVINGS) {
        width *= 0.5;
        vec middle = low + width, before = splat(1), minor = a[0] - middle, least = minor;
        RANGE(i, 1, n) {
            vec next = (a[i * n + i] - middle) * minor - beside[i] * before;
            before = minor, minor = next, least = smaller(least, next);
        }
        low = choose(least > 0, middle, low);
    }
    return low;
}

/* The least eigenvalue of W Y W', for A's whitening matrix W and a symmetric Y. If it is negative,
 * A + tY leaves the cone at t = -1/eigenvalue. */
FUNCTION vec least_relative_eigenvalue(int n, const vec *w, const vec *y) {
    vec row[n], whitened[n * n];
    RANGE(i, 0, n) {
        RANGE(j, 0, i + 1) row[j] = inner_product(i + 1, w + i * n, y + j * n);
        RANGE(j, 0, i + 1) whitened[i * n + j] = inner_product(j + 1, row, w + j * n);
    }
    return least_eigenvalue(n, whitened);
}
