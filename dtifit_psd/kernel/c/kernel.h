/* The whole kernel. Each instruction set's .c file defines LANES, TARGET and EXPORTED and
 * includes this. A lane's result never depends on what the other lanes hold. */
#include "lanes.h"
#include "symmetric.h"
#include "solver.h"
#include "samples.h"
#include "fill.h"
#include "least_squares.h"
#include "eigensystem.h"
#if __has_include("kurtosis.h")
#include "kurtosis.h"
#endif
#if __has_include("denoise.h")
#include "denoise.h"
#endif
#if __has_include("robust.h")
#include "robust.h"
#endif
