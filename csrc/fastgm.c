/* FastGM and Stream-FastGM: Zhang, Wang, Qi, Cheng, Zhao, Tian and Guan, "Fast Gumbel-Max Sketch
 * and its Applications", arXiv 2302.05176.
 *
 * An id of weight w arrives once at each of k registers, at a time drawn from EXP(w). Register j
 * keeps its first arrival: the time y[j] and the id s[j]. The direct method draws all k times of
 * every id. The paper draws them in ascending order and deals them to the registers by a shuffle:
 *
 *       id 17   --x------x--x------|---x-------x-->     An arrival later than y* = max y[j]
 *       id 42   -------------x-----|-----------x-->     can win no register, nor can any after
 *       id 99   -------------------|-x------x----->     it. Most ids end at their first.
 *               0                  y*           time
 *
 * Every shortcut below leaves out only arrivals that lose. So the registers are those of drawing
 * everything, whatever the order, the batches or the processor. Unlike the paper, z and j count
 * from 0. */
#include "fastgm.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include "light_ids.h"
#include "pairs.h"
#include "shuffle.h"

enum {
    LANES = 8,       /* doubles in the widest vector */
    TILE = 64,       /* events that one word of bits describes */
    SPAN = 1024,     /* events that are filtered at a time */
    HEAVY = 28,      /* an id is heavy if it expects more arrivals under the limit than this */
    MAX_HEAVY = 512, /* heavy ids that can wait to be released */
    RUN = 128        /* arrivals of a heavy id that are drawn at a time, at most */
};

/* Far wider than any rounding; see filter_tile. */
#define FILTER_MARGIN (1 + 1e-6)

/* One pass over the events, which releases every arrival up to `limit`. */
typedef struct {
    gm_registers registers;
    uint64_t salt;
    double y_max;      /* y*, when `registers.latest` was last found */
    double limit;      /* y*, or a guess at what y* will become */
    uint32_t *shuffle; /* the paper's pi */
    uint32_t stamp;
    bool changed;
} pass;

INLINE size_t whole_vectors(size_t count) { return (count + LANES - 1) / LANES * LANES; }

/* How many arrivals under the limit to expect per unit of weight. */
INLINE double arrival_rate(const pass *p) { return p->registers.k * p->limit; }

/* Finds y* again if its register has been won. A stale y* is too large, which costs time but
 * changes no result, so this need not run after every arrival. */
INLINE void lower_limit(pass *p) {
    if (p->registers.y[p->registers.latest] == p->y_max) return;
    gm_find_latest(&p->registers);
    p->y_max = p->registers.y[p->registers.latest];
    p->limit = p->y_max < p->limit ? p->y_max : p->limit;
}

/* ---- One arrival at one register ---- */

/* The rule of wins(), but on the bits and with no branch that would often be mispredicted. */
INLINE bool offer(double *y, uint64_t *s, double time, uint64_t id) {
    uint64_t ours = bits_of(time), held = bits_of(*y), lost;
    if (UNLIKELY(ours == held)) {
        if (id >= *s) return false;
        *s = id;
        return true;
    }
    *(ours < held ? s : &lost) = id;
    *y = double_of(ours < held ? ours : held);
    return ours < held;
}

/* Whether this id already holds the register of its first arrival, at that time or earlier. Then
 * it was seen with at least this weight (see scale_of), and this event can be skipped: all the
 * id's arrivals are offered for the earlier event, at times that are no later. */
INLINE bool repeats(double y, uint64_t s, double time, uint64_t id) {
    return (s == id) & (y <= time);
}

/* ---- A heavy id: the inner loop of both algorithms, as the paper has it ---- */

INLINE void release_id(pass *p, uint64_t id, double weight) {
    double *y = p->registers.y, limit = p->limit, scale = scale_of(weight), sum = 0;
    uint64_t *s = p->registers.s, salt = p->salt, won = 0;
    uint32_t k = p->registers.k, *shuffle = p->shuffle;

    uint64_t first = draw(salt, id, 0), j = pick(first, k);
    if (repeats(y[j], s[j], exponential(first) * (1. / k) * scale, id)) return;

    uint32_t stamp = p->stamp = next_stamp(shuffle, k, p->stamp);
    for (uint32_t z = 0; z < k && sum * scale <= limit;) {
        double gaps[RUN], expected = (limit * weight - sum) * (k - z) + LANES;
        uint32_t others[RUN], count = k - z < RUN ? k - z : RUN;
        count = expected > 1 && expected < count ? (uint32_t)expected : count;
#pragma omp simd
        for (uint32_t i = 0; i < whole_vectors(count); i++) { /* lanes past k are not used */
            uint64_t bits = draw(salt, id, z + i);
            gaps[i] = exponential(bits) * (1. / (int32_t)(k - z - i));
            others[i] = z + i + (uint32_t)pick(bits, k - z - i);
        }
        assert(count <= whole_vectors(count));
        for (uint32_t i = 0; i < count; i++, z++) {
            sum += gaps[i];
            if (sum * scale > limit) break;
            j = swap(shuffle, stamp, z, others[i]);
            won += offer(y + j, s + j, sum * scale, id);
        }
    }
    p->changed |= won > 0;
}

