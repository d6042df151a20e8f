/* The whole kernel. Each instruction set's .c file defines LANES, TARGET and EXPORTED and
 * includes this. A lane's result never depends on what the other lanes hold. */
#include "lanes.h"
#include "symmetric.h"
#include "solver.h"
#include "samples.h"
#include "fill.h"
#include "normal_equations.h"
#include "least_squares.h"
#include "eigensystem.h"
#include "sum_of_squares.h"
#include "denoise.h"
#include "robust.h"
#include "runs.h"
