"""Specifiers, pipes, ranges, look-up by key, and workers."""

import gzip
import io
import multiprocessing
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import InputError, open_table, read_object, read_table, write_object, write_table
from kaldi_subspace.io.pipes import NO_PIPES_VARIABLE
from kaldi_subspace.io.tables import read_entries
from tests.io.samples import archive_bytes, assert_same

TABLE = {f"utt{index:02}": np.arange(3000, dtype=np.float32).reshape(-1, 5) + index for index in range(12)}


def write(wspecifier, table=TABLE, **keywords):
    with write_table(wspecifier, **keywords) as writer:
        for key, value in table.items():
            writer[key] = value


@pytest.fixture(autouse=True)
def _table(_in_scratch_directory):
    write("ark,scp:a.ark,a.scp")


@pytest.mark.parametrize(
    "rspecifier",
    ["b,ark:a.ark", "ark,t,s,cs,o,bg,np:a.ark", "scp, p:a.scp", "scp:cat a.scp |", "a.ark", "a.scp", Path("a.scp")],
)
def test_ways_to_name_a_table(rspecifier):
    assert_same(dict(read_table(rspecifier)), TABLE)
    with open_table(rspecifier) as table:
        assert_same(dict(table), TABLE)
        assert len(table) == 12 and "utt03" in table and "other" not in table and table.get("other") is None
        with pytest.raises(KeyError, match="^.*a.(ark|scp).*: has no entry for other$"):
            table["other"]


@pytest.mark.parametrize(
    ("function", "specifier", "message"),
    [
        (read_table, "cat a.ark |", "begins with ark: or scp:"),
        (read_table, "ark,scp:a.ark,a.scp", "either ark: or scp:"),
        (read_table, "ark,x:a.ark", "x is not an option"),
        (read_table, "ark:", "no file name"),
        (open_table, "ark:| cat", "ends with |"),
        (open_table, "ark:missing.ark", "missing.ark: no such file .*working directory"),
        (open_table, "ark:.", "is a directory"),
        (open_table, "scp:a.ark", "a.ark: is a binary file"),
        (read_object, "ark:a.ark", "names a table"),
        (write_table, "scp,ark:b.scp,b.ark", "is written as ark,scp:"),
        (write_table, "ark,scp:b,b", "is written as ark,scp:"),
        (write_table, "ark,scp:b.gz,b.scp", "only into a plain file"),
        (write_table, "ark,scp:-,b.scp", "only into a plain file"),
        (write_table, "ark:cat |", "begins with |"),
        (write_table, "ark,scp:missing/b.ark,b.scp", "missing/b.ark: cannot write"),
        (write_table, Path("b.scp"), "write both"),
    ],
)
def test_a_specifier_that_cannot_work(function, specifier, message):
    with pytest.raises(InputError, match=message.replace("|", r"\|")):
        function(specifier)
    assert sorted(os.listdir()) == ["a.ark", "a.scp"]


@pytest.mark.parametrize("name", ["touch ran |", "| touch ran", "-", "b:12", "b[0:1]"])
def test_a_path_is_taken_literally(name):
    write(Path(name))
    assert_same(dict(read_table(Path(name))), TABLE)
    assert set(os.listdir()) == {"a.ark", "a.scp", name}


def test_standard_input_and_output(capfdbinary, monkeypatch):
    write("ark,f:-")
    written = capfdbinary.readouterr().out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(written)))
    assert_same(dict(read_table("ark:-")), TABLE)


def test_gzipped_output_is_repeatable():
    write(Path("b.gz"))
    write("ark:c.gz")
    assert Path("b.gz").read_bytes() == Path("c.gz").read_bytes()
    assert gzip.decompress(Path("b.gz").read_bytes()) == Path("a.ark").read_bytes()


def test_writing_to_an_scp_sends_each_object_where_it_says():
    Path("places.scp").write_text("utt00 first.mat\nutt01 | cat > second.mat\n")
    write("scp,p:places.scp")
    assert_same([read_object("first.mat"), read_object("second.mat")], [TABLE["utt00"], TABLE["utt01"]])
    with pytest.raises(InputError, match="places.scp: has no line that says where to write utt02"):
        write("scp:places.scp")


@pytest.mark.parametrize(
    ("ranges", "index"),
    [("3:5", np.s_[3:6]), ("3:5,1:4", np.s_[3:6, 1:5]), (":,0:0", np.s_[:, :1]), ("598:602", np.s_[598:])],
)
def test_ranges_are_inclusive_and_rows_may_overshoot_by_three(ranges, index):
    assert_same(read_object(f"a.ark:6[{ranges}]"), TABLE["utt00"][index])


