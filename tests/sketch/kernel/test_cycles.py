"""No C module depends on itself by way of others. A module is a .c file and its .h, or either.

Includes alone would miss a call that is declared in kernel.h, and symbols alone would miss a call
to an inline function. So both count.
"""

import re
import subprocess
import sysconfig
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from build_ffi import MODULES, SOURCES, source_files


def symbols(compiled, which):
    listing = subprocess.check_output(["nm", "-P", which, compiled], text=True)
    return [line.split()[0] for line in listing.splitlines()]


@pytest.mark.parametrize("extension", MODULES)
def test_the_c_modules_form_no_cycle(extension, tmp_path):
    sources = source_files(extension, ".c")
    needs = defaultdict(set)
    for path in sources + source_files(extension, ".h"):
        text = (SOURCES / path).read_text(encoding="utf-8")
        needs[path.stem].update(re.findall(r'#include "(?:.*/)?(\w+)\.h"', text))

    includes = [f"-I{SOURCES}", f"-I{sysconfig.get_path('include')}"]
    command = ["cc", "-c", *includes, *(SOURCES / path for path in sources)]
    subprocess.run(command, cwd=tmp_path, check=True)
    objects = list(tmp_path.glob("*.o"))
    assert len(objects) == len(sources)
    used = {each: set(symbols(each, "-u")) for each in objects}
    owners = {name: each.stem for each in objects for name in set(symbols(each, "-g")) - used[each]}
    calls = [(each.stem, owners[name]) for each in objects for name in used[each] & owners.keys()]
    assert calls
    for caller, owner in calls:
        needs[caller].add(owner)

    # A CycleError names the modules of the cycle.
    TopologicalSorter({module: others - {module} for module, others in needs.items()}).prepare()
