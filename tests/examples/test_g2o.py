import gzip
import os

import pytest
import torch

import rotation_averaging
from support import g2o, synthetic
from tests.support.helpers import close, identical

INFORMATION = " ".join(str(i + 99 * (i in (1, 7, 12, 16, 19, 21))) for i in range(1, 22))
LINES = [
    "VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1",
    "VERTEX_SE3:QUAT 1 1 2 3 0 0 0.6 0.8",
    "VERTEX_SE3:QUAT 2 4 5 6 1 0 0 0",
    f"EDGE_SE3:QUAT 0 1 1 2 3 0 0 0.6 0.8 {INFORMATION}",
    f"EDGE_SE3:QUAT 2 1 0 0 1 0 1 0 0 {INFORMATION}",
    "FIX 1",
]
TEXT = "\n".join(LINES) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "graph.g2o"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return g2o.read(path)

    return read


def test_reads_poses_edges_information_and_fix(read):
    graph = read(TEXT)
    pose = [[0.28, -0.96, 0, 1], [0.96, 0.28, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]]
    close(graph.poses[1], torch.tensor(pose, dtype=torch.float64))
    assert graph.edges.tolist() == [[0, 1], [2, 1]] and graph.fixed == [1]
    assert graph.information[0, 1].tolist() == [2, 106, 8, 9, 10, 11]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.encode("utf-8-sig"),
        TEXT.replace(" ", " \t"),
        "\n  \n# a comment\n" + TEXT.replace("\n", " # why\n\n").rstrip(),
        ("# café\n" + TEXT).encode("cp1252"),
        "\n".join(LINES[i] for i in (5, 3, 2, 4, 0, 1)),
        TEXT.replace("0.6 0.8", "3 4"),
    ],
    ids=range(8),
)
def test_the_way_a_file_is_saved_makes_no_difference_and_is_kept(read, content, tmp_path):
    identical(vars(read(content)) | {"source": ""}, vars(read(TEXT)) | {"source": ""})
    g2o.write(read(content), tmp_path / "same.g2o")
    assert (tmp_path / "same.g2o").read_bytes() == (tmp_path / "graph.g2o").read_bytes()
    graph = read(content)
    graph.poses[1, 0, 3] = 7.5
    g2o.write(graph, tmp_path / "moved.g2o")
    close(g2o.read(tmp_path / "moved.g2o").poses, graph.poses)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32"])
def test_a_wide_encoding_is_named(read, encoding):
    with pytest.raises(g2o.GraphError, match=r"UTF-16 or UTF-32\. Save it in UTF-8"):
        read(TEXT.encode(encoding))


def test_ids_of_64_bits_and_with_gaps_survive_a_round_trip(tmp_path):
    graph, _ = synthetic.helix(2, 3)
    graph.ids = [-4, 7, 2**53, 2**53 + 1, 2**63, 2**64 - 1]
    g2o.write(graph, tmp_path / "a.g2o")
    again = g2o.read(tmp_path / "a.g2o")
    assert (again.ids, again.fixed) == (graph.ids, [0])
    for name in ("poses", "edges", "measurements", "information"):
        close(getattr(again, name), getattr(graph, name))


def test_edges_without_vertices_start_from_a_spanning_forest(read):
    graph = read("\n".join([*LINES[3:], LINES[3].replace("0 1 ", "8 9 ", 1)]))
    assert graph.ids == [0, 1, 2, 8, 9]
    close(graph.poses[graph.edges[:, 0]] @ graph.measurements, graph.poses[graph.edges[:, 1]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace(" 20 120", "", 1), "line 4: EDGE_SE3:QUAT needs 30 values, but has 28"),
        (TEXT.replace("0.6", "0,6", 1), "line 2: '0,6' is not a finite number"),
        (TEXT.replace("0.6", "nan", 1), "line 2: 'nan' is not a finite number"),
        (TEXT.replace("0.6 0.8", "0 0", 1), "line 2: the quaternion is zero"),
        (TEXT.replace("FIX 1", "FIX 1.5"), "line 6: the vertex id '1.5'"),
        (TEXT.replace("FIX 1", "FIX 7"), "line 6: unknown vertex 7"),
        (TEXT.replace("QUAT 2 1", "QUAT 5 1"), "line 5: unknown vertex 5"),
        (TEXT + LINES[0], "line 7: vertex 0 is defined twice"),
        (TEXT + "LANDMARK 1", "line 7: unknown record 'LANDMARK'"),
        (TEXT + "VERTEX_SE2 9 0 0 0", "line 7: a 2-D record in a 3-D graph"),
        (TEXT + f"EDGE_SE3_PRIOR 0 4 0 0 0 0 0 0 1 {INFORMATION}", "line 7: unknown offset 4"),
        ("\n".join(LINES[:3]), "no edges"),
        ("", "no edges"),
    ],
    ids=range(13),
)
def test_a_bad_file_gets_one_line_with_the_cause_and_the_place(tmp_path, content, message):
    (tmp_path / "bad.g2o").write_text(content)
    with pytest.raises(SystemExit) as stop:
        rotation_averaging.main([str(tmp_path / "bad.g2o"), "--out", str(tmp_path / "out")])
    assert "bad.g2o" in stop.value.code and message in stop.value.code
    assert "\n" not in stop.value.code and not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_missing_vertices_are_added_before_the_first_record(read, encoding, tmp_path):
    text = "EDGE_SE2 4 7 1 2 0.5 1 0 0 1 0 1  # odometry\r\n"
    g2o.write(read(text.encode(encoding)), tmp_path / "out.g2o")
    first, second, rest = (tmp_path / "out.g2o").read_bytes().decode(encoding).split("\r\n", 2)
    assert (first, rest) == ("VERTEX_SE2 4 0.0 0.0 0.0", text)
    assert [*map(float, second.split()[1:])] == pytest.approx([7, 1, 2, 0.5])


def test_a_failed_write_leaves_the_old_file(read, tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    graph = read(TEXT)
    graph.poses[0, 0, 3] = 1
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        g2o.write(graph, tmp_path / "graph.g2o")
    assert [path.read_text() for path in tmp_path.iterdir()] == [TEXT]


def test_a_compressed_graph_is_read_and_written(tmp_path):
    graph, _ = synthetic.helix(2, 4)
    g2o.write(graph, tmp_path / "a.g2o.gz")
    assert b"EDGE_SE3:QUAT" in gzip.decompress((tmp_path / "a.g2o.gz").read_bytes())
    close(g2o.read(tmp_path / "a.g2o.gz").poses, graph.poses)
