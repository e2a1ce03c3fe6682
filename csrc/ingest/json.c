/* Copies the wanted fields of JSON messages into columns, in one pass. It checks every byte but
 * those in the strings that it skips.
 *
 * A message holds one or more objects, or arrays of objects, and each object is an event. The
 * scanner is only a fast path and never rejects a message. It leaves any that is invalid or unusual
 * to the full parser in Python, so every error comes from there. Unusual messages are those with
 *   - no event, or fewer than eight bytes, or more than the limits;
 *   - a wanted field that comes twice, or holds an array;
 *   - a string that may be JSON, where a wanted path goes on;
 *   - a bad byte or escape in a wanted field, which events/repair.py deals with;
 *   - an escape or a bad byte in a name that might be wanted;
 *   - deep nesting, or a number beyond what numbers.h reads. */
#include "numbers.h"
#include "texts.h"

enum { MAX_DEPTH = 32, NOT_WANTED = -1, REMEMBERED_NAMES = 64 };

/* A name as an earlier event spelt it, from its quote to its colon, and what find_path gave. */
typedef struct {
    place text;
    ptrdiff_t size;
    uint64_t first_word, candidates;
    int index;
} known_name;

typedef struct {
    gm_table table;
    size_t event;       /* the index of the event being read */
    uint64_t seen;      /* a bit for each path already found in that event */
    uint64_t ever_seen; /* the same for all the events so far */
    bool full;          /* the columns ran out of room */
    size_t field;       /* how many names that event has had */
    known_name names[REMEMBERED_NAMES];
} scan;

INLINE bool is_space(uint8_t byte) {
    return byte <= ' ' && (byte == ' ' || byte == '\n' || byte == '\r' || byte == '\t');
}

INLINE place skip_space(place at, place end) {
    while (at < end && is_space(*at)) at++;
    return at;
}

INLINE place skip_word(place at, place end, const char *word) {
    size_t size = strlen(word);
    return (size_t)(end - at) >= size && memcmp(at, word, size) == 0 ? at + size : NULL;
}

/* A colon or a comma, and the space around it. */
INLINE place skip_mark(place at, place end, uint8_t mark) {
    at = skip_space(at, end);
    return byte_at(at, end) == mark ? skip_space(at + 1, end) : NULL;
}

/* Steps from an opening bracket, or from the end of an item, to the next item. If there is none it
 * returns false, with `*at` after the closing bracket or NULL. */
INLINE bool next_item(place *at, place end, uint8_t closing, bool first) {
    if (!*at) return false;
    *at = skip_space(*at + first, end);
    if (byte_at(*at, end) == closing) {
        ++*at;
        return false;
    }
    return first || (*at = skip_mark(*at, end, ','));
}

static place skip_value(place at, place end, int depth) {
    decimal number;
    if (depth > MAX_DEPTH) return NULL;
    switch (byte_at(at, end)) {
    case '"': return skip_text(at + 1, end);
    case 't': return skip_word(at, end, "true");
    case 'f': return skip_word(at, end, "false");
    case 'n': return skip_word(at, end, "null");
    case '[':
        for (bool first = true; next_item(&at, end, ']', first); first = false)
            at = skip_value(at, end, depth + 1);
        return at;
    case '{':
        for (bool first = true; next_item(&at, end, '}', first); first = false) {
            if (byte_at(at, end) != '"' || !(at = skip_text(at + 1, end))) return NULL;
            if ((at = skip_mark(at, end, ':'))) at = skip_value(at, end, depth + 1);
        }
        return at;
    default: return read_decimal(at, end, &number);
    }
}