@pytest.mark.parametrize("ranges", ["598:603", "600:601", "5:3", "-1:3", ":,0:5", "3", "", "0:1,0:1,0:1"])
def test_a_range_that_does_not_fit(ranges):
    with pytest.raises(InputError, match="the range"):
        read_object(f"a.ark:6[{ranges}]")


def test_a_subset_of_an_scp():
    assert_same(dict(read_entries({"x": "a.ark:6"}, "matrix", "feats.scp")), {"x": TABLE["utt00"]})
    with pytest.raises(InputError, match="^feats.scp: x gone.ark:6: no such file"):
        list(read_entries([("x", "gone.ark:6")], "matrix", "feats.scp"))


def test_the_option_p_makes_unreadable_scp_entries_absent(caplog):
    Path("b.scp").write_text("bad a.ark:7\ngood a.ark:6\ndead exit 1 |\n")
    assert [key for key, _ in read_table("scp,p:b.scp")] == ["good"]
    assert len(caplog.records) == 2
    table = open_table("scp,p:b.scp")
    assert "bad" not in table and table.get("dead") is None and list(table) == ["good"] and len(table) == 1
    with pytest.raises(InputError, match="line 1: bad"):
        open_table("scp:b.scp").get("bad")


def test_duplicate_keys_stream_but_cannot_be_looked_up():
    for rspecifier in ("ark:cat a.ark a.ark |", "scp:cat a.scp a.scp |"):
        assert [key for key, _ in read_table(rspecifier)] == [*TABLE, *TABLE]
        with pytest.raises(InputError, match="the key utt00 appears twice"):
            open_table(rspecifier)


def test_a_sorted_pipe_is_read_only_as_far_as_needed():
    with open_table("ark,s,cs:cat a.ark; exit 3 |") as table:
        assert "utt02" in table and "utt02x" not in table
        assert_same(table["utt05"], TABLE["utt05"])
        with pytest.raises(InputError, match="utt01 is asked for after utt05, but the option cs"):
            table.get("utt01")
        for key in ("x", "y"):  # after a failure, no key passes for absent
            with pytest.raises(InputError, match="status 3"):
                table.get(key)
    with pytest.raises(InputError, match="utt00 follows utt11, but the option s"):
        open_table("ark,s,cs:cat a.ark a.ark |").get("z")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("cat a.ark; exit 3", "status 3"),
        ("head -c 100 a.ark; exit 4", "the command exited with status 4"),
        ("cat missing.ark | cat", "status 1"),
        ("kill -9 $$", "killed by signal 9"),
        ("no-such-kaldi-tool", "command not found.*path.sh"),
    ],
)
def test_a_failed_command_is_an_error(command, message):
    for read in (lambda name: list(read_table(name)), open_table):
        with pytest.raises(InputError, match=message):
            read(f"ark:{command} |")


def test_a_failed_command_in_an_scp_is_an_error_even_after_a_whole_object():
    write_object("one.mat", np.eye(2))
    Path("b.scp").write_text("utt cat one.mat; exit 3 |\n")
    with pytest.raises(InputError, match="b.scp, line 1: utt .*status 3"):
        list(read_table("scp:b.scp"))


def test_stopping_early_is_no_error_and_ends_the_command():
    entries = read_table("ark:echo $$ > pid; while :; do cat a.ark; done |")
    assert next(entries)[0] == "utt00"
    entries.close()
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("pid").read_text()), 0)
    assert len(list(read_table("ark:yes 'a 1' | head -n 3 |"))) == 3


def test_closing_waits_for_the_command():
    write("ark:| sleep 0.2; cat > b.ark", {"a": np.eye(2)})
    assert Path("b.ark").read_bytes() == archive_bytes({"a": np.eye(2)})


@pytest.mark.parametrize(
    ("command", "message"),
    [("cat > /dev/null; exit 3", "status 3"), ("true", "ended before"), ("no-such-kaldi-tool", "path.sh")],
)
def test_a_dead_pipe_fails_the_write(command, message):
    with pytest.raises(InputError, match=message):
        write(f"ark:| {command}")


def test_a_table_whose_write_failed_cannot_be_closed_as_if_whole():
    writer = write_table("ark:| true")
    with pytest.raises(InputError):
        writer["a"] = np.zeros((999, 999))
    with pytest.raises(InputError, match="an earlier write failed"):
        writer.close()


