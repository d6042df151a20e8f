/* The exponential, the logarithm and the reciprocal root. */

#if defined(INTRINSIC) && LANES == 8
/* AVX-512 looks up one of 16 values in one instruction, which leaves less to the polynomials. */
INLINE vec look_up(const double *table, bits entry) {
    return _mm512_permutex2var_pd(_mm512_loadu_pd(table), (__m512i)entry,
                                  _mm512_loadu_pd(table + 8));
}

/* exp(x) for -700 < x <= 0, to a relative 1e-10: 2^(k/16) times the series of the rest. */
INLINE vec exponential(vec x) {
    static const double roots_of_two[16] = {
        1.0, 1.0442737824274138, 1.0905077326652577, 1.1387886347566916, 1.189207115002721,
        1.241857812073484, 1.2968395546510096, 1.3542555469368927, 1.4142135623730951,
        1.4768261459394993, 1.5422108254079407, 1.6104903319492543, 1.681792830507429,
        1.7562521603732995, 1.8340080864093424, 1.9152065613971474};
    const double rounder = 0x1.8p48; /* adding it leaves k in the low bits */
    const vec shifted = x * M_LOG2E + rounder, sixteenths = shifted - rounder;
    const vec r = x - sixteenths * M_LN2;
    const vec rest = (((r * (1. / 24) + 1. / 6) * r + 0.5) * r + 1) * r + 1;
    return _mm512_scalef_pd(rest * look_up(roots_of_two, (bits)shifted), sixteenths);
}

/* ln(x) for normal x > 0, to 1e-14: with x = 2^k m, ln(m) = ln(c) + ln(m/c), where c is the middle
 * of m's sixteenth of the way from 1 to 2. */
INLINE vec logarithm(vec x) {
    static const double per_middle[16] = {
        0.9696969696969697, 0.9142857142857143, 0.8648648648648649, 0.8205128205128205,
        0.7804878048780488, 0.7441860465116279, 0.7111111111111111, 0.6808510638297872,
        0.6530612244897959, 0.6274509803921569, 0.6037735849056604, 0.5818181818181818,
        0.5614035087719298, 0.5423728813559322, 0.5245901639344263, 0.5079365079365079};
    static const double log_middle[16] = {
        0.03077165866675366, 0.08961215868968717, 0.14518200984449783, 0.19782574332991992,
        0.2478361639045812, 0.2954642128938359, 0.3409265869705932, 0.38441169891033206,
        0.42608439531090014, 0.46608972992459924, 0.5045560107523953, 0.5415972824327444,
        0.5773153650348236, 0.6118015411059929, 0.6451379613735847, 0.6773988235918061};
    static const double c[] = {
        0.9999999999999994, -0.5000000000144715, 0.3333333333639785, -0.24999989367028427,
        0.19999986005081705, -0.16687883390913402, 0.14307542426237657};
    const bits sixteenth = (bits)x >> 48;
    const vec m = _mm512_getmant_pd(x, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero);
    const vec r = m * look_up(per_middle, sixteenth) - 1, r2 = r * r;
    const vec high = c[6] * r2 + (c[5] * r + c[4]);
    const vec series = (high * r2 + (c[3] * r + c[2])) * r2 + (c[1] * r + c[0]);
    return series * r + (_mm512_getexp_pd(x) * M_LN2 + look_up(log_middle, sixteenth));
}

/* 1/sqrt(x) to rounding, for finite x > 0; otherwise it is not finite. The series that corrects a
 * 14-bit estimate takes a quarter of the time of a root and a division. */
INLINE vec reciprocal_root(vec x) {
    const vec estimate = _mm512_rsqrt14_pd(x), error = 1 - x * estimate * estimate;
    return estimate * error * ((0.3125 * error + 0.375) * error + 0.5) + estimate;
}
#else
INLINE vec reciprocal_root(vec x) { return 1 / root(x); }

/* exp(x) for -700 < x <= 0, to a relative 1e-10: 2^k times a Chebyshev fit of the rest. */
INLINE vec exponential(vec x) {
    static const double c[] = {
        0.9999999999595287, 0.9999999999797725, 0.5000000107789764, 0.166666668911487,
        0.04166621816241058, 0.008333266078270025, 0.001394858827351552, 0.000199158775119195};
    const double rounder = 0x1.8p52 + 1023; /* adding it leaves k's exponent in the low bits */
    vec shifted = x * M_LOG2E + rounder;
    vec r = x - (shifted - rounder) * M_LN2, r2 = r * r;
    vec low = (c[3] * r + c[2]) * r2 + (c[1] * r + c[0]);
    vec high = (c[7] * r + c[6]) * r2 + (c[5] * r + c[4]);
    return (high * (r2 * r2) + low) * (vec)((bits)shifted << 52);
}

/* ln(x) for normal x > 0, to 1e-14: with x = 2^k m, ln(m) = 2 artanh((m - 1)/(m + 1)). */
INLINE vec logarithm(vec x) {
    static const double c[] = {
        1.99999999999995, 0.6666666667958627, 0.3999999488029863, 0.2857216749421809,
        0.2217419320455382, 0.1960891103421518};
    bits exponent = ((bits)x + ((bits)splat(1) - (bits)splat(M_SQRT1_2))) >> 52;
    vec m = (vec)((bits)x - ((exponent - 1023) << 52));
    vec k = (vec)(exponent | (bits)splat(0x1p52)) - (0x1p52 + 1023);
    vec s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2;
    vec series = ((c[5] * s2 + c[4]) * s4 + (c[3] * s2 + c[2])) * s4 + (c[1] * s2 + c[0]);
    return series * s + k * M_LN2;
}
#endif
