"""Other people's bags, where they are at hand."""

import json
import subprocess
import sys

from bagit_hooks.reading import find_bags, read_bag
from tests.bagit_hooks.reading.checks import WITHOUT_7Z, said


def test_the_library_of_congress_suite(reference_data):
    suite = reference_data / "bags/conformance"
    verdicts = json.loads((suite / "expected.json").read_text())
    decided = {name: verdict for name, verdict in verdicts.items() if verdict != "either"}
    assert len(decided) == 52
    assert {n: "reject" if read_bag(suite / n).faults else "accept" for n in decided} == decided


def test_the_troubles_that_users_report(reference_data, tmp_path):
    subprocess.run([sys.executable, reference_data / "bags/make_cases.py", tmp_path], check=True)
    cases = json.loads((tmp_path / "expected.json").read_text())
    assert len(cases) == 31
    for name, case in cases.items():
        (path,) = find_bags(tmp_path / name)
        reading = read_bag(path)
        if case["verdict"] == "reject":
            assert case["message_contains"].lower() in said(reading.faults).lower(), name
            continue
        digests = {file.path: file.digests["sha256"].hex() for file in reading.files}
        assert reading.faults == [], name
        assert {p: digest for p, digest in digests.items() if p.startswith("data/")} == case[
            "files"
        ]
        assert reading.warnings or case["verdict"] == "accept", name


def test_a_real_archivematica_store_with_and_without_the_7z_program(reference_data):
    store = reference_data / "storage-service/aips/sharedDirectory/www/AIPsStore"
    packages = list(find_bags(store))
    assert len(packages) == 9
    for path in packages:
        reading, unaided = read_bag(path), read_bag(path, config=WITHOUT_7Z)
        assert reading.faults + reading.warnings + unaided.faults == []
        assert reading.aip_uuid in path.name
        assert list(reading.files) == list(unaided.files)
