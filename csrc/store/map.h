/* Sketches by key, for holding millions of them with no Python object for each.
 * build_ffi.py gives cffi this file after kernel.h.
 *
 * An entry begins with its sketch, so its address is also a `gm_sketch *`. It stays where it is
 * until its map is freed, and any thread may read its sketch and key. Only one thread at a time may
 * use a map itself, or its entries' `changed` marks. */
#ifndef GM_MAP_H
#define GM_MAP_H

#include "kernel.h"

typedef struct gm_map gm_map;
typedef struct gm_entry gm_entry;

/* `secret` seeds the hash of the keys. The result is null if memory runs out. */
gm_map *gm_map_new(uint32_t k, uint64_t seed, uint64_t secret);
void gm_map_free(gm_map *map);
/* Makes its sketches compact, and those that it gets later. */
gm_status gm_map_compact(gm_map *map);
/* Gives the entries that it gets later the room that seven in eight of another map's have needed,
 * if that is small. */
void gm_map_expect(gm_map *map, const gm_map *like);
size_t gm_map_count(const gm_map *map);
size_t gm_map_bytes(const gm_map *map);

/* Lists the entries whose keys' page hashes are in a range, and returns how many those are.
 * `entries` must have room for one more than the map's count. */
size_t gm_map_entries(const gm_map *map, uint32_t first_hash, uint32_t last_hash,
                      gm_entry **entries);

/* The hashes by which keys are cut into pages. If `parts` is not 0, only those of a key's parts
 * are hashed whose bits it has. Parts end at a colon that no backslash escapes. */
void gm_page_hashes(const char *text, const int64_t *starts, size_t count, uint64_t parts,
                    uint32_t *hashes);

/* Looks up key `keys[i]` in `maps[i]`. Key j is the text from starts[j] up to starts[j + 1].
 * A missing key is created if `grown_bytes` is given, and otherwise gives null in `entries`. */
gm_status gm_find(gm_map **maps, const intptr_t *keys, size_t count, const char *text,
                  const int64_t *starts, gm_entry **entries, bool *created, int64_t *grown_bytes);

/* Numbers the distinct keys in order of appearance: key i is the same as key firsts[numbers[i]].
 * Returns how many there are, or GM_NO_MEMORY. */
intptr_t gm_number_keys(const char *text, const int64_t *starts, size_t count, uint64_t secret,
                        intptr_t *numbers, intptr_t *firsts);

/* Merges source i into target i, which is an entry. */
gm_status gm_merge_each(gm_sketch **targets, gm_sketch **sources, size_t count,
                        int64_t *grown_bytes);

/* Merges serialised sketch i into entry i, and returns how many succeeded before any failure. */
size_t gm_merge_serialised(gm_entry **entries, size_t count, const char *bytes,
                           const int64_t *starts, int64_t *grown_bytes);

void gm_mark_changed(gm_map **maps, gm_entry **entries, size_t count);
size_t gm_count_changed(const gm_map *map);
/* Lists the marked entries, and clears their marks. */
void gm_take_changed(gm_map *map, gm_entry **entries);

/* Copies the keys to `text`; key i ends at ends[i]. Call it with null first, to learn the size. */
void gm_keys(gm_entry **entries, size_t count, char *text, int64_t *ends);

#endif
