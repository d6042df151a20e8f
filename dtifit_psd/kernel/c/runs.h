/* Read the masked voxels of an uncompressed image: the twin of `SamplesOnDisk` in io/voxels.py.
 * A mask is made of runs of neighbouring voxels, which can be copied whole. Runs that lie close
 * together make a span, which is read at once. */
#include <errno.h>
#include <unistd.h>

enum { MOST_RUNS = 2048, SPAN_BYTES = 1 << 17 };

typedef struct {
    int64_t file, volumes, voxels, item_bytes, row_bytes, longest_gap;
    const int64_t *offsets; /* (volumes): where in the file each one starts */
    const int64_t *numbers; /* (voxels) */
    char *samples;          /* (volumes), `row_bytes` apart */
} masked_read;

/* In bytes. The span starts within a volume, and its runs start within the span. */
typedef struct {
    int64_t start, length, runs;
    int32_t run_starts[MOST_RUNS], run_lengths[MOST_RUNS];
    char content[SPAN_BYTES];
} file_span;

/* Plans the span that begins with the voxel at position `first`. Returns the position after it. */
INLINE int64_t plan_span(const masked_read *in, int64_t first, file_span *span) {
    const int64_t item = in->item_bytes, start = in->numbers[first] * item;
    int64_t position = first, end = 0, runs = 0;
    for (; position < in->voxels; position++) {
        const int64_t at = in->numbers[position] * item - start;
        if (at < end || at > end + in->longest_gap || at + item > SPAN_BYTES) break;
        if (at > end || !runs) {
            if (runs == MOST_RUNS) break;
            span->run_starts[runs] = (int32_t)at, span->run_lengths[runs++] = 0;
        }
        span->run_lengths[runs - 1] += (int32_t)item, end = at + item;
    }
    span->start = start, span->length = end, span->runs = runs;
    return position;
}

INLINE int read_span(int file, int64_t offset, file_span *span) {
    for (int64_t done = 0; done < span->length;) {
        ssize_t count = pread(file, span->content + done, (size_t)(span->length - done),
                              offset + span->start + done);
        if (count > 0) done += count;
        else if (count == 0 || errno != EINTR) return 0;
    }
    return 1;
}

/* Returns 1, or 0 if the file ends or cannot be read, or memory runs out. */
TARGET int EXPORTED(read_runs)(const masked_read *in) {
    file_span *span = malloc(sizeof *span);
    int succeeded = span != NULL;
    for (int64_t first = 0, next; succeeded && first < in->voxels; first = next) {
        next = plan_span(in, first, span);
        for (int64_t volume = 0; succeeded && volume < in->volumes; volume++) {
            succeeded = read_span((int)in->file, in->offsets[volume], span);
            char *to = in->samples + volume * in->row_bytes + first * in->item_bytes;
            for (int64_t run = 0; succeeded && run < span->runs; to += span->run_lengths[run++]) {
                memcpy(to, span->content + span->run_starts[run], (size_t)span->run_lengths[run]);
            }
        }
    }
    free(span);
    return succeeded;
}