def test_an_abandoned_table_does_not_reach_the_end_of_its_command(caplog):
    with pytest.raises(ZeroDivisionError), write_table("ark:| cat > /dev/null && touch finished") as writer:
        writer["a"] = np.eye(2) * (1 / 0)
    write_table("ark:forgotten.ark")["a"] = np.eye(2)
    assert sorted(os.listdir()) == ["a.ark", "a.scp"] and "never closed" in caplog.text


@pytest.mark.parametrize("by_variable", [False, True])
def test_pipes_can_be_forbidden(monkeypatch, by_variable):
    keywords = {} if by_variable else {"allow_pipes": False}
    monkeypatch.setenv(NO_PIPES_VARIABLE, str(int(by_variable)))
    Path("b.scp").write_text("utt00 touch ran |\nutt01 touch ran |[0:1]\n")
    Path("places.scp").write_text("utt00 | touch ran\n")
    for attempt in (
        lambda: list(read_table("ark:touch ran |", **keywords)),
        lambda: list(read_table("scp:touch ran |", **keywords)),
        lambda: list(read_table(Path("b.scp"), **keywords)),
        lambda: open_table("scp:b.scp", **keywords)["utt01"],
        lambda: open_table("ark,s,cs:touch ran |", **keywords)["utt01"],
        lambda: read_object("touch ran |", **keywords),
        lambda: write_object("| touch ran", np.eye(2), **keywords),
        lambda: write("ark:| touch ran", **keywords),
        lambda: write("scp:places.scp", **keywords),
    ):
        with pytest.raises(InputError, match="forbids running it"):
            attempt()
    assert not Path("ran").exists()
    assert_same(dict(read_table("scp:a.scp", **keywords)), TABLE)


def test_links_are_replaced_unless_they_dangle():
    Path("linked.ark").symlink_to("a.ark")
    Path("storage.ark").symlink_to("elsewhere.ark")
    for name in ("linked.ark", "storage.ark"):
        write(f"ark:{name}", {"a": np.eye(2)})
    assert_same(dict(read_table("ark:a.ark")), TABLE)
    assert Path("storage.ark").is_symlink() and Path("elsewhere.ark").read_bytes() == Path("linked.ark").read_bytes()


def test_few_files_stay_open():
    for index in range(100):
        write(f"ark:{index}.ark", {"a": np.eye(2) * index})
    Path("many.scp").write_text("".join(f"utt{index} {index}.ark:2\n" for index in range(100)))
    before = len(os.listdir("/dev/fd"))
    with open_table("scp:many.scp") as table:
        for index in range(100):
            assert table[f"utt{index}"][0, 0] == index and len(os.listdir("/dev/fd")) <= before + 16
    assert len(os.listdir("/dev/fd")) <= before


LOOKUPS = ["scp:a.scp", "ark:a.ark", "ark:cat a.ark |", "ark,s,cs:cat a.ark |"]


def look_up_everything(table):
    assert_same({key: table[key] for key in TABLE}, TABLE)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("rspecifier", LOOKUPS)
def test_forked_workers_share_an_open_table(rspecifier):
    with open_table(rspecifier) as table:
        assert "utt00" in table
        workers = [multiprocessing.get_context("fork").Process(target=look_up_everything, args=[table]) for _ in "abc"]
        for worker in workers:
            worker.start()
        look_up_everything(table)
        for worker in workers:
            worker.join()
        assert [worker.exitcode for worker in workers] == [0, 0, 0]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_does_not_hold_a_pipe_open():
    worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=[20])
    with write_table("ark:| cat > b.ark") as writer:
        worker.start()
        writer["a"] = np.eye(2)
    outlived_the_pipe = worker.is_alive()
    worker.kill()
    worker.join()
    assert outlived_the_pipe and read_object("b.ark:2").shape == (2, 2)


def test_a_fresh_process_uses_pickled_tables_without_numba_or_scipy():
    tables = [open_table(rspecifier) for rspecifier in LOOKUPS]
    assert all(table["utt09"][0, 0] == 9 for table in tables)
    program = """if True:
        import pickle, sys
        tables = pickle.load(sys.stdin.buffer)
        print([int(table["utt03"][0, 0]) for table in tables], {"numba", "scipy"} & {*sys.modules})
    """
    done = subprocess.run([sys.executable, "-c", program], input=pickle.dumps(tables), capture_output=True, check=True)
    assert done.stdout == b"[3, 3, 3, 3] set()\n"


@pytest.mark.parametrize("rspecifier", LOOKUPS[:3])
def test_threads_share_an_open_table(rspecifier):
    with open_table(rspecifier) as table, ThreadPoolExecutor(4) as pool:
        list(pool.map(look_up_everything, [table] * 8))
