/* A hash table with linear probing. It has no removal: a pane's keys all expire together. */
#include "map.h"

#include <stdlib.h>
#include <string.h>

#include "sketch.h"
#include "xxh64.h"

/* After the key comes `room` for the sketch's first pairs. With many small sketches, growing each
 * through malloc would take a fifth of a worker's time. */
struct gm_entry {
    gm_sketch sketch;
    uint32_t key_size;
    uint8_t room;
    bool changed;
    char key[];
};

typedef struct {
    uint32_t hash;      /* secret, and so another in each process */
    uint32_t page_hash; /* the same in every process */
    gm_entry *entry;
} slot;

struct gm_map {
    gm_sketch empty; /* what a new entry starts as */
    uint64_t secret;
    slot *slots; /* The list of changed entries follows them, in the same block. */
    size_t slot_count, count, changed_count;
};

enum {
    FIRST_SLOTS = 4,
    /* At most 3/4 of the slots are used, and the list of changed entries has room for those. */
    BYTES_PER_SLOT = sizeof(slot) + sizeof(gm_entry *) * 3 / 4,
    /* malloc's overhead. An entry is small, so it counts. */
    MALLOC_BYTES = 16,
    /* With many keys each lookup misses the cache, so this many are prefetched together. */
    LOOKUPS_AT_A_TIME = 32,
    LINE_BYTES = 64,
    LEAST_ROOM = 2, /* which a counter needs */
    MOST_ROOM = 24,
    SAMPLED_ENTRIES = 200
};

static size_t pairs_at(size_t key_size) { return (offsetof(gm_entry, key) + key_size + 7) / 8 * 8; }

static size_t size_of(size_t key_size, size_t room) {
    return pairs_at(key_size) + room * ENTRY_BYTES;
}

static size_t entry_bytes(const gm_entry *entry) {
    return size_of(entry->key_size, entry->room) + MALLOC_BYTES;
}

static gm_entry **changed_of(const gm_map *map) {
    return (gm_entry **)(map->slots + map->slot_count);
}

gm_map *gm_map_new(uint32_t k, uint64_t seed, uint64_t secret) {
    gm_map *map = malloc(sizeof *map);
    slot *slots = calloc(FIRST_SLOTS, BYTES_PER_SLOT);
    if (!map || !slots) {
        free(map);
        free(slots);
        return NULL;
    }
    *map = (gm_map){.empty = {.k = k, .seed = seed, .capacity = LEAST_ROOM, .borrowed = true},
                    .secret = secret,
                    .slots = slots,
                    .slot_count = FIRST_SLOTS};
    return map;
}

void gm_map_free(gm_map *map) {
    for (size_t i = 0; i < map->slot_count; i++) {
        gm_entry *entry = map->slots[i].entry;
        if (entry) gm_clear(&entry->sketch);
        free(entry);
    }
    free(map->slots);
    free(map);
}

gm_status gm_map_compact(gm_map *map) {
    map->empty.compact = true;
    gm_status status = GM_UNCHANGED;
    for (size_t i = 0; status >= 0 && i < map->slot_count; i++)
        if (map->slots[i].entry) status = gm_merge(&map->slots[i].entry->sketch, &map->empty);
    return status;
}

void gm_map_expect(gm_map *map, const gm_map *like) {
    size_t with_count[MOST_ROOM + 1] = {0}, sampled = 0, fitting = 0;
    for (size_t i = 0; i < like->slot_count && sampled < SAMPLED_ENTRIES; i++) {
        const gm_entry *entry = like->slots[i].entry;
        sampled += entry != NULL;
        if (entry && !entry->sketch.estimating && entry->sketch.count <= MOST_ROOM)
            with_count[entry->sketch.count]++;
    }
    uint32_t room = 0;
    while (room <= MOST_ROOM && 8 * (fitting += with_count[room]) < 7 * sampled) room++;
    if (room > LEAST_ROOM && room <= MOST_ROOM) map->empty.capacity = room;
}