/* Newest first: where weights are rising, that lowers the limit soonest. */
INLINE void release_heavy_loop(pass *p, const pair_set *heavy) {
    for (size_t i = heavy->count; i--;) {
        release_id(p, heavy->pairs[i].id, heavy->pairs[i].weight);
        lower_limit(p);
    }
}
ON_EVERY_PATH(release_heavy, (pass *p, const pair_set *heavy), (p, heavy))

/* ---- Light ids: the same loop for many at once, one to a vector lane ----
 * They need no pi. Step z swaps position z with a later one, which still holds its own number
 * unless the id has picked it before. So each id only marks its picks in a Bloom filter of four
 * words, and the rare second pick is traced back through the earlier swaps. A false positive causes
 * a needless trace, never a wrong one. */

static uint64_t trace_swaps(uint64_t salt, uint64_t k, uint64_t id, uint64_t z, uint64_t position) {
    while (z--)
        if (position == z + pick(draw(salt, id, z), k - z)) position = z;
    return position;
}

/* Draws arrival z of each id, and keeps the ids that are still under the limit. */
INLINE void draw_step(const pass *p, light_ids *light, uint64_t z) {
    uint64_t k = p->registers.k, salt = p->salt;
    double gap_scale = 1. / (uint32_t)(k - z);
    size_t lanes = whole_vectors(light->count);
#pragma omp simd
    for (size_t i = 0; i < lanes; i++) light->bits[i] = draw(salt, light->ids[i], z);
#pragma omp simd
    for (size_t i = 0; i < lanes; i++) light->sums[i] += exponential(light->bits[i]) * gap_scale;
    light->count = gm_compact_light(light, p->limit);
}

/* Marks each pick in its id's filter, and gives the bits that were not yet set. The filter's words
 * are the halves of `light->marks`, since vectors work on 32 bits far faster than on 64. */
INLINE void mark(light_ids *light, const uint32_t *picks, uint32_t *unmarked, uint32_t one) {
    static const uint32_t hash_factors[MARKS] = {1 << 22, 0x9E3779B1};
    size_t halves = 2 * whole_vectors(light->count);
#pragma omp simd
    for (size_t i = 0; i < halves; i++) {
        uint32_t new_bits = 0;
        for (int m = 0; m < MARKS; m++) {
            uint32_t *word = (uint32_t *)light->marks[m] + i;
            /* NOLINTNEXTLINE(clang-analyzer-core.*): it takes a number's upper half for unset */
            uint32_t bit = one << (picks[i] * hash_factors[m] >> 27);
            new_bits |= bit & ~*word;
            *word |= bit;
        }
        unmarked[i] = new_bits;
    }
}

/* Offers the arrivals that draw_step drew. */
INLINE void offer_step(pass *p, light_ids *light, uint64_t z) {
    double *y = p->registers.y;
    uint64_t *s = p->registers.s, k = p->registers.k, won = 0;
    _Alignas(64) double times[MAX_LIGHT];
    _Alignas(64) uint64_t picks[MAX_LIGHT], unmarked[MAX_LIGHT];
    size_t count = light->count;
#pragma omp simd
    for (size_t i = 0; i < whole_vectors(count); i++) {
        uint64_t j = z + pick(light->bits[i], k - z);
        picks[i] = j << (32 + 5) | j; /* shifted in the upper half, to hash to other bits */
        times[i] = light->sums[i] * light->scales[i];
    }
    assert(count <= whole_vectors(count));
    /* k > 0 is 1. GCC 12 does not vectorise a shift of the constant. */
    mark(light, (const uint32_t *)picks, (uint32_t *)unmarked, k > 0);
    for (size_t i = 0; i < count; i++) {
        uint64_t id = light->ids[i], j = (uint32_t)picks[i];
        if (z == 0) {
            uint64_t done = repeats(y[j], s[j], times[i], id), sum = bits_of(light->sums[i]);
            light->sums[i] = double_of(select_bits(done, bits_of(INFINITY), sum));
        } else if (UNLIKELY(!unmarked[i])) {
            j = trace_swaps(p->salt, k, id, z, j);
        }
        won += offer(y + j, s + j, times[i], id);
    }
    p->changed |= won > 0;
}

