#ifndef GM_FASTGM_H
#define GM_FASTGM_H

#include "events.h"
#include "registers.h"

/* Adds the events of all the batches to the registers. Their total weight only guides the search:
 * a wrong one costs time and changes no result. */
gm_status gm_fastgm(gm_registers *registers, const gm_events *batches, size_t batch_count,
                    double total_weight);

/* Drops the first events, up to one that may arrive before `limit`. Returns whether any is left. */
bool gm_drop_late_events(gm_events *events, uint32_t k, uint64_t seed, double limit);

/* Adds one event, whose weight counts. */
gm_status gm_fastgm_one(gm_registers *registers, pair event);

#endif
