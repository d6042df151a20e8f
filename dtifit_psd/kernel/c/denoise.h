/* The sweeps of the two denoisers. Each works on the voxels from `first` up to `end`, and reads
 * nothing of other voxels that the same sweep writes, so threads can share a field. */
#include "denoise/local.h"
#include "denoise/tgv.h"
