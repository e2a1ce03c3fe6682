import subprocess
import sys


def test_each_part_imports_only_what_it_needs():
    def imports(code):
        report = f"import sys\n{code}\nprint(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", report], text=True).split())

    heavy = {"faust", "aiokafka", "kafka", "aiohttp", "pyarrow", "scipy", "pandas"}
    assert not imports("import gmstream.cli") & {*heavy, "numpy"}
    assert not imports("from gmstream import Sketch, sketch_rows, LSHIndex") & heavy
    assert "faust" not in imports("from gmstream import read_changelog, Client")
    assert "aiokafka" not in imports("from gmstream import count")
    assert not imports("import gmstream.worker") & {"duckdb", "mysql_mimic"}