/* On entry only `light->ids` and `light->scales` are filled, and `scales` holds the weights. */
INLINE void release_light_loop(pass *p, light_ids *light, size_t count) {
    size_t lanes = whole_vectors(count);
    light->count = count;
    for (size_t i = count; i < lanes; i++) {
        light->ids[i] = 0;
        light->scales[i] = 1;
    }
    for (size_t i = 0; i < lanes; i++) {
        for (int m = 0; m < MARKS; m++) light->marks[m][i] = 0;
        light->scales[i] = scale_of(light->scales[i]);
        light->sums[i] = 0;
    }
    draw_step(p, light, 0);
    offer_step(p, light, 0);
    for (uint64_t z = 1; z < p->registers.k && light->count; z++) {
        draw_step(p, light, z);
        offer_step(p, light, z);
    }
    lower_limit(p);
}
ON_EVERY_PATH(release_light, (pass *p, light_ids *light, size_t count), (p, light, count))

/* ---- Algorithm 2, Stream-FastGM ---- */

/* Bit i says whether event `start + i` may arrive under the limit at all. Its first arrival is at
 * -ln(1 - u) / (k w), which is at least u / (k w): so no logarithm is needed to drop it. A
 * negative integer has yet to be turned into its code, so if the tile holds one, all its events
 * pass. */
INLINE uint64_t filter_tile(const pass *p, gm_events events, size_t start, uint64_t count) {
    double factor = arrival_rate(p) * FILTER_MARGIN;
    uint64_t salt = p->salt, negatives = -(uint64_t)events.integers, passed = 0;
    for (uint64_t i = 0; i < count; i++) {
        uint64_t id = events.ids[start + i];
        double bound = events.weights ? events.weights[start + i] * factor : factor;
        passed |= (uint64_t)(first_uniform_floor(salt, id) < bound) << i;
        passed |= (uint64_t)((int64_t)id >> 63) & negatives;
    }
    return passed & UINT64_MAX >> (TILE - count);
}

/* Which of the next SPAN events may arrive under the limit. All the tiles are filtered first, so
 * that the vector loop is not stalled by the unpredictable branches that collect the offsets. */
INLINE size_t filter_span(const pass *p, gm_events events, size_t start, uint16_t *offsets) {
    uint64_t passed[SPAN / TILE];
    size_t size = events.count - start < SPAN ? events.count - start : SPAN, tiles = size / TILE;
    for (size_t t = 0; t < tiles; t++) passed[t] = filter_tile(p, events, start + t * TILE, TILE);
    if (size % TILE)
        passed[tiles++] = filter_tile(p, events, start + size - size % TILE, size % TILE);

    size_t count = 0;
    for (size_t t = 0; t < tiles; t++)
        for (uint64_t rest = passed[t]; rest; rest &= rest - 1)
            offsets[count++] = (uint16_t)(t * TILE + (size_t)__builtin_ctzll(rest));
    return count;
}

/* Heavy ids wait in a set, so that one whose weight keeps rising is released once, and not at a
 * cost of O(k) for each event. */
INLINE void stream_loop(pass *p, gm_events events) {
    light_ids light;
    pair heavy_pairs[MAX_HEAVY];
    uint32_t heavy_slots[SLOTS_PER_PAIR * MAX_HEAVY];
    pair_set heavy = {heavy_pairs, heavy_slots, 0, 0};
    heavy.room = events.count < MAX_HEAVY ? events.count : MAX_HEAVY;
    empty_set(&heavy);
    size_t waiting = 0;

    for (size_t start = 0; start < events.count; start += SPAN) {
        uint16_t offsets[SPAN];
        size_t count = filter_span(p, events, start, offsets);
        double heavy_weight = HEAVY / arrival_rate(p);
        for (size_t i = 0; i < count; i++) {
            pair next = pair_at(events, start + offsets[i]);
            if (UNLIKELY(!weight_counts(next.weight))) continue;
            if (next.weight > heavy_weight) {
                add_to_set(&heavy, next);
                if (heavy.count < heavy.room) continue;
                release_heavy(p, &heavy);
                empty_set(&heavy);
            } else {
                light.ids[waiting] = next.id;
                light.scales[waiting++] = next.weight;
                if (waiting < MAX_LIGHT) continue;
                release_light(p, &light, waiting);
                waiting = 0;
            }
        }
    }
    release_heavy(p, &heavy);
    if (waiting) release_light(p, &light, waiting);
}
ON_EVERY_PATH(stream, (pass *p, gm_events events), (p, events))

bool gm_drop_late_events(gm_events *events, uint32_t k, uint64_t seed, double limit) {
    double factor = k * limit * FILTER_MARGIN;
    uint64_t salt = salt_of(seed);
    /* A long batch is left to filter_span, which is worth its set-up there. */
    for (; events->count && events->count < SPAN; events->count--, events->ids++) {
        pair next = pair_at(*events, 0);
        if (first_uniform_floor(salt, next.id) < next.weight * factor) break;
        if (events->weights) events->weights++;
    }
    return events->count > 0;
}

