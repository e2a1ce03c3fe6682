"""`gmstream import`: writing a file's sketches to a changelog, as a worker of one more epoch would.

    announced in `-edits`  ->  begun in each partition  ->  sketches  ->  done in each partition

Until it is done its range is marked as lost, so it may be cut off at any point.
"""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from aiokafka import TopicPartition

from gmstream.admin.changelog import Changelog
from gmstream.admin.cluster import NOTICE_S, Cluster
from gmstream.admin.erasing import write_tombstones
from gmstream.admin.planning import Plan, plan
from gmstream.admin.staging import Staged
from gmstream.errors import ConfigError, IncompatibleError, InputError, UnavailableError
from gmstream.formats.files.folders import find_files
from gmstream.formats.files.input_file import InputFile, Options, open_input
from gmstream.kafka.packed_records import PackedRecords
from gmstream.offline.rows import panes_of, texts_in
from gmstream.offline.saved import SavedFile
from gmstream.offline.saved_file import MAGIC
from gmstream.settings.stream import Settings
from gmstream.sketch.maps import page_hashes
from gmstream.sketch.texts import Texts
from gmstream.state import records
from gmstream.state.checks import StoredChecks
from gmstream.state.edits import Import, Position, new_epoch
from gmstream.state.topics import topic_configs
from gmstream.windows import format_time

_AGAIN = "run this again"


@dataclass
class Imported:
    name: str
    written: int = 0
    """Sketches and counters. 0 if the stream had all of the file already."""
    expired: int = 0


@dataclass
class Target:
    """The settings that the command was given for its stream."""

    name: str
    given: Mapping[str, Any]
    is_whole: bool
    """Whether they are all of its settings. If not, they are changes to an export's."""


async def import_files(cluster: Cluster, target: Target, paths: Sequence[str]) -> list[Imported]:
    """Every file is read and checked before the first is written."""
    with contextlib.ExitStack() as stack:
        changelog, files = await Changelog.read_if_any(cluster), list[Staged]()
        for path, folder in find_files(paths):
            size = Path(path).stat().st_size if Path(path).is_file() else 0
            with (
                cluster.report.bar("Checking", size) as advance,
                open_input(path, Options(progress=advance), folder) as source,
            ):
                saved = _open(source)
                if not files:
                    await _settle_settings(cluster, changelog, target, saved)
                files.append(stack.enter_context(Staged(saved, changelog.settings, cluster.report)))
                files[-1].read()
        log_starts = await cluster.positions(changelog.settings.topics, at_end=False)
        outcomes, plans = [], []
        # An export may replace what the stream has, so other files come after it.
        for staged in sorted(files, key=lambda it: not it.file.export):
            outcomes.append(outcome := Imported(staged.file.name))
            if staged.span and not _has(changelog, staged.file.id):
                await _check_source(cluster, changelog, staged, log_starts)
                _check_retention(changelog, staged)
                plans.append((staged, planned := plan(changelog, staged, log_starts), outcome))
                changelog.plan(*planned)
        if plans and changelog.is_new:
            await _create(cluster, changelog)
        for staged, planned, outcome in plans:
            await _write(cluster, changelog, staged, planned, outcome)
        if any(planned.erasure for _, planned, _ in plans) and changelog.panes:
            await write_tombstones(cluster)
        if plans and not changelog.is_new:
            await asyncio.sleep(NOTICE_S / 2)
        return outcomes


def _open(source: InputFile) -> SavedFile:
    if not source.head.startswith(MAGIC):
        raise InputError(
            f"{source.name} holds no saved sketches: make them with `gmstream count FILE --window "
            "LENGTH --save SKETCHES`, or with `gmstream export` to a name that is not *.parquet"
        )
    return SavedFile(source)


async def _settle_settings(
    cluster: Cluster, changelog: Changelog, target: Target, first: SavedFile
) -> None:
    """A stream keeps the settings that it has stored."""
    stored = changelog.options or (first.export.options if first.export else None)
    if stored is None and not (target.is_whole or "topic" in target.given):
        raise ConfigError(
            f"there is no stream {target.name} at {cluster.admin.connection}: start its worker "
            "first, or give its settings here as you would to the worker"
        )
    options = {**({} if target.is_whole else stored or {}), **target.given}
    settings = Settings.parse(target.name, options)
    if changelog.options:
        StoredChecks(settings, changelog.topic).settings(changelog.settings.fixed())
        if settings.fixed() != changelog.settings.fixed():
            raise ConfigError(
                "to add a topic, a measure or a tier, first restart the workers with it"
            )
    else:
        sizes = await cluster.admin.count_partitions(settings.topics)
        changelog.begin(settings, options, max(sizes.values(), default=1))


def _has(changelog: Changelog, file: str) -> bool:
    """Whether a file has been imported to its end, and nothing of it has been erased since."""
    edits = changelog.edits
    if not (known := edits.imports.get(file)):
        return False
    copies = (replica.imports.get(file) for replica in changelog.replicas[: known.partitions])
    is_erased = any(erasure.overlaps(known) for erasure in edits.after(known.generation))
    return not is_erased and all(copy and copy.is_done for copy in copies)