INLINE place read_number(place at, place end, const gm_column *column, size_t event) {
    place start = at;
    decimal number;
    double value;
    if (!(at = read_decimal(at, end, &number))) return NULL;
    if (!number.integer) {
        if (!to_double(&number, &value)) return NULL;
        memcpy(&column->numbers[event], &value, sizeof value);
        column->kinds[event] = GM_FLOAT;
    } else if (number.digit_count <= EXACT_DIGITS &&
               number.digits <= (uint64_t)INT64_MAX + number.negative) {
        column->numbers[event] = (int64_t)(number.negative ? -number.digits : number.digits);
        column->kinds[event] = GM_INTEGER;
    } else {
        memcpy(column->text + column->offsets[event], start, (size_t)(at - start));
        column->offsets[event + 1] += (int32_t)(at - start);
        column->kinds[event] = GM_LONG_INTEGER;
    }
    return at;
}

INLINE place read_value(place at, place end, const gm_column *column, size_t event) {
    if (byte_at(at, end) == '"') {
        uint8_t *out = column->text + column->offsets[event];
        at = read_text(at + 1, end, &out);
        column->offsets[event + 1] = (int32_t)(out - column->text);
        column->kinds[event] = GM_TEXT;
        return at;
    }
    if (byte_at(at, end) == 'n') {
        column->kinds[event] = GM_NULL;
        return skip_word(at, end, "null");
    }
    if (byte_at(at, end) == 't' || byte_at(at, end) == 'f') {
        column->kinds[event] = GM_BOOLEAN;
        column->numbers[event] = *at == 't';
        return *at == 't' ? skip_word(at, end, "true") : skip_word(at, end, "false");
    }
    return read_number(at, end, column, event);
}

/* The index of the path that names this field, or NOT_WANTED. `candidates` has a bit for each path
 * to try. Their first `known` bytes name the enclosing objects, and have been matched already. */
INLINE int find_path(const gm_path *paths, uint64_t candidates, size_t known, place name,
                     size_t size) {
    for (; candidates; candidates &= candidates - 1) {
        int index = __builtin_ctzll(candidates);
        if (paths[index].size != known + size) continue;
        size_t same = 0;
        while (same < size && (uint8_t)paths[index].text[known + same] == name[same]) same++;
        if (same == size) return index;
    }
    return NOT_WANTED;
}

INLINE bool is_repeat(const known_name *name, place at, place end) {
    ptrdiff_t size = name->size;
    if (!size || end - at < size) return false;
    uint64_t differences = word_at(at, end) ^ name->first_word;
    if (size <= WORD_BYTES) return !(differences << 8 * (WORD_BYTES - size));
    for (ptrdiff_t to = size; to > WORD_BYTES; to -= WORD_BYTES)
        differences |= word_before(at + to) ^ word_before(name->text + to);
    return !differences;
}

/* Steps over a name and its colon. Most events have the names of the one before, in that order,
 * and comparing costs less than reading and looking up. */
INLINE place read_name(place at, place end, scan *s, uint64_t candidates, size_t known,
                       int *index) {
    known_name *name = &s->names[s->field++ % REMEMBERED_NAMES];
    if (name->candidates != candidates || !is_repeat(name, at, end)) {
        place quote = byte_at(at, end) == '"' ? skip_unescaped(at + 1, end) : NULL;
        if (!quote || *quote != '"') return NULL;
        place colon = skip_space(quote + 1, end);
        if (byte_at(colon, end) != ':') return NULL;
        int found = find_path(s->table.paths, candidates, known, at + 1, (size_t)(quote - at - 1));
        *name = (known_name){at, colon + 1 - at, word_at(at, end), candidates, found};
    }
    *index = name->index;
    return skip_space(at + name->size, end);
}

/* Whether this is a string whose text may begin, after any white space, with a brace. */
INLINE bool may_hold_json(place at, place end) {
    if (byte_at(at, end) != '"') return false;
    uint8_t first = byte_at(at + 1, end);
    return first == '{' || first == ' ' || first == '\\';
}

static place read_object(place at, place end, scan *s, uint64_t candidates, size_t known);

/* Copies an object's JSON into its column. Kafka Connect repeats a long schema in each message, so
 * an object that is the same as the last event's is neither checked nor copied again. */