size_t gm_map_count(const gm_map *map) { return map->count; }

size_t gm_map_bytes(const gm_map *map) {
    size_t size = sizeof *map + map->slot_count * BYTES_PER_SLOT;
    for (size_t i = 0; i < map->slot_count; i++) {
        gm_entry *entry = map->slots[i].entry;
        if (entry) size += entry_bytes(entry) + gm_allocated_bytes(&entry->sketch);
    }
    return size;
}

size_t gm_map_entries(const gm_map *map, uint32_t first_hash, uint32_t last_hash,
                      gm_entry **entries) {
    size_t count = 0;
    for (size_t i = 0; i < map->slot_count; i++) {
        entries[count] = map->slots[i].entry; /* with no branch, which could not be predicted */
        bool is_wanted = map->slots[i].page_hash - first_hash <= last_hash - first_hash;
        count += is_wanted & (map->slots[i].entry != NULL);
    }
    return count;
}

/* ---- Pages ---- */

static uint32_t page_hash(const char *key, size_t size) { return (uint32_t)gm_xxh64(key, size); }

static uint32_t page_hash_of_parts(const char *key, size_t size, uint64_t parts) {
    uint32_t hash = 0;
    for (size_t start = 0, end = 0; parts && start <= size; parts >>= 1, start = ++end) {
        while (end < size && key[end] != ':') end += key[end] == '\\' && end + 1 < size ? 2 : 1;
        if (parts & 1) hash = 31 * hash + page_hash(key + start, end - start);
    }
    return hash;
}

void gm_page_hashes(const char *text, const int64_t *starts, size_t count, uint64_t parts,
                    uint32_t *hashes) {
    for (size_t i = 0; i < count; i++) {
        const char *key = text + starts[i];
        size_t size = (size_t)(starts[i + 1] - starts[i]);
        hashes[i] = parts ? page_hash_of_parts(key, size, parts) : page_hash(key, size);
    }
}

/* ---- Finding ---- */

