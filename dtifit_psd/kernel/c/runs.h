/* Read the masked voxels of an uncompressed image: the twin of `SamplesOnDisk` in io/voxels.py.
 * A mask is made of runs of neighbouring voxels, which can be copied whole. */
#include <errno.h>
#include <unistd.h>

typedef struct {
    int64_t file, volumes, runs, span_bytes, row_bytes;
    const int64_t *spans;            /* (volumes): where in the file each one's span starts */
    const int64_t *starts, *lengths; /* (runs): in bytes, within a span */
    char *buffer, *samples;          /* `span_bytes`; and (volumes), `row_bytes` apart */
} run_list;

/* Returns the number of volumes read, which is too few if the file ends or cannot be read. */
TARGET int EXPORTED(read_runs)(const run_list *list) {
    for (int volume = 0; volume < list->volumes; volume++) {
        for (int64_t done = 0; done < list->span_bytes;) {
            ssize_t count = pread((int)list->file, list->buffer + done,
                                  (size_t)(list->span_bytes - done), list->spans[volume] + done);
            if (count > 0) done += count;
            else if (count == 0 || errno != EINTR) return volume;
        }
        char *to = list->samples + volume * list->row_bytes;
        for (int64_t run = 0; run < list->runs; to += list->lengths[run++]) {
            memcpy(to, list->buffer + list->starts[run], (size_t)list->lengths[run]);
        }
    }
    return (int)list->volumes;
}