/* ---- A single event, which is not worth the set-up of a pass ---- */

gm_status gm_fastgm_one(gm_registers *registers, pair event) {
    double *y = registers->y, limit = y[registers->latest], sum = 0;
    uint64_t *s = registers->s, salt = salt_of(registers->seed), id = event.id;
    uint32_t k = registers->k;
    double expected = k * limit * event.weight;
    if (first_uniform_floor(salt, id) >= expected * FILTER_MARGIN) return GM_UNCHANGED;

    bool changed = false;
    double scale = scale_of(event.weight);
    for (uint32_t z = 0; z < k; z++) {
        uint64_t bits = draw(salt, id, z);
        sum += exponential(bits) * (1. / (k - z));
        if (sum * scale > limit) break;
        uint64_t j = trace_swaps(salt, k, id, z, z + pick(bits, k - z));
        if (z == 0 && repeats(y[j], s[j], sum * scale, id)) break;
        if (expected > HEAVY) {
            gm_events batch = {&event.id, &event.weight, 1, false};
            return gm_fastgm(registers, &batch, 1, event.weight);
        }
        changed |= offer(y + j, s + j, sum * scale, id);
    }
    if (y[registers->latest] < limit) gm_find_latest(registers);
    return changed ? GM_CHANGED : GM_UNCHANGED;
}

/* ---- Algorithm 1, FastGM ----
 * A stream wastes work while y* is still large. The paper avoids that by releasing all ids in
 * step (FastSearch) before it prunes (FastPrune), which needs a shuffle in memory for every id.
 * The same arrivals are released here by guessing the final y* and streaming under that limit.
 * If every register ends up under the limit, nothing later could have won; if not, the search
 * starts afresh with a wider one. */

/* y* is the largest of k draws from EXP(total weight), so it exceeds (ln k + slack) / weight with
 * a chance of about e^-slack. A unit of slack costs k arrivals, and a failure costs a pass over
 * all the events: so the more events, the more slack. */
static double guess_limit(double k, double event_count, double total_weight) {
    return (log(k) + 2.2 + log1p(event_count / (32 * k))) / total_weight;
}

/* A guess can fail because the total weight counts an id each time that it repeats. This estimates
 * the weight w of the distinct ids: e^-(limit * w) of the registers stay above the limit. */
static double distinct_weight(const gm_registers *registers, double limit) {
    size_t open = 0;
    for (size_t j = 0; j < registers->k; j++) open += registers->y[j] > limit;
    return -log(((double)open + 0.5) / (registers->k + 1)) / limit;
}

static void run(pass *p, double limit, const gm_events *batches, size_t batch_count) {
    p->y_max = p->registers.y[p->registers.latest];
    p->limit = limit < p->y_max ? limit : p->y_max;
    p->changed = false;
    for (size_t i = 0; i < batch_count; i++) stream(p, batches[i]);
}

gm_status gm_fastgm(gm_registers *registers, const gm_events *batches, size_t batch_count,
                    double total_weight) {
    if (total_weight <= 0) return GM_UNCHANGED;
    uint32_t k = registers->k;
    double event_count = 0;
    for (size_t i = 0; i < batch_count; i++) event_count += (double)batches[i].count;

    /* A guess pays only where the events outweigh what the registers already hold. */
    bool guessing = total_weight * registers->y[registers->latest] > 3 * log(k);
    /* Allocate the backup and the shuffle first, so that a failure changes nothing. */
    size_t backup_words = guessing ? 2 * k : 0;
    uint64_t *scratch = malloc(backup_words * sizeof(uint64_t) + k * sizeof(uint32_t));
    if (!scratch) return GM_NO_MEMORY;
    pass p = {.registers = *registers,
              .salt = salt_of(registers->seed),
              .shuffle = (uint32_t *)(scratch + backup_words)};

    if (!guessing) {
        run(&p, INFINITY, batches, batch_count);
    } else {
        gm_registers backup = {.k = k, .s = scratch, .y = (double *)(scratch + k)};
        gm_assign_registers(&backup, registers);
        for (double limit = guess_limit(k, event_count, total_weight);;) {
            run(&p, limit, batches, batch_count);
            if (p.y_max <= limit || limit > LATEST_TIME) break;
            limit = guess_limit(k, event_count, distinct_weight(&p.registers, limit));
            /* Undo the failed pass. Its ids were released only up to the old limit, and repeats()
             * would take them for complete. */
            gm_assign_registers(&p.registers, &backup);
        }
    }
    registers->latest = p.registers.latest;
    free(scratch);
    return p.changed ? GM_CHANGED : GM_UNCHANGED;
}
