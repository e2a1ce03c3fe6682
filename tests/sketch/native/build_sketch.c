/* build_sketch K SEED COMPACT: reads lines of "id weight" and writes the sketch's bytes. It needs
 * no Python, so it can be built for another processor and run under an emulator. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "kernel.h"

enum { MAX_EVENTS = 100000 };

int main(int argc, char **argv) {
    static uint64_t ids[MAX_EVENTS];
    static double weights[MAX_EVENTS];
    if (argc != 4) return 2;
    gm_sketch sketch = {.k = (uint32_t)atoi(argv[1]), .seed = strtoull(argv[2], NULL, 10)};
    sketch.compact = atoi(argv[3]);
    gm_sketch *sketches = &sketch;

    gm_use_path(gm_best_path());
    char id[100];
    size_t count = 0, size;
    while (count < MAX_EVENTS && scanf("%99s %lf", id, &weights[count]) == 2)
        ids[count++] = gm_code_text(id, strlen(id));
    if (gm_update(&sketch, ids, weights, count, false) < 0) return 1;

    char *bytes = gm_serialise(&sketches, 1, true, &size);
    return !bytes || fwrite(bytes, 1, size, stdout) != size;
}
