"""The sections, in the order that they run. Each prints its tables."""

from benchmarks.worker.sections import (
    compact,
    contenders,
    engines,
    eviction,
    expressions,
    formats,
    history,
    keys,
    measures,
    memory,
    packing,
    queries,
    recovery,
    sql,
    table,
    top,
)

SECTIONS = {
    module.__name__.rpartition(".")[2]: module.run
    for module in (
        contenders,
        keys,
        packing,
        formats,
        expressions,
        top,
        compact,
        measures,
        engines,
        table,
        sql,
        memory,
        eviction,
        recovery,
        queries,
        history,
    )
}