static place keep_object(place at, place end, scan *s, int index) {
    const gm_path *path = &s->table.paths[index];
    const gm_column *column = &s->table.columns[index];
    size_t event = s->event;
    column->kinds[event] = GM_OBJECT;
    if (!path->longer && event && column->kinds[event - 1] == GM_OBJECT) {
        int64_t holder = column->numbers[event] = column->numbers[event - 1];
        int32_t start = column->offsets[holder], size = column->offsets[holder + 1] - start;
        if (end - at >= size && memcmp(at, column->text + start, (size_t)size) == 0)
            return at + size;
    }
    place after = path->longer ? read_object(at, end, s, path->longer, path->size + 1)
                               : skip_value(at, end, 0);
    if (!after) return NULL;
    memcpy(column->text + column->offsets[event], at, (size_t)(after - at));
    column->offsets[event + 1] += (int32_t)(after - at);
    column->numbers[event] = (int64_t)event;
    return after;
}

/* Reads an event, or a nested object that may hold wanted fields. `candidates` and `known` are as
 * in find_path. */
static place read_object(place at, place end, scan *s, uint64_t candidates, size_t known) {
    for (bool first = true; next_item(&at, end, '}', first); first = false) {
        int index;
        if (!(at = read_name(at, end, s, candidates, known, &index))) return NULL;
        if (index == NOT_WANTED) {
            at = byte_at(at, end) == '"' ? skip_text(at + 1, end) : skip_value(at, end, 0);
            continue;
        }
        if (s->seen >> index & 1) return NULL;
        s->seen |= (uint64_t)1 << index;
        const gm_path *path = &s->table.paths[index];
        bool is_column = (size_t)index < s->table.column_count;
        if (byte_at(at, end) == '{')
            at = is_column ? keep_object(at, end, s, index)
                           : read_object(at, end, s, path->longer, path->size + 1);
        else if (path->longer && may_hold_json(at, end))
            return NULL;
        else if (is_column)
            at = read_value(at, end, &s->table.columns[index], s->event);
        else
            at = skip_value(at, end, 0);
    }
    return at;
}

INLINE place read_event(place at, place end, scan *s) {
    if (byte_at(at, end) != '{' || (s->full = s->event == s->table.room)) return NULL;
    for (size_t i = 0; i < s->table.column_count; i++) {
        const gm_column *column = &s->table.columns[i];
        column->kinds[s->event] = GM_ABSENT;
        column->offsets[s->event + 1] = column->offsets[s->event];
    }
    s->seen = s->field = 0;
    size_t paths = s->table.path_count;
    at = read_object(at, end, s, paths ? UINT64_MAX >> (GM_MAX_PATHS - paths) : 0, 0);
    s->ever_seen |= s->seen;
    s->event++;
    return at;
}

static bool read_message(place at, place end, scan *s) {
    while (at && (at = skip_space(at, end)) < end) {
        if (*at != '[') {
            at = read_event(at, end, s);
            continue;
        }
        for (bool first = true; next_item(&at, end, ']', first); first = false)
            at = read_event(at, end, s);
    }
    return at != NULL;
}

int64_t gm_scan_json(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                     const gm_table *table, int64_t *counts) {
    scan s = {.table = *table};
    for (size_t i = 0; i < table->column_count; i++) table->columns[i].offsets[0] = 0;
    for (size_t i = 0; i < message_count; i++) {
        prefetch_message(bytes, messages + i, message_count - i);
        place start = bytes + messages[i].value_start;
        int64_t size = messages[i].value_size;
        size_t before = s.event;
        bool taken = size >= WORD_BYTES && size <= table->max_message_bytes &&
                     read_message(start, start + size, &s) &&
                     (int64_t)(s.event - before) <= table->max_message_events;
        if (s.full) return GM_NO_ROOM;
        if (!taken) s.event = before;
        counts[i] = (int64_t)(s.event - before);
    }
    *table->seen = s.ever_seen;
    return (int64_t)s.event;
}