async def _check_source(
    cluster: Cluster, changelog: Changelog, staged: Staged, log_starts: Sequence[Position]
) -> None:
    """On another cluster, a topic of the same name may be a mirror of the one that was counted."""
    export = staged.file.export
    if not (export and changelog.is_new and changelog.settings.has_counters):
        return
    for log in log_starts:
        namesakes = [source for source in export.sources if source.topic == log.topic]
        if namesakes and not any(position.is_in(log.topic, log.id) for position in namesakes):
            tps = [TopicPartition(log.topic, number) for number in range(len(log.offsets))]
            later = await cluster.reader.end_offsets(tps)
            later |= await cluster.reader.offsets_at(tps, export.made_ms)
            if any(later[tp] > start for tp, start in zip(tps, log.offsets, strict=True)):
                raise IncompatibleError(
                    f"{log.topic} is not the topic that {staged.file.name} has counted, and has "
                    f"messages from before {format_time(export.made_ms)}. If they are copies they "
                    "would count twice: start the worker first, with --from where they end, and "
                    "then import"
                )


def _check_retention(changelog: Changelog, staged: Staged) -> None:
    if changelog.horizons and staged.span and staged.span.end_ms <= changelog.horizons[-1]:
        raise IncompatibleError(
            f"{staged.file.name} ends at {format_time(staged.span.end_ms)}, and the stream has let "
            f"all before {format_time(changelog.horizons[-1])} expire: export the stream, and "
            "import both files into a new one with a longer retention or history"
        )


async def _create(cluster: Cluster, changelog: Changelog) -> None:
    settings, topic = changelog.settings, changelog.topic
    config = topic_configs(settings, cluster.names)[topic]
    await config.create(cluster.admin, topic, len(changelog.tps), settings.replication)
    await cluster.admin.wait_for_partitions(topic)
    for tp in changelog.tps:
        await cluster.write(tp, [records.settings_record(settings)])


async def _write(
    cluster: Cluster, changelog: Changelog, staged: Staged, planned: Plan, outcome: Imported
) -> None:
    imported, begun = planned.imported, list[Import]()
    if (await cluster.edits()).imports.keys() - changelog.edits.imports.keys():
        raise UnavailableError(f"another import began while {imported.name} was checked: {_AGAIN}")
    await cluster.announce(planned.erasure, imported)
    for replica in changelog.replicas:
        claim = await cluster.write(replica.tp, [records.CLAIM])
        epoch = replica.max_epoch = new_epoch(imported.generation, claim, replica.max_epoch)
        begun.append(msgspec.structs.replace(imported, epoch=epoch))
        notes = [*replica.missing_erasures(imported.generation), begun[-1].record]
        await cluster.write(replica.tp, notes)
        replica.apply((key, value) for key, value, _ in notes)
    # Every worker must see it begun before any sees it done, or an answer could have part of it.
    noticed = asyncio.ensure_future(asyncio.sleep(0 if changelog.is_new else NOTICE_S))
    with cluster.report.bar("Writing", staged.row_count) as advance:
        for level, rows in staged.pages(imported.part):
            panes, index = panes_of(rows)
            is_held = np.array([not changelog.has_expired(level, pane) for pane in panes])[index]
            outcome.written += int(is_held.sum())
            outcome.expired += int((~is_held).sum()) * (level == len(changelog.settings.history))
            runs = _runs(changelog.settings, level, rows.filter(is_held), begun)
            await asyncio.gather(*map(cluster.write_packed, changelog.tps, runs))
            advance(len(rows))
    await noticed
    # A worker may have made a coarse pane anew from only some of the file's finer ones.
    if (await cluster.edits()).generation > imported.generation:
        raise UnavailableError(f"an erasure was made while {imported.name} was written: {_AGAIN}")
    for tp, record in zip(changelog.tps, begun, strict=True):
        await cluster.write(tp, [msgspec.structs.replace(record, is_done=True).record])


def _runs(
    settings: Settings, level: int, rows: pa.Table, begun: Sequence[Import]
) -> list[list[PackedRecords]]:
    """Each partition's records. A key's are in the same one in every import."""
    runs: list[list[PackedRecords]] = [[] for _ in begun]
    if not len(rows):
        return runs
    numbers = page_hashes(texts_in(rows["key"])) % begun[0].spread
    panes, index = panes_of(rows)
    places = np.stack([numbers, rows["measure"].to_numpy(), index])
    order = np.lexsort(places[::-1])
    keys, values = (texts_in(rows[name].take(order)) for name in ("key", "value"))
    places, tier = places[:, order], ["", *settings.history][level]
    names = list(settings.fields.stored_measures)
    firsts = np.flatnonzero(np.diff(places, prepend=-1).any(axis=0)).tolist()
    for first, end in pairwise([*firsts, len(rows)]):
        number, measure, pane = places[:, first].tolist()
        prefix = records.sketch_prefix(begun[number].epoch, panes[pane], tier, names[measure])
        own = (Texts(texts.data, texts.starts[first : end + 1]) for texts in (keys, values))
        runs[number].append(PackedRecords(prefix, *own))
    return runs