static uint64_t folded_product(uint64_t a, uint64_t b) {
    __uint128_t product = (__uint128_t)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

/* A key's last eight bytes, or all of a shorter one. Loads overlap, so as to need no loop. */
static inline uint64_t last_word(const char *key, size_t size) {
    if (size >= 8) return word_at(key + size - 8, 8);
    if (size >= 4) return word_at(key, 4) << 32 | word_at(key + size - 4, 4);
    if (size == 0) return 0;
    return word_at(key, 1) << 16 | word_at(key + size / 2, 1) << 8 | word_at(key + size - 1, 1);
}

static inline bool same_key(const char *a, const char *b, size_t size) {
    uint64_t differences = last_word(a, size) ^ last_word(b, size);
    for (size_t at = 0; at + 8 < size; at += 8)
        differences |= word_at(a + at, 8) ^ word_at(b + at, 8);
    return !differences;
}

/* Keys come from outside. The secret keeps a producer from choosing ones that collide. */
static inline uint64_t hash_key(uint64_t secret, const char *key, size_t size) {
    const uint64_t odd = 0x9E3779B97F4A7C15;
    uint64_t hash = secret ^ size;
    for (size_t at = 0; at + 8 < size; at += 8)
        hash = folded_product(hash ^ word_at(key + at, 8), odd) + secret;
    return folded_product(folded_product(hash ^ last_word(key, size), odd) + secret, odd);
}

static slot *home_of(const gm_map *map, uint64_t hash) {
    return &map->slots[hash & (map->slot_count - 1)];
}

/* The slot that holds this key, or the empty one where it belongs. A null key matches none. */
static slot *probe(const gm_map *map, uint64_t hash, const char *key, size_t size) {
    for (uint64_t place = hash;; place++) {
        slot *found = home_of(map, place);
        if (!found->entry) return found;
        if (key && found->hash == (uint32_t)hash && found->entry->key_size == size &&
            same_key(found->entry->key, key, size))
            return found;
    }
}

/* What `probe` will nearly always find. This reads only the slots. */
static gm_entry *likely_entry(const gm_map *map, uint64_t hash) {
    for (uint64_t place = hash;; place++) {
        const slot *found = home_of(map, place);
        if (!found->entry || found->hash == (uint32_t)hash) return found->entry;
    }
}

static bool double_slots(gm_map *map) {
    slot *old = map->slots, *slots = calloc(2 * map->slot_count, BYTES_PER_SLOT);
    if (!slots) return false;
    size_t old_count = map->slot_count;
    map->slots = slots;
    map->slot_count *= 2;
    for (size_t i = 0; i < old_count; i++)
        if (old[i].entry) *probe(map, old[i].hash, NULL, 0) = old[i];
    memcpy(changed_of(map), old + old_count, map->changed_count * sizeof(gm_entry *));
    free(old);
    return true;
}

/* Null if memory runs out. */
static gm_entry *find_or_create(gm_map *map, uint64_t hash, const char *key, size_t size,
                                int64_t *grown_bytes) {
    slot *found = probe(map, hash, key, size);
    if (found->entry) return found->entry;
    if (4 * (map->count + 1) > 3 * map->slot_count) {
        if (!double_slots(map)) return NULL;
        *grown_bytes += (int64_t)(map->slot_count / 2 * BYTES_PER_SLOT);
        found = probe(map, hash, NULL, 0);
    }
    gm_entry *entry = malloc(size_of(size, map->empty.capacity));
    if (!entry) return NULL;
    *entry = (gm_entry){map->empty, (uint32_t)size, (uint8_t)map->empty.capacity, false};
    entry->sketch.ids = (uint64_t *)((char *)entry + pairs_at(size));
    memcpy(entry->key, key, size);
    *found = (slot){(uint32_t)hash, page_hash(key, size), entry};
    map->count++;
    *grown_bytes += (int64_t)entry_bytes(entry);
    return entry;
}

gm_status gm_find(gm_map **maps, const intptr_t *keys, size_t count, const char *text,
                  const int64_t *starts, gm_entry **entries, bool *created, int64_t *grown_bytes) {
    uint64_t hashes[LOOKUPS_AT_A_TIME];
    for (size_t first = 0; first < count; first += LOOKUPS_AT_A_TIME) {
        size_t end = count - first < LOOKUPS_AT_A_TIME ? count : first + LOOKUPS_AT_A_TIME;
        for (size_t i = first; i < end; i++) {
            const int64_t *span = &starts[keys[i]];
            hashes[i - first] =
                hash_key(maps[i]->secret, text + span[0], (size_t)(span[1] - span[0]));
            __builtin_prefetch(home_of(maps[i], hashes[i - first]));
        }
        for (size_t i = first; i < end; i++) {
            uintptr_t entry = (uintptr_t)likely_entry(maps[i], hashes[i - first]);
            __builtin_prefetch((const void *)entry);
            __builtin_prefetch((const void *)(entry + LINE_BYTES - 1)); /* the key */
        }
        for (size_t i = first; i < end; i++) {
            const int64_t *span = &starts[keys[i]];
            const char *key = text + span[0];
            size_t size = (size_t)(span[1] - span[0]);
            if (!grown_bytes) {
                entries[i] = probe(maps[i], hashes[i - first], key, size)->entry;
                continue;
            }
            size_t before = maps[i]->count;
            entries[i] = find_or_create(maps[i], hashes[i - first], key, size, grown_bytes);
            created[i] = maps[i]->count > before;
            if (!entries[i]) return GM_NO_MEMORY;
        }
    }
    return GM_UNCHANGED;
}

intptr_t gm_number_keys(const char *text, const int64_t *starts, size_t count, uint64_t secret,
                        intptr_t *numbers, intptr_t *firsts) {
    size_t mask = FIRST_SLOTS - 1, distinct = 0;
    while (mask < count + count / 2) mask = 2 * mask + 1;
    struct {
        uint32_t hash, number; /* counted from 1 */
    } *slots = count < UINT32_MAX ? calloc(mask + 1, sizeof *slots) : NULL;
    if (!slots) return GM_NO_MEMORY;
    for (size_t i = 0; i < count; i++)
        numbers[i] =
            (intptr_t)hash_key(secret, text + starts[i], (size_t)(starts[i + 1] - starts[i]));
    for (size_t i = 0; i < count; i++) {
        if (i + LOOKUPS_AT_A_TIME < count)
            __builtin_prefetch(&slots[(size_t)numbers[i + LOOKUPS_AT_A_TIME] >> 32 & mask]);
        size_t size = (size_t)(starts[i + 1] - starts[i]), at = (size_t)numbers[i] >> 32 & mask;
        for (; slots[at].number; at = (at + 1) & mask) {
            if (slots[at].hash != (uint32_t)numbers[i]) continue;
            const int64_t *other = &starts[firsts[slots[at].number - 1]];
            if ((size_t)(other[1] - other[0]) == size &&
                same_key(text + *other, text + starts[i], size))
                break;
        }
        if (!slots[at].number) {
            firsts[distinct++] = (intptr_t)i;
            slots[at].hash = (uint32_t)numbers[i];
            slots[at].number = (uint32_t)distinct;
        }
        numbers[i] = slots[at].number - 1;
    }
    free(slots);
    return (intptr_t)distinct;
}

/* ---- Merging ---- */

static gm_status merge_into(gm_entry *entry, gm_sketch *other, int64_t *grown_bytes) {
    *grown_bytes -= (int64_t)gm_allocated_bytes(&entry->sketch);
    gm_status status = gm_merge(&entry->sketch, other);
    *grown_bytes += (int64_t)gm_allocated_bytes(&entry->sketch);
    return status;
}

gm_status gm_merge_each(gm_sketch **targets, gm_sketch **sources, size_t count,
                        int64_t *grown_bytes) {
    gm_status status = GM_UNCHANGED;
    for (size_t i = 0; status >= 0 && i < count; i++) {
        prefetch_ahead(sources + i, count - i, SMALL_SKETCH_BYTES);
        prefetch_ahead(targets + i, count - i, 4 * SMALL_SKETCH_BYTES);
        status = merge_into((gm_entry *)targets[i], sources[i], grown_bytes);
    }
    return status;
}

size_t gm_merge_serialised(gm_entry **entries, size_t count, const char *bytes,
                           const int64_t *starts, int64_t *grown_bytes) {
    for (size_t i = 0; i < count; i++) {
        gm_sketch parsed = {0};
        size_t size = (size_t)(starts[i + 1] - starts[i]);
        if (gm_parse_stored(&parsed, bytes + starts[i], size) != GM_PARSED) return i;
        gm_status status = merge_into(entries[i], &parsed, grown_bytes);
        gm_clear(&parsed);
        if (status < 0) return i;
    }
    return count;
}

/* ---- Changes and keys ---- */

void gm_mark_changed(gm_map **maps, gm_entry **entries, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (entries[i]->changed) continue;
        entries[i]->changed = true;
        changed_of(maps[i])[maps[i]->changed_count++] = entries[i];
    }
}

size_t gm_count_changed(const gm_map *map) { return map->changed_count; }

void gm_take_changed(gm_map *map, gm_entry **entries) {
    for (size_t i = 0; i < map->changed_count; i++) {
        entries[i] = changed_of(map)[i];
        entries[i]->changed = false;
    }
    map->changed_count = 0;
}

void gm_keys(gm_entry **entries, size_t count, char *text, int64_t *ends) {
    size_t used = 0;
    for (size_t i = 0; i < count; i++) {
        if (i + LOOKUPS_AT_A_TIME < count) __builtin_prefetch(entries[i + LOOKUPS_AT_A_TIME]->key);
        if (text) memcpy(text + used, entries[i]->key, entries[i]->key_size);
        used += entries[i]->key_size;
        ends[i] = (int64_t)used;
    }
}
