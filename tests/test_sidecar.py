"""Users' JSON: read however it was saved, and named when it cannot be."""

from pathlib import Path

import pytest
from studies import make_study
from support import cli

from dtifit_psd.io.sidecar import read_json_object, sidecar_path
from dtifit_psd.notes import Notes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_json_is_read_in_any_encoding(tmp_path, encoding):
    path, notes = sidecar_path(tmp_path / "a.b.nii.gz"), Notes()
    assert path == Path(tmp_path, "a.b.json")
    assert read_json_object(path, notes) == {}
    path.write_text('{"Site": "Zürich\t1",\r\n"PhaseEncodingDirection": "j-"}', encoding)
    assert read_json_object(path, notes) == {"Site": "Zürich\t1", "PhaseEncodingDirection": "j-"}
    assert notes.findings == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"a": 1,\n"b" 2}', "line 2, column 5"),
        (b"", "line 1"),
        (b"[1]", "no {...} object"),
        (b"[" * 100_000, "too deep"),
        (b"\x01\x02", "binary file"),
        (b"version https://git-lfs", "git lfs pull"),
        (None, "dangling link"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_json_is_named(tmp_path, content, cause):
    path, notes = tmp_path / "dwi.json", Notes()
    path.symlink_to("gone") if content is None else path.write_bytes(content)
    assert read_json_object(path, notes) == {}
    (finding,) = notes.findings
    assert finding[:3] == ("run", "unreadable-json", str(path))
    assert cause in finding.text


def test_a_study_names_each_file_that_it_cannot_read(tmp_path):
    root, out = make_study(tmp_path / "bids", 1), tmp_path / "out"
    broken = [root / "dataset_description.json", root / "sub-00/dwi/sub-00_dwi.json"]
    for path in broken:
        path.write_text('{"Name": "x",}')
    assert f"{broken[0]}: cannot be read as JSON" in cli("batch", root, out, "--dry-run").stderr
    said = cli("batch", root, out, "--quiet").stderr
    assert [said.count(f"{path.name}: cannot be read as JSON") for path in broken] == [1, 1]
    (out / "dataset_description.json").write_text("{,}")
    said = cli("batch", root, out, status=1).stderr
    assert f"{out}/dataset_description.json: cannot be read as JSON" in said
